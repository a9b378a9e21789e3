"""Run episodes on a real env, which its system may only approximate."""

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
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import framed_for
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.registration import find_system, resolve_env_id, resolve_system, system_with
from pncbf_gym.episodes.running import Move, Outcome, play
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.alarms import ALARMS
from pncbf_gym.filtering.proposal import STATUS_NAMES
from pncbf_gym.filtering.supervisor import RESET_ATTEMPTS, limit_values
from pncbf_gym.models.system import System
from pncbf_gym.readers.inside import wrapper_types
from pncbf_gym.simulation.layers import without_action_wrappers
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import autoreset_mode, make_envs, sub_envs
from pncbf_gym.wrappers.inspection import declared_errors, reader_for, reports_h, require_system
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_COPIES = 16  # This many envs are made from an id.


def _as_vector(env: object) -> VectorEnv:
    """Return a vector env for an id, an env or a vector env.

    An env object is used itself, since a copy from its spec would lose what was changed by hand.
    """
    if isinstance(env, str):
        return make_envs(env, _COPIES)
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
        envs: The env as a vector env.
        read: The reader of its states.
        errors: The errors that it declares.
        steps, violations: How many have happened on it so far.
        episode_steps: The env's own time limit, or else the system's.
    """

    def __init__(self, env: object, system: System, read_state: StateSource) -> None:
        self.envs = _as_vector(env)
        self.system = require_system(self.envs, system)
        self._read_state = read_state
        self.read = reader_for(self.envs, system, read_state)
        self.errors = declared_errors(self.envs)
        spec = sub_envs(self.envs).get("spec", [0])[0]
        self.episode_steps: int = getattr(spec, "max_episode_steps", None) or system.episode_steps
        self.steps = self.violations = 0
        self.reports_h = reports_h(self.envs, system)

    def filtered(self, barrier: Barrier | PathLike | None, **options: Any) -> VectorSafetyFilterWrapper:
        """Return the envs behind a filter. The `options` are the wrapper's."""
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
        """Run episodes from the env's own resets, by `play`. With `bypass`, `safety` only picks the starts."""
        starter = safety or self.envs
        world = _EnvWorld(self, starter, self.envs if bypass else starter, seed)
        with warnings.catch_warnings():  # What they would tell is counted here.
            warnings.filterwarnings("ignore", ALARMS)
            return play(world, agent, steps or self.episode_steps, episodes=episodes, **options)


class _EnvWorld:
    """A real env for `play`, reset through `starter` and stepped through `stepper`. Each is the env or its filter."""

    def __init__(self, real: RealEnv, starter: VectorEnv, stepper: VectorEnv, seed: int) -> None:
        self.system = real.system
        self.count = real.envs.num_envs
        self.seconds = 0.0
        self._real = real
        self._starter = starter
        self._stepper = stepper
        self._idle = np.zeros(self.count, bool)
        self._seed: int | None = seed
        self._observations: object = None

    def begin(self, mask: Array) -> tuple[Array, Array]:
        """Reset until the starts are within the limits, and in the safe set if there is a filter."""
        self._idle &= ~mask
        for _ in range(RESET_ATTEMPTS):
            options = None if mask.all() else {"reset_mask": mask.copy()}
            self._observations, info = self._starter.reset(seed=self._seed, options=options)
            self._seed = None
            self._real.read.saw(self._observations)
            is_within_limits = row_maxima(self.system.h(self.readings())) < 0
            mask = mask & ~(is_within_limits & info.get("in_safe_set", True))
            if not mask.any():
                return self.readings(), ~mask
        raise InputError(
            f"None of {RESET_ATTEMPTS} resets of the env began where {self.system.name} can be kept within its limits. "
            "Check h and read_state, or narrow the env's starts."
        )

    def readings(self) -> Array:
        return self._real.read().copy()

    def observations(self) -> object:
        return self._observations

    def masks(self) -> Array | None:
        if isinstance(self._stepper, VectorSafetyFilterWrapper):
            return self._stepper.action_masks()
        allowed = self._real.read.allowed()
        return None if allowed is None else self.system.actions.masks(allowed)

    def step(self, wanted: Array, running: Array) -> Move:
        real = self._real
        system = self.system
        if self._idle.any():  # An env that has done its share must still be stepped, and from a start.
            idle = self._idle.copy()
            self.begin(idle)
            allowed = real.read.allowed()
            if allowed is not None:  # The agent chose its action for the state before that reset.
                wanted = np.where(idle[:, None], np.asarray(system.choices)[allowed.argmax(axis=1)], wanted)

        began = time.perf_counter()
        action = system.actions.for_env(wanted.astype(np.float32), real.envs.action_space.dtype)
        if isinstance(self._stepper, VectorSafetyFilterWrapper):
            result = self._stepper.step(action)
            reached = self._stepper.reached
            real.read.saw(result[0])
        else:
            result, reached = real.read.step(self._stepper, action)
        self._observations, _, terminated, truncated, info = result
        self.seconds += time.perf_counter() - began

        x = reached.x.copy()
        h = info["constraint_values"] if real.reports_h else limit_values(system, reached)[0]
        h = h / system.h_scale
        peak = np.fmin(row_maxima(h), np.inf)
        ended = terminated | truncated
        real.steps += self.count
        real.violations += int((peak > 0).sum())
        self._idle = ended | (peak > 0)
        move = Move.unfiltered(x, h, peak, ended, np.reshape(info.get("executed_action", action), wanted.shape))
        if "filter_status" in info:
            move.correction[:] = info["correction"]
            move.status[:] = [STATUS_NAMES.index(name) for name in info["filter_status"]]
            for row in np.flatnonzero(info["intervened"]):
                move.limit[row] = system.constraint_names.index(info["limit"][row])
        return move


def real_env(env: object, system: object, read_state: StateSource) -> RealEnv | None:
    """Return the env that `system=` and `read_state=` of `train`, `evaluate` and `verify` describe, if given."""
    if system is not None:
        return RealEnv(env, resolve_system(system).uncorrected, read_state)
    if read_state is not None:
        raise InputError("read_state is for an env that a system describes. Pass that as system= too.")
    return None


def subject_of(
    env: Any,
    barrier: Barrier | PathLike | None,
    h: object,
    system: Any,
    read_state: StateSource,
    agent: object,
    plain: bool,
    episodes: int = _COPIES,
) -> tuple[System, RealEnv | None]:
    """Return the system that `evaluate` or `verify` runs, and the env to run it on, or None for its model.

    `plain` is as for `envs_for`.
    """
    if h is not None:
        made = env
        if isinstance(env, str):
            made = gym.make(env if env in gym.registry else resolve_env_id(env))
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


def envs_for(agent: object, env: Any, system: System, plain: bool = False, count: int = _COPIES) -> RealEnv | None:
    """Return the real envs on which an agent's episodes must run, or None if the system's model will do.

    A model that is learned from observations needs the env itself. So does an SB3 agent whose observations come from
    that env's wrappers. Copies of a simulator serve an agent that needs the simulator's own observations. They also
    serve `plain` episodes, which begin at resets and have no errors, unless the model is known to equal the env.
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
    """Return whether any wrapper of an env changes what it shows."""
    kinds = wrapper_types(env)
    reshaped = isinstance(env, gym.Env) and env.observation_space != env.unwrapped.observation_space
    return reshaped or any(
        issubclass(kind, gym.ObservationWrapper | gym.vector.VectorObservationWrapper) for kind in kinds
    )


def copies_of(system: System, count: int) -> RealEnv:
    """Return up to `count` new envs of a system."""
    make = system.model.env_maker(partial(SystemEnv, system))
    real = RealEnv(SyncVectorEnv([make] * min(count, _COPIES)), system, None)
    real.episode_steps = system.episode_steps
    return real
