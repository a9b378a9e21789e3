"""Episodes on an env that the system only approximates."""

import os
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.envs.sub_envs import autoreset_mode, sub_envs
from pncbf_gym.episodes.agents import AGENT_NAMES, Agent
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import InputError
from pncbf_gym.systems.actions import as_actions
from pncbf_gym.systems.simulators.system import SimulatorSystem
from pncbf_gym.systems.system import System
from pncbf_gym.wrappers.common import RESET_ATTEMPTS
from pncbf_gym.wrappers.inspection import declared_errors, require_system
from pncbf_gym.wrappers.reader import StateSource, reader_for
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_COPIES = 16


@dataclass
class Episode:
    """It ends at its first violation. `readings` has one entry more than the lists of actions."""

    readings: list[Array]
    wanted: list[Array] = field(default_factory=list)
    sent: list[Array] = field(default_factory=list)
    statuses: list[str | None] = field(default_factory=list)
    corrections: list[float] = field(default_factory=list)
    peak: float = -np.inf


def outcome_of(episodes: list[Episode], seconds: float) -> Outcome:
    peaks, nothing = np.arcsinh([episode.peak for episode in episodes]), np.empty(0)
    totals = np.array([(len(e.sent), np.count_nonzero(e.corrections), sum(e.corrections)) for e in episodes]).T
    return Outcome(
        np.ones(len(episodes), bool), peaks, totals[0], totals[1], totals[2], seconds, nothing, nothing, nothing
    )


def _observes(agent: Any) -> bool:
    """Whether an agent is an SB3 model or its file."""
    return hasattr(agent, "predict") or (isinstance(agent, str | os.PathLike) and agent not in AGENT_NAMES)


def _as_vector(env: Any) -> VectorEnv:
    """An env that is given as an object is used itself. A copy from its spec would lose what was changed by hand."""
    if isinstance(env, str):
        try:
            return gym.make_vec(env, _COPIES, "sync")
        except gym.error.Error as error:
            raise InputError(f"Cannot make the env {env!r}: {error}") from None
    if isinstance(env, gym.Env):
        return SyncVectorEnv([lambda: env])
    if not isinstance(env, VectorEnv):
        raise InputError(
            f"With system=, the first argument is the real env, and {env!r} is none. Pass an env or its id."
        )
    if autoreset_mode(env) == AutoresetMode.SAME_STEP:
        raise InputError("Under SAME_STEP an episode's last state cannot be read. Use the default autoreset mode.")
    return env


class RealEnv:
    """An env, a vector env or an id, with the system that describes it.

    Attributes:
        steps, violations: How many have happened on it so far.
        episode_steps: The env's own limit, or else the system's.
        observations: The env's latest.
        seconds: Spent in the last run's steps, the env's own time included.
    """

    def __init__(self, env: Any, system: System, read_state: StateSource) -> None:
        self.envs = _as_vector(env)
        self.system, self._read_state = require_system(self.envs, system), read_state
        self._read, self.errors = reader_for(self.envs, system, read_state), declared_errors(self.envs)
        spec = sub_envs(self.envs).get("spec", [0])[0]
        self.episode_steps: int = getattr(spec, "max_episode_steps", None) or system.episode_steps
        self.steps, self.violations, self.seconds = 0, 0, 0.0
        self.observations: Any = None
        self._space = self.envs.single_action_space

    def filtered(self, barrier: Any, **options: Any) -> VectorSafetyFilterWrapper:
        return VectorSafetyFilterWrapper(self.envs, barrier, system=self.system, read_state=self._read_state, **options)

    def agent(self, agent: Any, barrier: Barrier, seed: int, vec_normalize: Any) -> Agent:
        """As `resolve_agent`, but an SB3 model acts on the env's own observations."""
        if not _observes(agent):
            return resolve_agent(agent, barrier.system, barrier, seed, vec_normalize)
        from pncbf_gym.sb3.policy import observing_policy

        policy = observing_policy(agent, vec_normalize)
        return lambda x, step: np.reshape(policy(self.observations), (len(x), -1))

    def _begin(self, source: VectorEnv, mask: Array, seed: int | None = None) -> None:
        """Reset until the starts are within the limits, and vouched for if `source` is a filter."""
        for attempt in range(RESET_ATTEMPTS):
            options = None if mask.all() else {"reset_mask": mask.copy()}
            self.observations, info = source.reset(seed=None if attempt else seed, options=options)
            mask = mask & ~(info.get("in_safe_set", True) & (row_maxima(self.system.h(self._read())) < 0))
            if not mask.any():
                return
        raise InputError(
            f"None of {RESET_ATTEMPTS} resets of the env began where {self.system.name} can be kept within its limits. "
            "Check h and read_state, or narrow the env's starts."
        )

    def run(
        self,
        agent: Agent,
        seed: int,
        safety: VectorSafetyFilterWrapper | None = None,
        *,
        bypass: bool = False,
        episodes: int | None = None,
        budget: float = np.inf,
        steps: int | None = None,
    ) -> list[Episode]:
        """So many `episodes`, or those that fit in a `budget` of steps. With `bypass`, `safety` only picks starts."""
        source, count, system = safety or self.envs, self.envs.num_envs, self.system
        stepper, self.seconds = self.envs if bypass else source, 0.0
        # Each env has a fixed share, since the episodes that end first would be the failures.
        left = np.full(count, np.inf) if episodes is None else (episodes + np.arange(count)[::-1]) // count
        self._begin(source, np.ones(count, bool), seed)
        current, done, step = [Episode([x]) for x in self._read().copy()], [], 0
        while left.any() and step * count < budget:
            wanted, began = system.clip(agent(self._read().copy(), step)).astype(np.float32), time.perf_counter()
            with warnings.catch_warnings():  # That the env departs from the model is the premise here.
                warnings.filterwarnings("ignore", "The env departs")
                self.observations, _, terminated, truncated, info = stepper.step(as_actions(self._space, wanted))
            self.seconds += time.perf_counter() - began
            self._read.note(info)
            x, step = self._read().copy(), step + 1
            peaks = row_maxima((info["constraint_values"] if self._read.ours else system.h(x)) / system.h_scale)
            ended = terminated | truncated | ~(peaks <= 0)
            self.steps, self.violations = self.steps + count, self.violations + int((~(peaks <= 0)).sum())
            for row, episode in enumerate(current):
                episode.readings.append(x[row])
                episode.wanted.append(wanted[row])
                episode.sent.append(np.ravel(info.get("executed_action", wanted)[row]))
                episode.statuses.append(info["filter_status"][row] if "filter_status" in info else None)
                episode.corrections.append(info["correction"][row] if "correction" in info else 0.0)
                episode.peak = max(episode.peak, peaks[row]) if peaks[row] < np.inf else np.inf
                ended[row] |= len(episode.sent) == (steps or self.episode_steps)
            if ended.any():
                self._begin(source, ended)
                for row in np.flatnonzero(ended).tolist():
                    done += [current[row]] * bool(left[row])
                    left[row], current[row] = max(left[row] - 1, 0), Episode([self._read()[row].copy()])
        return done + [episode for episode in current if episodes is None and episode.sent]


def real_env(env: Any, system: Any, read_state: StateSource) -> RealEnv | None:
    """What the keywords `system` and `read_state` of `train`, `evaluate` and `verify` ask for, if they are given."""
    if system is None and read_state is not None:
        raise InputError("read_state is for an env that a system describes. Pass that as system= too.")
    return None if system is None else RealEnv(env, resolve_system(system).uncorrected, read_state)


def copies_for(agent: Any, system: System) -> RealEnv | None:
    """Copies of a simulator's env, for an agent that needs the env's own observations."""
    if not (isinstance(system, SimulatorSystem) and _observes(agent)):
        return None
    real = RealEnv(SyncVectorEnv([system.simulation.blueprint.build] * _COPIES), system, None)
    real.episode_steps = system.episode_steps
    return real
