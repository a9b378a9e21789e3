"""Gymnasium ids for systems, and the way back from an id or an env to its system."""

import difflib
import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym

from pncbf_gym.envs.tasks import Reward
from pncbf_gym.errors import InputError
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.known import (
    KNOWN,
    LANDERS,
    POINT_GOAL_ID,
    VELOCITY_IDS,
    id_of_limits,
    is_usual,
    known_id,
    weather_of,
)
from pncbf_gym.models.observed import COPIES
from pncbf_gym.models.reframing import for_training
from pncbf_gym.models.system import System
from pncbf_gym.simulation.layers import core_of, single_env
from pncbf_gym.sub_envs import sub_envs
from pncbf_gym.systems.catalogue import BUILT_IN, REGISTERED, default_constants, env_id_of

# Building a system to ask for its episode length would slow every import. A test keeps these in step.
_EPISODE_STEPS = {"DoubleIntegrator": 100, "Segway": 500, "TwoQuadcopters": 100, "F16": 250}
ROTORPY_ID = "pncbf_gym/RotorPyQuadcopters-v0"
TASKS = {env_id: f"velocity:{robot}VelocityEnv" for robot, env_id in VELOCITY_IDS.items()}
TASKS[POINT_GOAL_ID] = "point_goal:PointGoalEnv"


def _register(env_id: str, steps: int, **kwargs: object) -> None:
    gym.registry.pop(env_id, None)
    gym.register(
        env_id,
        entry_point="pncbf_gym.envs:SystemEnv",
        vector_entry_point="pncbf_gym.envs:SystemVectorEnv",
        max_episode_steps=steps,
        kwargs=kwargs,
    )


def register_built_ins() -> None:
    for name, steps in _EPISODE_STEPS.items():
        _register(f"pncbf_gym/{name}-v0", steps, system=name)
    options = {"system": "TwoQuadcopters", "sensor_noise": 0.002, "action_delay": 1}
    gym.register(ROTORPY_ID, entry_point="pncbf_gym.envs.rotorpy:RotorPyEnv", max_episode_steps=200, kwargs=options)
    for env_id, entry_point in TASKS.items():
        gym.register(env_id, entry_point=f"pncbf_gym.envs.{entry_point}", max_episode_steps=1000)


class _RegisteringId(str):
    """An env id that registers its system in any process that unpickles it, such as a worker of SubprocVecEnv."""

    _arguments: tuple[System, Reward | None]

    def __new__(cls, system: System, reward: Reward | None) -> "_RegisteringId":
        env_id = super().__new__(cls, env_id_of(system))
        env_id._arguments = system, reward
        return env_id

    def __reduce__(self) -> tuple[object, ...]:
        return _register_if_new, (str(self), cloudpickle.dumps(self._arguments))


def _register_if_new(env_id: str, arguments: bytes) -> str:
    system, reward = cloudpickle.loads(arguments)
    return _RegisteringId(system, reward) if env_id in gym.registry else register(system, reward)


def register(system: System, reward: Reward | None = None) -> str:
    """Make `system` available to `gym.make` and `gym.make_vec`, and return its id, "pncbf_gym/NAME-v0".

    `reward(x, u)` scores the state that the action u led to. Without one, each step earns 1. The system of an
    env is first surveyed as for training, so that the registered env has the state and the features of its barriers.
    """
    if system.name in BUILT_IN:
        raise InputError(f"{system.name} is the name of a built-in system. Give yours another.")
    system = for_training(system)
    if reward is not None:
        checked_outputs(system.name, "reward", reward, (1,), *system.examples)
    REGISTERED[system.name] = system
    _register(env_id_of(system), system.episode_steps, system=system, reward=reward)
    return _RegisteringId(system, reward)


def resolve_env_id(name: str) -> str:
    """Return the registered id for "Segway", "pncbf_gym/Segway-v0", "module:ID", "file.py:ID" or "file.py"."""
    if name.endswith(".py"):
        source = name
        wanted = ""
    else:
        source, _, wanted = name.rpartition(":")
    before = dict(REGISTERED)
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"There is no file {source}. Give the file that registers your system.")
        sys.path.append(str(Path(source).resolve().parent))
        runpy.run_path(source, run_name=Path(source).stem)
    elif source:
        sys.path.append(str(Path.cwd()))
        try:
            importlib.import_module(source)
        except ModuleNotFoundError as error:
            raise InputError(f"Cannot import {source}: {error}. Give the module that registers your system.") from None
    if not wanted:
        added = [key for key, system in REGISTERED.items() if before.get(key) is not system]
        if len(added) != 1:
            raise InputError(f"{name} registers {len(added)} systems. Call register(system), and pass {name}:NAME.")
        wanted = added[0]
    known = [f"pncbf_gym/{key}-v0" for key in (*BUILT_IN, *REGISTERED)] + list(KNOWN)
    for env_id in (wanted, f"pncbf_gym/{wanted}", f"pncbf_gym/{wanted}-v0"):
        if env_id in known:
            return env_id
    close = difflib.get_close_matches(
        wanted.removeprefix("pncbf_gym/").removesuffix("-v0"), (*BUILT_IN, *REGISTERED), 1
    )
    hint = f"Did you mean pncbf_gym/{close[0]}-v0? " if close else ""
    raise InputError(f"Unknown env id {wanted!r}. {hint}Use one of {', '.join(known)}, or FILE.py:ID for your own.")


def find_system(env: object) -> System | None:
    """Return the system of an env, or of a native, sync or async vector env, or None if it has none."""
    if isinstance(env, gym.vector.VectorEnv):
        subs = sub_envs(env)
        found = subs.get("system", [0])[0] if subs.has("system") else None
    else:
        found = getattr(core_of(env), "system", None)
    return found if isinstance(found, System) else None


def known_system(env: Any) -> System | None:
    """Return the system of an env or a vector env whose limits this package knows, or None for any other."""
    try:
        core = single_env(env)
        known = known_id(core)
    except InputError:
        return None
    if known in LANDERS:  # Its model is of the bare env, and may be trained further, which must leave this one alone.
        return System.from_observations(gym.make_vec(known, COPIES, "sync", **weather_of(core)))
    return None if known is None else System.from_env(env)


def system_with(env: Any, h: Any, system: System | None, get_state: Any = None, set_state: Any = None) -> System:
    """Return the system for a filter's argument h=: the env's equations under those limits, or else its simulator."""
    if system is not None:
        raise InputError("A system has its own h", "Pass either h or system.")
    own = env if isinstance(env, System) else find_system(env)
    if own is not None:
        return own.with_limits(h)
    return System.from_env(env, h, get_state=get_state, set_state=set_state)


def resolve_system(source: Any) -> System:
    """Return the system of a `System`, an env id, an env or a vector env."""
    if isinstance(source, str):
        source = gym.make(resolve_env_id(source))
    found = source
    if hasattr(source, "unwrapped"):
        found = find_system(source) or known_system(source)
    if not isinstance(found, System):
        raise InputError(
            f"{source!r} has no System. Pass a System, such as System.from_env(env, h), or the id or an env of a "
            "registered one."
        )
    return found


def how_to_train(system: System, **settings: float) -> str:
    """Give the call that trains a barrier for `system`, and the shell command too if one does the same."""
    options = "".join(f", {key}={value:.2g}" for key, value in settings.items())
    known = id_of_limits(system)
    subject = "env" if system.name in BUILT_IN or known else "system"
    call = f'barrier = pncbf_gym.train({subject}{options}, output="{system.name}.safetensors")'
    if system.name in BUILT_IN:
        changed = system.constants.items() - default_constants(system.name).items()
        words = [env_id_of(system), *(f"--set {key}={value!r}" for key, value in sorted(changed))]
    elif known and is_usual(system, resolve_system(known)):
        words = [known]
    else:
        return f"\n    {call}"
    words += [f"--output {system.name}.safetensors", *(f"--{key} {value:.2g}" for key, value in settings.items())]
    return f"\n    {call}\nor\n    pncbf-gym train {' '.join(words)}"
