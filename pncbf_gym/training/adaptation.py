"""Train on an env: correct the model, learn a barrier, try it on the env, and learn again from where that led."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.agents.kinds import Agent, Observer, Policy
from pncbf_gym.agents.named import HOSTILE, hostile, make_agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import ErrorsTooLarge, PncbfWarning
from pncbf_gym.models.obstacle_field import robot_of
from pncbf_gym.models.reframing import framed_by
from pncbf_gym.models.system import System
from pncbf_gym.training.checkpoint import Journal
from pncbf_gym.training.identification import bounded, identified, unobserved
from pncbf_gym.training.steps import Steps
from pncbf_gym.training.visits import states_in
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

# Shares of the env's steps: for exploring before a single lesson, and for all the attacks if the last shows no leak.
_EXPLORING, _ATTACKING = 0.2, 0.8
_USING = 0.5  # The share that a user's agent takes in addition.
# In shares of each state's range: how far beyond its data a learned model is believed, to explore and in the end.
_BOLD, _CAREFUL = 0.25, 0.05
# The rooms to try on the env, in levels.
_ROOMS = (0.0, 0.08, 0.15, 0.25)
# The shares of the errors that the bounds cover: after exploring, where most states are far from any that the filter
# will allow, and after the first attack.
_ROUGHLY, _NEARLY_ALL = 0.9, 0.995
_STARTS = 200  # If none of so many is in the safe set, the env's resets would be drawn for ever.
_TURN = 100  # The steps for which one kind of agent drives an env.


def _aimless(system: System, rng: np.random.Generator) -> Agent:
    """Every action in turn, with each env's held for about one step to thirty."""
    actions, rates = np.empty((0, system.n_u)), np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal actions, rates
        if step % _TURN == 0:
            actions, rates = np.empty((len(x), system.n_u)), 30 ** -(rng.random(len(x)) ** 2)
        for row in np.flatnonzero((rng.random(len(x)) < rates) | (step % _TURN == 0)):
            actions[row] = system.actions.draw(rng)
        return actions

    return agent


def _exploring(system: System, policy: Policy | None, rng: np.random.Generator) -> Agent:
    """The policy, with pushes of every size that are held for a while."""
    if policy is None:
        return _aimless(system, rng)
    pushes, sizes = make_agent("erratic", system, rng), np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal sizes
        if step % (_TURN // 5) == 0:
            sizes = rng.random((len(x), 1)) ** 3
        jitter = 0.2 * system.control_radius * rng.uniform(-1, 1, (len(x), system.n_u))
        return policy(x) + sizes * (pushes(x, step % _TURN) - system.control_centre + jitter)

    return agent


def _hostile(barrier: NeuralBarrier, policy: Policy | None, rng: np.random.Generator) -> Agent:
    """Each kind of agent in turn, so that a single env meets them all.

    A model that began as nothing must also see where aimless actions lead, and the policy, which needs longer.
    """
    turns = [hostile(barrier, rng, first) for first in range(len(HOSTILE))]
    fitting = barrier.system.model.fitting
    turns += [_aimless(barrier.system, rng)] * fitting.aimless_turns
    if policy is not None:
        turns += [_exploring(barrier.system, policy, rng)] * fitting.policy_turns
    return lambda x, step: turns[step // _TURN % len(turns)](x, step % _TURN)


def _typical(errors: Array) -> list[float]:
    return np.sqrt((errors**2).mean(axis=0)).tolist()  # type: ignore[no-any-return]


def _warn_of_unobserved(system: System, steps: Steps) -> None:
    if names := unobserved(system, steps):
        warnings.warn(
            f"The state of {system.name} is not enough to predict the next: the step before tells much about how "
            f"{', '.join(names[:4])} will move. The filter can only take that for chance. Add what is missing, such "
            "as velocities, or wrap the env in gym.wrappers.FrameStackObservation(env, 2).",
            PncbfWarning,
            stacklevel=4,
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
    """The barrier, and what is wrong with it on the env.

    `learn(system, residual, earlier barrier, states to train from, whether it is the last)` trains on the model.
    Those states are where the `user`'s agent goes, which only ever runs behind the filter.
    """
    rng, delay = np.random.default_rng([seed, 0xE27]), real.errors.get("action_delay", 0)
    lessons = real.system.model.fitting.lessons

    say = journal.say

    def new_seed() -> int:
        return int(rng.integers(2**31))

    def once(stage: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Its result, from the journal if the run has been here before."""
        result, rng.bit_generator.state, real.steps, real.violations = journal.once(
            lambda: (stage(*arguments, **options), rng.bit_generator.state, real.steps, real.violations)
        )
        return result

    def trained(*arguments: Any) -> NeuralBarrier:
        return NeuralBarrier(once(learn, rough, *arguments), None).bound_to(rough)

    def filtered(barrier: NeuralBarrier) -> VectorSafetyFilterWrapper | None:
        """The env behind it, unless no start is in its safe set."""
        safety = real.filtered(barrier)
        return safety if safety.filter.core.is_safe(barrier.system.sample_start(rng, _STARTS)).any() else None

    def attack(barrier: NeuralBarrier, safety: VectorSafetyFilterWrapper | None) -> Outcome:
        agent = _hostile(barrier, policy, rng)
        if safety is None:
            say("No start is in the safe set yet, so its backup policy explores without it.")
            return real.run(_exploring(rough, barrier.backup.act, rng), new_seed(), budget=budget, record=True)
        outcome = real.run(agent, new_seed(), safety, budget=_ATTACKING * env_steps / (1 + lessons), record=True)
        say(f"On the env, hostile agents broke a limit in {outcome.violated.sum()} of {len(outcome.peak)} episodes.")
        return outcome

    agent, budget = _exploring(real.system, policy, rng), _EXPLORING * env_steps / lessons
    outcomes = [once(real.run, agent, seed, budget=budget, record=True)]
    steps = Steps(real.system, outcomes, delay)
    rough = real.system = framed_by(real.system, steps.x, outcomes[0].steps[outcomes[0].violated].tolist())
    robot = robot_of(rough)
    residual = once(identified, robot, steps, _ROUGHLY, _BOLD, rng)
    _warn_of_unobserved(residual.applied_to(robot), steps)
    barrier = trained(residual, None, visited := np.empty((0, rough.n_x)), False)
    try:
        for left in reversed(range(lessons)):
            # The filter takes the env to the edge of its safe set, which is where the model must be right.
            outcomes.append(once(attack, barrier, safety := filtered(barrier)))
            if user is not None and safety is not None:
                own = once(real.run, user, new_seed(), safety, budget=_USING * env_steps / lessons, record=True)
                outcomes, visited = [*outcomes, own], np.vstack([visited, states_in(barrier.system, own)])
            steps = Steps(rough, outcomes, delay)
            residual = once(identified, robot, steps, _NEARLY_ALL, _BOLD if left else _CAREFUL, rng)
            barrier = trained(residual, barrier, visited, not left)
        for room in sorted({max(room, barrier.system.model.least_room) for room in _ROOMS}):
            roomy = revised(barrier, residual=replace(residual, room=room))
            outcome = once(attack, roomy, filtered(roomy))
            seen = bounded(robot, residual, steps := Steps(rough, [outcome], delay), 1.0)
            drift, noise = np.maximum([residual.drift, residual.noise], [seen.drift, seen.noise]).tolist()
            residual = replace(residual, drift=drift, noise=noise, room=room)
            if not (leaks := outcome.violated.sum()):
                break
        barrier = revised(barrier, residual=residual)
        room = real.filtered(barrier).filter.core.errors.room
        leaking = f"let hostile agents break a limit in {leaks} of {len(outcome.peak)} episodes on the env."
        problems = [leaking] if leaks else []
    except ErrorsTooLarge as error:
        problems, room = [f"cannot be used on the env. {error.cause}."], 0.0

    report: dict[str, Any] = {
        "error_before": _typical(steps.errors(Residual((), [], []).applied_to(robot))),
        "error_after": _typical(steps.errors(barrier.system)),
        "room": room,
        "steps": real.steps,
        "violations": real.violations,
    }
    errors = zip(robot.state_names, report["error_before"], report["error_after"], strict=True)
    say("One-step error, before and after: " + ", ".join(f"{name} {a:.2g} to {b:.2g}" for name, a, b in errors))
    say(f"The room is {room:.2g}. This took {real.steps} steps of the env, of which {real.violations} broke a limit.")
    remedy = (
        " Too much of the model's error is left. Raise env_steps, check that the filter reads the whole state, or "
        "declare any delay as the env's action_delay."
    )
    return revised(barrier, report=barrier.report | {"env": report}), [problem + remedy for problem in problems]
