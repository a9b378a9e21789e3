"""How an env's state is saved as a vector, and restored from one."""

from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path, follow
from pncbf_gym.errors import InputError
from pncbf_gym.simulation.layers import Env, core_of
from pncbf_gym.simulation.snapshot.refusals import refusal

# These are MuJoCo's numbers for two kinds of joint.
_FREE = 0
_BALL = 1
_NESTED = (dict, tuple, list)
PHYSICS = object()  # In place of `get_state`, this asks for MuJoCo's qpos, qvel and act.


def flat(value: object) -> Array:
    """Return the numbers in an array, or in any nesting of dicts, tuples and lists, as a new vector."""
    if isinstance(value, _NESTED):
        return np.concatenate([flat(item) for item in (value.values() if isinstance(value, dict) else value)])
    return np.array(value, dtype=np.float64).ravel()


def _rebuilder(like: Any, start: int = 0) -> Callable[[Array], Any]:
    """Return the inverse of `flat`: it gives a vector's entries from `start` on the nesting and types of `like`."""
    if isinstance(like, _NESTED):
        items = list(like.values() if isinstance(like, dict) else like)
        starts = np.cumsum([start, *(len(flat(item)) for item in items)]).tolist()
        parts = list(map(_rebuilder, items, starts))
        if isinstance(like, dict):
            keyed = dict(zip(like, parts, strict=True))
            return lambda x: {key: part(x) for key, part in keyed.items()}
        make = getattr(like, "_make", type(like))
        return lambda x: make([part(x) for part in parts])
    shape = np.shape(like)
    end = start + np.size(like)
    dtype = np.asarray(like).dtype
    if not isinstance(like, np.ndarray):
        return (lambda x: x[start]) if dtype.kind == "f" else (lambda x: round(x[start]))
    if dtype.kind == "f":
        return lambda x: x[start:end].copy().reshape(shape)
    return lambda x: np.rint(x[start:end]).astype(dtype).reshape(shape)


def _get_physics(path: Path, env: Env) -> Array:
    data = follow(core_of(env), path)
    return np.concatenate((data.qpos, data.qvel, data.act))


def _set_physics(path: Path, env: Env, x: Array) -> None:
    import mujoco

    data = follow(core_of(env), path)
    model = data.model
    data.qpos = x[: model.nq]
    data.qvel = x[model.nq : model.nq + model.nv]
    data.act = x[model.nq + model.nv :]
    mujoco.mj_forward(model, data)
    data.qacc_warmstart = 0.0  # Without the solver's first guess, the next step depends on x alone.


def _get_attribute(env: Any) -> Any:
    return env.state


def _set_attribute(env: Any, state: Any) -> None:
    env.state = state


def _call(name: str, env: Env, *arguments: object) -> Any:
    return getattr(env, name)(*arguments)


def _of_any_copy(what: str, function: object) -> Callable[..., Any]:
    """Return the user's `get_state` or `set_state` as a function that acts on whichever env it is given.

    A bound method of the real env is looked up by name, or else it would act on that env and not on the copy.
    """
    if isinstance(function, MethodType) and hasattr(function.__self__, "unwrapped"):
        function = function.__name__
    if not (callable(function) or isinstance(function, str)):
        raise InputError(f"{what} is {function!r}. Pass both get_state(env) and set_state(env, state), or neither.")
    return partial(_call, function) if isinstance(function, str) else function


class StateAccess:
    """Saves and restores the state of an env that has been reset, and of any other env of its kind.

    Args:
        data_path: Where the env keeps its MjData, if it has one.
        get_state, set_state: The user's functions or the names of methods, or None. With PHYSICS for `get_state`,
            the state is MuJoCo's whatever else the env offers.

    Attributes:
        description: What the state is, for messages.
        is_given: Whether functions of the user's save and restore it.
        is_physics: Whether it is MuJoCo's qpos, qvel and act.
        names: The name of each entry.
        bounded: The entries that are known to stay within a range, such as those of a joint with stops.
        turns: It maps the index at which each quaternion begins to the index at which its free body's velocity begins,
            or to None for a ball joint.
    """

    def __init__(self, wrapped: Env, data_path: Path | None, get_state: Any = None, set_state: Any = None) -> None:
        env: Any = wrapped.unwrapped
        given = get_state is not None or set_state is not None
        has_methods = hasattr(env, "get_state") and hasattr(env, "set_state")
        has_attribute = getattr(env, "state", None) is not None
        prefers_data = data_path == ("data",) or not (has_methods or has_attribute)
        self.is_physics = get_state is PHYSICS or (data_path is not None and not given and prefers_data)
        self.is_given = not self.is_physics and (given or has_methods)
        self._get: Callable[..., Any]
        self._set: Callable[..., Any]
        if self.is_physics and data_path is not None:
            self._get = partial(_get_physics, data_path)
            self._set = partial(_set_physics, data_path)
            self.description = "(qpos, qvel)"
        elif self.is_given:
            self._get = _of_any_copy("get_state", get_state if given else "get_state")
            self._set = _of_any_copy("set_state", set_state if given else "set_state")
            self.description = "what get_state returns"
        elif has_attribute:
            self._get = _get_attribute
            self._set = _set_attribute
            self.description = "env.state"
        else:
            raise refusal(
                wrapped,
                f"{type(env).__name__} is no MuJoCo env and has no attribute `state`",
                "Pass get_state(env), which returns its numbers, and set_state(env, state), which puts them back.",
            )
        try:
            self.size = len(self.save(wrapped))
            self._rebuild = _rebuilder(self._get(self._owner(wrapped)))
        except Exception as error:
            raise InputError(
                f"Cannot read {self.description}: {error!r}. It must be numbers, in arrays, tuples, lists or dicts, "
                "and get_state must take the unwrapped env as its argument."
            ) from error
        self.names = [f"x{i}" for i in range(self.size)]
        self.bounded: set[int] = set()
        self.turns: dict[int, int | None] = {}
        if self.is_physics and data_path is not None:
            self._name_joints(follow(core_of(wrapped), data_path).model)

    def _name_joints(self, model: Any) -> None:
        joints = zip(model.jnt_type, model.jnt_qposadr.tolist(), model.jnt_dofadr.tolist(), strict=True)
        for kind, place, speed in joints:
            if kind == _FREE:
                self.turns[place + 3] = model.nq + speed
            elif kind == _BALL:
                self.turns[place] = None
        self.bounded = set(model.jnt_qposadr[model.jnt_limited > 0].tolist())
        sizes = {"qpos": model.nq, "qvel": model.nv, "act": model.na}
        self.names = [f"{name}{i}" for name, size in sizes.items() for i in range(size)]

    def _owner(self, env: Env) -> Env:
        return env if self.is_physics else env.unwrapped

    def save(self, env: Env) -> Array:
        """Return the env's own state as a vector."""
        return flat(self._get(self._owner(env)))

    def restore(self, env: Env, x: Array) -> None:
        """Put the env into the state that a vector begins with."""
        self._set(self._owner(env), self._rebuild(x))
