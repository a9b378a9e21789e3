"""Train on an env: correct the model, learn a barrier, try it on the env, and learn again from where that led."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pncbf_gym.agents.kinds import Agent, Observer, Policy
from pncbf_gym.agents.named import HOSTILE, hostile, make_agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import ErrorsTooLarge, warn
from pncbf_gym.models.obstacle_field import robot_of
from pncbf_gym.models.reframing import framed_by
from pncbf_gym.models.system import System
from pncbf_gym.training.checkpoint import Journal
from pncbf_gym.training.identification import bounded, identified, unobserved
from pncbf_gym.training.steps import Steps
from pncbf_gym.training.visits import states_in
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

# These are shares of `env_steps`.
_EXPLORING_SHARE = 0.2  # For the exploring that comes first. It is divided by the number of lessons.
_ATTACK_SHARE = 0.8  # For all the attacks together, if the last one shows no leak.
_USER_SHARE = 0.5  # For the user's agent, on top of the others.
# A learned model is trusted this far beyond its data, as a share of each state's range.
_EXPLORING_REACH = 0.25
_FINAL_REACH = 0.05
_ROOMS = (0.0, 0.08, 0.15, 0.25)  # These distances from the limits, in levels, are tried on the env in turn.
# The bounds cover this share of the model's errors. The first data lie mostly where the filter will never go.
_FIRST_COVERAGE = 0.9
_LATER_COVERAGE = 0.995
_STARTS = 200  # If none of this many starts is in the safe set, a filtered env would reset for ever.
_TURN = 100  # One kind of agent drives an env for this many steps.
_REMEDY = (
    " Too much of the model's error is left. Raise env_steps, check that the filter reads the whole state, or "
    "declare any delay as the env's action_delay."
)

Result = TypeVar("Result")


def _aimless(system: System, rng: np.random.Generator) -> Agent:
    """Return an agent that draws random actions. Each env holds its action for about one step to thirty."""
    actions = np.empty((0, system.n_u))
    rates = np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal actions, rates
        if step % _TURN == 0:
            actions = np.empty((len(x), system.n_u))
            rates = 30 ** -(rng.random(len(x)) ** 2)
        for row in np.flatnonzero((rng.random(len(x)) < rates) | (step % _TURN == 0)):
            actions[row] = system.actions.draw(rng)
        return actions

    return agent


def _exploring(system: System, policy: Policy | None, rng: np.random.Generator) -> Agent:
    """Return an agent that follows the policy, with random pushes of every size that are held for a while."""
    if policy is None:
        return _aimless(system, rng)
    pushes = make_agent("erratic", system, rng)
    sizes = np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal sizes
        if step % (_TURN // 5) == 0:
            sizes = rng.random((len(x), 1)) ** 3
        jitter = 0.2 * system.control_radius * rng.uniform(-1, 1, (len(x), system.n_u))
        return policy(x) + sizes * (pushes(x, step % _TURN) - system.control_centre + jitter)

    return agent


def _hostile(barrier: NeuralBarrier, policy: Policy | None, rng: np.random.Generator) -> Agent:
    """Return an agent that acts as each hostile agent in turn, so that a single env meets them all.

    A model that is learned from nothing also needs data from random actions and from the policy, so they get turns too.
    """
    turns = [hostile(barrier, rng, first) for first in range(len(HOSTILE))]
    fitting = barrier.system.model.fitting
    turns += [_aimless(barrier.system, rng)] * fitting.aimless_turns
    if policy is not None:
        turns += [_exploring(barrier.system, policy, rng)] * fitting.policy_turns
    return lambda x, step: turns[step // _TURN % len(turns)](x, step % _TURN)


def _root_mean_square(errors: Array) -> list[float]:
    return np.sqrt((errors**2).mean(axis=0)).tolist()


def _warn_of_unobserved(system: System, steps: Steps) -> None:
    if names := unobserved(system, steps):
        warn(
            f"The state of {system.name} is not enough to predict the next: the step before tells much about how "
            f"{', '.join(names[:4])} will move. The filter can only take that for chance. Add what is missing, such "
            "as velocities, or wrap the env in gym.wrappers.FrameStackObservation(env, 2)."
        )


def adapt(
    real: RealEnv,
    policy: Policy | None,
    user: Agent | Observer | None,
    learn: Callable[[System, Residual, NeuralBarrier | None, Array, bool], Record],
    env_steps: int,
    seed: int,
    journal: Journal,
) -> tuple[NeuralBarrier, list[str]]:
    """Return the barrier, and the problems that it still has on the env.

    Each lesson attacks the filtered env, fits the model's residual to all the episodes so far, and trains again.

    Args:
        policy: The policy that explores the env at first. With None, random actions do.
        user: The user's agent. It only ever runs behind the filter, and training starts from the states that it visits.
        learn: It trains on the model: `learn(system, residual, earlier_barrier, states_to_train_from, is_last)`.
        journal: It keeps the result of each stage, so that a run can resume.
    """
    rng = np.random.default_rng([seed, 0xE27])
    delay = real.errors.get("action_delay", 0)
    lessons = real.system.model.fitting.lessons
    exploring_steps = _EXPLORING_SHARE * env_steps / lessons
    say = journal.say

    def new_seed() -> int:
        return int(rng.integers(2**31))

    def once(stage: Callable[..., Result], *arguments: object, **options: object) -> Result:
        """Run a stage, or take its result from the journal if an earlier run has finished it."""
        result, rng.bit_generator.state, real.steps, real.violations = journal.once(
            lambda: (stage(*arguments, **options), rng.bit_generator.state, real.steps, real.violations)
        )
        return result

    def trained(residual: Residual, earlier: NeuralBarrier | None, is_last: bool) -> NeuralBarrier:
        record = once(learn, rough, residual, earlier, visited, is_last)
        return NeuralBarrier(record, None).bound_to(rough)

    def filtered(barrier: NeuralBarrier) -> VectorSafetyFilterWrapper | None:
        """Return the env behind this barrier's filter, or None if no start is in the safe set."""
        safety = real.filtered(barrier)
        starts = barrier.system.sample_start(rng, _STARTS)
        return safety if safety.filter.core.is_safe(starts).any() else None

    def attack(barrier: NeuralBarrier, safety: VectorSafetyFilterWrapper | None) -> Outcome:
        agent = _hostile(barrier, policy, rng)
        if safety is None:
            say("No start is in the safe set yet, so its backup policy explores without it.")
            return real.run(_exploring(rough, barrier.backup.act, rng), new_seed(), budget=exploring_steps, record=True)
        outcome = real.run(agent, new_seed(), safety, budget=_ATTACK_SHARE * env_steps / (1 + lessons), record=True)
        say(f"On the env, hostile agents broke a limit in {outcome.violated.sum()} of {len(outcome.peak)} episodes.")
        return outcome

    # Explore with no filter, and train a first barrier on the model that this gives.
    first = once(real.run, _exploring(real.system, policy, rng), seed, budget=exploring_steps, record=True)
    outcomes = [first]
    steps = Steps(real.system, outcomes, delay)
    rough = real.system = framed_by(real.system, steps.x, first.steps[first.violated].tolist())
    robot = robot_of(rough)
    residual = once(identified, robot, steps, _FIRST_COVERAGE, _EXPLORING_REACH, rng)
    _warn_of_unobserved(residual.applied_to(robot), steps)
    visited = np.empty((0, rough.n_x))
    barrier = trained(residual, None, is_last=False)

    problems = []
    try:
        # Under attack, the filter takes the env to the edge of its safe set, which is where the model must be right.
        for lesson in range(lessons):
            safety = filtered(barrier)
            outcomes.append(once(attack, barrier, safety))
            if user is not None and safety is not None:
                own = once(real.run, user, new_seed(), safety, budget=_USER_SHARE * env_steps / lessons, record=True)
                outcomes.append(own)
                visited = np.vstack([visited, states_in(barrier.system, own)])
            is_last = lesson == lessons - 1
            reach = _FINAL_REACH if is_last else _EXPLORING_REACH
            steps = Steps(rough, outcomes, delay)
            residual = once(identified, robot, steps, _LATER_COVERAGE, reach, rng)
            barrier = trained(residual, barrier, is_last)

        # Keep ever further from the limits until an attack breaks none. The bounds grow to cover each attack's errors.
        for room in sorted({max(room, barrier.system.model.least_room) for room in _ROOMS}):
            roomy = revised(barrier, residual=replace(residual, room=room))
            outcome = once(attack, roomy, filtered(roomy))
            steps = Steps(rough, [outcome], delay)
            seen = bounded(robot, residual, steps, 1.0)
            drift, noise = np.maximum([residual.drift, residual.noise], [seen.drift, seen.noise]).tolist()
            residual = replace(residual, drift=drift, noise=noise, room=room)
            leaks = outcome.violated.sum()
            if not leaks:
                break
        barrier = revised(barrier, residual=residual)
        room = real.filtered(barrier).filter.core.errors.room
        if leaks:
            problems.append(f"let hostile agents break a limit in {leaks} of {len(outcome.peak)} episodes on the env.")
    except ErrorsTooLarge as error:
        problems.append(f"cannot be used on the env. {error.cause}.")
        room = 0.0

    before = _root_mean_square(steps.errors(Residual((), [], []).applied_to(robot)))
    after = _root_mean_square(steps.errors(barrier.system))
    errors = zip(robot.state_names, before, after, strict=True)
    say("One-step error, before and after: " + ", ".join(f"{name} {a:.2g} to {b:.2g}" for name, a, b in errors))
    say(f"The room is {room:.2g}. This took {real.steps} steps of the env, of which {real.violations} broke a limit.")
    report = {
        "error_before": before,
        "error_after": after,
        "room": room,
        "steps": real.steps,
        "violations": real.violations,
    }
    return revised(barrier, report=barrier.report | {"env": report}), [problem + _REMEDY for problem in problems]
