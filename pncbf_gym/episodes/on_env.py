"""Episodes on an env that the system only approximates."""

import time
import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.agents.policies import is_model
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.loading import framed_for
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.registration import find_system, resolve_env_id, resolve_system, system_with
from pncbf_gym.episodes.running import UNFILTERED, Move, Outcome, play
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.alarms import ALARMS
from pncbf_gym.filtering.proposal import STATUS_NAMES
from pncbf_gym.filtering.supervisor import RESET_ATTEMPTS, limit_values
from pncbf_gym.models.system import System
from pncbf_gym.readers.inside import wrapper_types
from pncbf_gym.simulation.layers import without_action_wrappers
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import autoreset_mode, sub_envs
from pncbf_gym.wrappers.inspection import declared_errors, reader_for, reports_h, require_system
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_COPIES = 16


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
    """

    def __init__(self, env: Any, system: System, read_state: StateSource) -> None:
        self.envs = _as_vector(env)
        self.system, self._read_state = require_system(self.envs, system), read_state
        self.read, self.errors = reader_for(self.envs, system, read_state), declared_errors(self.envs)
        spec = sub_envs(self.envs).get("spec", [0])[0]
        self.episode_steps: int = getattr(spec, "max_episode_steps", None) or system.episode_steps
        self.steps = self.violations = 0
        self.reports_h = reports_h(self.envs, system)

    def filtered(self, barrier: Any, **options: Any) -> VectorSafetyFilterWrapper:
        return VectorSafetyFilterWrapper(self.envs, barrier, system=self.system, read_state=self._read_state, **options)

    def run(
        self,
        agent: Agent | Observer,
        seed: int,
        safety: VectorSafetyFilterWrapper | None = None,
        *,
        bypass: bool = False,
        steps: int | None = None,
        episodes: float = np.inf,
        **options: Any,
    ) -> Outcome:
        """`play` from the env's own resets. With `bypass`, `safety` only picks the starts."""
        world = _EnvWorld(self, safety or self.envs, self.envs if bypass else safety or self.envs, seed)
        with warnings.catch_warnings():  # What they would tell is counted here.
            warnings.filterwarnings("ignore", ALARMS)
            return play(world, agent, steps or self.episode_steps, episodes=episodes, **options)


class _EnvWorld:
    """A real env that is reset through `starter` and stepped through `stepper`, each itself or its filter."""

    def __init__(self, real: RealEnv, starter: VectorEnv, stepper: VectorEnv, seed: int) -> None:
        self.system, self.count, self.seconds = real.system, real.envs.num_envs, 0.0
        self._real, self._starter, self._stepper, self._idle = real, starter, stepper, np.zeros(self.count, bool)
        self._seed: int | None = seed
        self._observations: Any = None

    def begin(self, mask: Array) -> tuple[Array, Array]:
        """Reset until the starts are within the limits, and in the safe set if there is a filter."""
        self._idle &= ~mask
        for _ in range(RESET_ATTEMPTS):
            options, seed, self._seed = None if mask.all() else {"reset_mask": mask.copy()}, self._seed, None
            self._observations, info = self._starter.reset(seed=seed, options=options)
            self._real.read.saw(self._observations)
            mask = mask & ~(info.get("in_safe_set", True) & (row_maxima(self.system.h(self.readings())) < 0))
            if not mask.any():
                return self.readings(), ~mask
        raise InputError(
            f"None of {RESET_ATTEMPTS} resets of the env began where {self.system.name} can be kept within its limits. "
            "Check h and read_state, or narrow the env's starts."
        )

    def readings(self) -> Array:
        return self._real.read().copy()

    def observations(self) -> Any:
        return self._observations

    def masks(self) -> Array | None:
        if isinstance(self._stepper, VectorSafetyFilterWrapper):
            return self._stepper.action_masks()
        allowed = self._real.read.allowed()
        return None if allowed is None else self.system.actions.masks(allowed)

    def step(self, wanted: Array, running: Array) -> Move:
        real, system = self._real, self.system
        if (idle := self._idle.copy()).any():  # An env that has done its share must still be stepped, and from a start.
            self.begin(idle)
            if (allowed := real.read.allowed()) is not None:  # The agent chose for the state before that.
                wanted = np.where(idle[:, None], np.asarray(system.choices)[allowed.argmax(axis=1)], wanted)
        began = time.perf_counter()
        action = system.actions.for_env(wanted.astype(np.float32), real.envs.action_space.dtype)
        if isinstance(self._stepper, VectorSafetyFilterWrapper):
            result, reached = self._stepper.step(action), self._stepper.reached
            real.read.saw(result[0])
        else:
            result, reached = real.read.step(self._stepper, action)
        self._observations, _, terminated, truncated, info = result
        self.seconds += time.perf_counter() - began
        x = reached.x.copy()
        h = (info["constraint_values"] if real.reports_h else limit_values(system, reached)[0]) / system.h_scale
        peak, ended = np.fmin(row_maxima(h), np.inf), terminated | truncated
        real.steps, real.violations = real.steps + self.count, real.violations + int((peak > 0).sum())
        self._idle = ended | (peak > 0)
        sent = np.reshape(info.get("executed_action", action), wanted.shape).astype(float)
        status = [STATUS_NAMES.index(name) for name in info.get("filter_status", ())] or [UNFILTERED] * self.count
        names, correction = info.get("limit", [None] * self.count), info.get("correction", np.zeros(self.count))
        limit = np.array([0 if name is None else system.constraint_names.index(name) for name in names])
        return Move(x, h, peak, ended, sent, correction, np.array(status, np.int8), limit)


def real_env(env: Any, system: Any, read_state: StateSource) -> RealEnv | None:
    """What the keywords `system` and `read_state` of `train`, `evaluate` and `verify` ask for, if they are given."""
    if system is None and read_state is not None:
        raise InputError("read_state is for an env that a system describes. Pass that as system= too.")
    return None if system is None else RealEnv(env, resolve_system(system).uncorrected, read_state)


def subject_of(
    env: Any,
    barrier: Any,
    h: Any,
    system: Any,
    read_state: StateSource,
    agent: Any,
    plain: bool,
    episodes: int = _COPIES,
) -> tuple[System, RealEnv | None]:
    """What `evaluate` and `verify` run: a system, on its model or else on an env. `plain` is as for `envs_for`."""
    if h is not None:
        made = gym.make(env if env in gym.registry else resolve_env_id(env)) if isinstance(env, str) else env
        if is_model(agent):  # It brings the env's action wrappers along.
            made = without_action_wrappers(made)
        system = system_with(made, h, system)
    elif system is not None or read_state is not None:
        real = real_env(env, system and framed_for(barrier, resolve_system(system).uncorrected), read_state)
        assert real is not None
        return real.system, real
    else:
        system = resolve_system(env)
    system = framed_for(barrier, system)
    return system, envs_for(agent, env, system, plain, episodes)


def envs_for(agent: Any, env: Any, system: System, plain: bool = False, count: int = _COPIES) -> RealEnv | None:
    """The env that a model must be learned from, or where an agent gets observations that the system's env lacks.

    Those are from `env` itself if wrappers change them, and else from copies of a simulator. Those also
    run `plain` episodes, which begin at resets and have no errors, unless the model is known to be the env.
    """
    observed = system.model.env
    if observed is not None:
        is_real = hasattr(env, "unwrapped") and not find_system(env)
        return RealEnv(env if is_real else observed, system.uncorrected, None)
    while isinstance(env, gym.ActionWrapper):  # An agent brings those along.
        env = env.env
    observes = is_model(agent)
    if observes and _changes_observations(env):
        return RealEnv(env, system, None)
    return copies_of(system, count) if system.model.needs_copies(observes, plain) else None


def _changes_observations(env: Any) -> bool:
    kinds = wrapper_types(env)
    reshaped = isinstance(env, gym.Env) and env.observation_space != env.unwrapped.observation_space
    return reshaped or any(
        issubclass(kind, gym.ObservationWrapper | gym.vector.VectorObservationWrapper) for kind in kinds
    )


def copies_of(system: System, count: int) -> RealEnv:
    make = system.model.env_maker(partial(SystemEnv, system))
    real = RealEnv(SyncVectorEnv([make] * min(count, _COPIES)), system, None)
    real.episode_steps = system.episode_steps
    return real
