"""Train for an env that the system only approximates: correct the model, learn a barrier, and try it on the env."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.correction import Correction
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.episodes.agents import Agent, make_agent, mixed
from pncbf_gym.episodes.on_env import Episode, RealEnv
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.systems.system import System
from pncbf_gym.training.first_policy import Policy
from pncbf_gym.training.identification import Steps, bounded, fit_correction

_AGENTS = ("erratic", "bang-bang", "gradient", "sweep")
# Shares of the env's steps: for exploring, and for each attack.
_EXPLORING, _ATTACKING = 0.2, 0.4
_ROOMS = (0.0, 0.08, 0.15, 0.25)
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
    turns = [mixed(_AGENTS[k:] + _AGENTS[:k], barrier.system, rng, barrier) for k in range(len(_AGENTS))]
    return lambda x, step: turns[step // _TURN % len(turns)](x, step % _TURN)


def _typical(errors: Array) -> list[float]:
    return np.sqrt((errors**2).mean(axis=0)).tolist()  # type: ignore[no-any-return]


def adapt(
    real: RealEnv,
    policy: Policy,
    learn: Callable[[Correction, NeuralBarrier | None], NeuralBarrier],
    env_steps: int,
    seed: int,
    say: Callable[[str], None],
) -> tuple[NeuralBarrier, list[str]]:
    """The barrier, and what is wrong with it on the env. `learn(correction, earlier barrier)` trains on the model."""
    rough, rng, delay = real.system, np.random.default_rng([seed, 0xE27]), real.errors.get("action_delay", 0)

    def attack(barrier: NeuralBarrier) -> list[Episode]:
        episodes = real.run(
            _hostile(barrier, rng), int(rng.integers(2**31)), real.filtered(barrier), budget=_ATTACKING * env_steps
        )
        leaks = sum(episode.peak > 0 for episode in episodes)
        say(f"On the env, hostile agents broke a limit in {leaks} of {len(episodes)} episodes.")
        return episodes

    episodes = real.run(_exploring(rough, policy, rng), seed, budget=_EXPLORING * env_steps)
    steps = Steps(rough, episodes, delay)
    barrier = learn(bounded(rough, fit_correction(rough, steps, rng), steps, 0.9), None)
    try:
        # The filter takes the env to the edge of its safe set, which is where the model must be right.
        steps = Steps(rough, episodes + attack(barrier), delay)
        correction = bounded(rough, fit_correction(rough, steps, rng), steps, 0.995)
        barrier = learn(correction, barrier)
        for room in _ROOMS:
            barrier = NeuralBarrier(replace(barrier.record, correction=replace(correction, room=room)), rough)
            steps = Steps(rough, episodes := attack(barrier), delay)
            seen = bounded(rough, correction.networks, steps, 1.0)
            drift, noise = (
                np.maximum(getattr(correction, key), getattr(seen, key)).tolist() for key in ("drift", "noise")
            )
            correction = replace(correction, drift=drift, noise=noise, room=room)
            if not (leaks := sum(episode.peak > 0 for episode in episodes)):
                break
        barrier = NeuralBarrier(replace(barrier.record, correction=correction), rough)
        room = real.filtered(barrier).filter.core.room
        problems = [f"let hostile agents break a limit in {leaks} of {len(episodes)} episodes on the env."] * bool(
            leaks
        )
    except ErrorsTooLarge as error:
        problems, room = [f"cannot be used on the env. {str(error).split('. Train')[0]}."], 0.0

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
    record = replace(barrier.record, report=barrier.report | {"env": report})
    return NeuralBarrier(record, rough), [problem + remedy for problem in problems]
