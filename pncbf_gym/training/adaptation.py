"""Train for an env that the system only approximates: correct the model, learn a barrier, and try it on the env."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.episodes.agents import HOSTILE, hostile, make_agent
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.running import Agent, Outcome, Policy
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.models.system import System
from pncbf_gym.training.identification import Steps, bounded, fit_residual

# Shares of the env's steps: for exploring, and for each attack.
_EXPLORING, _ATTACKING = 0.2, 0.4
# The rooms to try on the env, in levels.
_ROOMS = (0.0, 0.08, 0.15, 0.25)
# The shares of the errors that the bounds cover: after exploring, where most states are far from any that the filter
# will allow, and after the first attack.
_ROUGHLY, _NEARLY_ALL = 0.9, 0.995
_TURN = 100  # The steps for which one kind of agent drives an env.


def _exploring(system: System, policy: Policy, rng: np.random.Generator) -> Agent:
    """The policy, with pushes of every size that are held for a while."""
    pushes, sizes = make_agent("erratic", system, rng), np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal sizes
        if step % (_TURN // 5) == 0:
            sizes = rng.random((len(x), 1)) ** 3
        jitter = 0.2 * system.control_radius * rng.uniform(-1, 1, (len(x), system.n_u))
        return policy(x) + sizes * (pushes(x, step % _TURN) - system.control_centre + jitter)

    return agent


def _hostile(barrier: NeuralBarrier, rng: np.random.Generator) -> Agent:
    """Each kind of agent in turn, so that a single env meets them all."""
    turns = [hostile(barrier, rng, first) for first in range(len(HOSTILE))]
    return lambda x, step: turns[step // _TURN % len(turns)](x, step % _TURN)


def _typical(errors: Array) -> list[float]:
    return np.sqrt((errors**2).mean(axis=0)).tolist()  # type: ignore[no-any-return]


def adapt(
    real: RealEnv,
    policy: Policy,
    learn: Callable[[Residual, NeuralBarrier | None], NeuralBarrier],
    env_steps: int,
    seed: int,
    say: Callable[[str], None],
) -> tuple[NeuralBarrier, list[str]]:
    """The barrier, and what is wrong with it on the env. `learn(residual, earlier barrier)` trains on the model."""
    rough, rng, delay = real.system, np.random.default_rng([seed, 0xE27]), real.errors.get("action_delay", 0)

    def attack(barrier: NeuralBarrier) -> Outcome:
        agent, safety = _hostile(barrier, rng), real.filtered(barrier)
        outcome = real.run(agent, int(rng.integers(2**31)), safety, budget=_ATTACKING * env_steps, record=True)
        say(f"On the env, hostile agents broke a limit in {outcome.violated.sum()} of {len(outcome.peak)} episodes.")
        return outcome

    explored = real.run(_exploring(rough, policy, rng), seed, budget=_EXPLORING * env_steps, record=True)
    steps = Steps(rough, [explored], delay)
    barrier = learn(bounded(rough, fit_residual(rough, steps, rng), steps, _ROUGHLY), None)
    try:
        # The filter takes the env to the edge of its safe set, which is where the model must be right.
        steps = Steps(rough, [explored, attack(barrier)], delay)
        residual = bounded(rough, fit_residual(rough, steps, rng), steps, _NEARLY_ALL)
        barrier = learn(residual, barrier)
        for room in _ROOMS:
            outcome = attack(revised(barrier, residual=replace(residual, room=room)))
            seen = bounded(rough, residual.networks, steps := Steps(rough, [outcome], delay), 1.0)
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
        "error_before": _typical(steps.errors(rough)),
        "error_after": _typical(steps.errors(barrier.system)),
        "room": room,
        "steps": real.steps,
        "violations": real.violations,
    }
    errors = zip(rough.state_names, report["error_before"], report["error_after"], strict=True)
    say("One-step error, before and after: " + ", ".join(f"{name} {a:.2g} to {b:.2g}" for name, a, b in errors))
    say(f"The room is {room:.2g}. This took {real.steps} steps of the env, of which {real.violations} broke a limit.")
    remedy = (
        " Too much of the model's error is left. Raise env_steps, check that read_state gives the whole state, or "
        "declare any delay as the env's action_delay."
    )
    return revised(barrier, report=barrier.report | {"env": report}), [problem + remedy for problem in problems]
