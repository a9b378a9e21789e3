"""Run episodes on a system's own model, from chosen starts."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.arrays import Array, Info
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.plant import observe
from pncbf_gym.envs.starts import reset_rows
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.episodes.running import Move, Outcome, play
from pncbf_gym.errors import BarrierError
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.session import Session
from pncbf_gym.models.system import Sampler, System
from pncbf_gym.readers.state import StateReader
from pncbf_gym.simulation.layout import NO_OBSTACLES
from pncbf_gym.sub_envs import sub_envs


@contextmanager
def _past_violations(envs: VectorEnv) -> Iterator[None]:
    """Keep the envs from ending at a violation or raising at an overflow, so that `play` alone stops an episode."""
    subs = sub_envs(envs)
    wanted = {"terminate_on_violation": False, "survives_overflow": True}
    before = {name: subs.get(name, [0])[0] for name in wanted}
    try:
        for name, value in wanted.items():
            subs.set(name, value)
        yield
    finally:
        for name, value in before.items():
            subs.set(name, value)


def _of_last_step(info: Info, key: str) -> Array:
    """Return an entry of a step's info. Under SAME_STEP, that of an env which has just ended is in `final_info`."""
    if "final_info" not in info:
        return np.asarray(info[key])
    return np.where(info["_final_info"][:, None], info["final_info"][key], info[key])


class _ModelWorld:
    """A vector env of the system for `play`, with one episode in each of its envs."""

    def __init__(
        self, system: System, envs: VectorEnv, safety: SafetyFilter | None, starts: Array, seed: int, explains: bool
    ) -> None:
        self.system = system
        self.count = len(starts)
        self.seconds = 0.0
        self._envs = envs
        self._seed = seed
        self._session = None if safety is None else Session(safety.core, self.count, explains)
        self._read = StateReader(envs, system.model.subject(NO_OBSTACLES), None)
        self._starts = starts
        self._seen = starts.copy()

    def begin(self, mask: Array) -> tuple[Array, Array]:
        reset_rows(self._envs, self._seed, {"state": self._starts})
        self._seen = self._read().copy()
        if self._session is None:
            return self._starts, np.zeros(self.count, bool)
        return self._starts, self._session.core.is_safe(self._starts)

    def readings(self) -> Array:
        return self._seen.copy()

    def observations(self) -> Array:
        return observe(self.system, self._seen)

    def masks(self) -> None:
        return None

    def step(self, wanted: Array, running: Array) -> Move:
        sent = wanted.copy()
        if self._session is not None:
            began = time.perf_counter()
            decision = self._session.decide(self._seen[running], wanted[running], running)
            self.seconds += time.perf_counter() - began
            sent[running] = decision.action
        is_known = self.system.model.knows(self._seen)  # Outside the model's data, an episode ends with no verdict.
        _, _, terminated, truncated, info = self._envs.step(sent)
        # The envs of stopped episodes run on, perhaps to overflow, but their agents see where they stopped.
        self._seen[running] = self._read()[running]
        h = _of_last_step(info, "constraint_values") / self.system.h_scale
        peak = np.where(is_known, row_maxima(h), -np.inf)
        move = Move.unfiltered(_of_last_step(info, "state"), h, peak, terminated | truncated | ~is_known, sent)
        if self._session is not None:
            move.correction[running] = decision.correction
            move.status[running] = decision.status
            move.limit[running] = decision.reasons[:, 0]
        return move


def run_episodes(
    system: System,
    safety: SafetyFilter | None,
    agent: Agent | Observer,
    starts: Array,
    *,
    steps: int | None = None,
    seed: int = 0,
    ceiling: float = 0.0,
    record: bool = False,
    explains: bool = False,
    envs: VectorEnv | None = None,
    **errors: Any,
) -> Outcome:
    """Run one episode from each start, by `play`.

    They run on `envs`, which has an env for each start, or else on new envs with these `errors`. With `explains`, each
    intervention is counted under its limit.
    """
    envs = envs or SystemVectorEnv(system, len(starts), -1, **errors)
    with _past_violations(envs):
        world = _ModelWorld(system, envs, safety, starts, seed, explains)
        return play(world, agent, steps or system.episode_steps, ceiling=ceiling, record=record)


def safe_starts(safety: SafetyFilter, sample: Sampler, rng: np.random.Generator, count: int) -> Array:
    """Return `count` independent draws from `sample`, given that they are in the safe set."""
    found = np.empty((0, safety.system.n_x))
    tried = 0
    while len(found) < count:
        x = sample(rng, max(2 * (count - len(found)), 512))
        found = np.concatenate([found, x[safety.core.is_safe(x)]])
        tried = tried + len(x)
        if tried > 20_000 and len(found) < tried / 2000:
            raise BarrierError(
                f"The filter certifies only {len(found)} of {tried} sampled states. Lower the margin, or train "
                "a better barrier."
            )
    return found[:count]
