"""How an env's state is saved as a vector, and restored from one."""

from collections.abc import Callable, Sequence
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.simulation.snapshot import LEARN_INSTEAD

_FREE, _BALL = 0, 1  # Of MuJoCo's kinds of joint.


def flat(value: Any) -> Array:
    """The numbers in an array, or in any nesting of dicts, tuples and lists."""
    if isinstance(value, dict | tuple | list):
        return np.concatenate([flat(item) for item in (value.values() if isinstance(value, dict) else value)])
    return np.array(value, dtype=np.float64).ravel()


def _rebuilder(like: Any, start: int = 0) -> Callable[[Array], Any]:
    """A function that gives the entries of a vector from `start` on, in the form of `like`."""
    if isinstance(like, dict | tuple | list):
        items = list(like.values() if isinstance(like, dict) else like)
        starts = np.cumsum([start, *(len(flat(item)) for item in items)]).tolist()
        parts, keys, kind = list(map(_rebuilder, items, starts)), list(like), getattr(like, "_make", type(like))
        if isinstance(like, dict):
            return lambda x: {key: part(x) for key, part in zip(keys, parts, strict=True)}
        return lambda x: kind([part(x) for part in parts])
    shape, end, dtype = np.shape(like), start + np.size(like), np.asarray(like).dtype
    if not isinstance(like, np.ndarray):
        return (lambda x: x[start]) if dtype.kind == "f" else (lambda x: round(x[start]))
    if dtype.kind == "f":
        return lambda x: x[start:end].copy().reshape(shape)
    return lambda x: np.rint(x[start:end]).astype(dtype).reshape(shape)


def _get_physics(engine: Any, env: Any) -> Array:
    data = engine.data(env)
    return np.concatenate((data.qpos, data.qvel, data.act))


def _set_physics(engine: Any, env: Any, x: Array) -> None:
    import mujoco

    model = (data := engine.data(env)).model
    data.qpos, data.qvel, data.act = x[: model.nq], x[model.nq : model.nq + model.nv], x[model.nq + model.nv :]
    mujoco.mj_forward(model, data)
    data.qacc_warmstart = 0.0  # As in the simulator's template.


def _get_attribute(env: Any) -> Any:
    return env.state


def _set_attribute(env: Any, state: Any) -> None:
    env.state = state


def _call(name: str, env: Any, *arguments: Any) -> Any:
    return getattr(env, name)(*arguments)


def _of_any_copy(what: str, function: Any) -> Callable[..., Any]:
    """A method of the user's env must act on the copy instead."""
    if isinstance(function, MethodType) and hasattr(function.__self__, "unwrapped"):
        function = function.__name__
    if not (callable(function) or isinstance(function, str)):
        raise InputError(f"{what} is {function!r}. Pass both get_state(env) and set_state(env, state), or neither.")
    return partial(_call, function) if isinstance(function, str) else function


class StateAccess:
    """Saves and restores the state of `env`, which has been reset, and of any other env of its kind.

    Attributes:
        description: What the state is, for messages.
        is_given: Whether functions of the user's save and restore it.
        physics: Whether it is MuJoCo's own.
        names: Of its entries.
        bounded: The entries that are known to stay within a range, such as those of a joint with stops.
        turns: Where each quaternion begins, and for that of a free body, where its velocity does.
    """

    def __init__(self, wrapped: Any, engine: Any, get_state: Any, set_state: Any) -> None:
        self._get: Callable[..., Any]
        self._set: Callable[..., Any]
        self.physics, self.is_given, self._engine, env = False, False, engine, wrapped.unwrapped
        given = get_state is not None or set_state is not None
        path, has_methods = engine and engine.path, hasattr(env, "get_state") and hasattr(env, "set_state")
        if not given and (path == ("data",) or (path and not has_methods and getattr(env, "state", None) is None)):
            self._get, self._set, self.physics = partial(_get_physics, engine), partial(_set_physics, engine), True
            model, self.description = engine.data(wrapped).model, "(qpos, qvel)"
        elif given or has_methods:
            get_state, set_state = (get_state, set_state) if given else ("get_state", "set_state")
            self._get, self._set = _of_any_copy("get_state", get_state), _of_any_copy("set_state", set_state)
            self.description, self.is_given = "what get_state returns", True
        elif getattr(env, "state", None) is not None:
            self._get, self._set, self.description = _get_attribute, _set_attribute, "env.state"
        else:
            raise InputError(
                f"{type(env).__name__} is no MuJoCo env and has no attribute `state`. Pass get_state(env), which "
                "returns its numbers, and set_state(env, state), which puts them back. If they cannot be: "
                f"{LEARN_INSTEAD}."
            )
        try:
            self.size, self._rebuild = len(self.save(wrapped)), _rebuilder(self._get(self._owner(wrapped)))
        except Exception as error:
            raise InputError(
                f"Cannot read {self.description}: {error!r}. It must be numbers, in arrays, tuples, lists or dicts, "
                "and get_state must take the unwrapped env as its argument."
            ) from error
        self.names = [f"x{i}" for i in range(self.size)]
        self.bounded, self.turns = set[int](), dict[int, int | None]()
        if self.physics:
            joints = zip(model.jnt_type, model.jnt_qposadr.tolist(), model.jnt_dofadr.tolist(), strict=True)
            for kind, place, speed in joints:
                self.turns |= {place + 3: model.nq + speed} if kind == _FREE else {place: None} if kind == _BALL else {}
            self.bounded = set(model.jnt_qposadr[model.jnt_limited > 0].tolist())
            sizes = {"qpos": model.nq, "qvel": model.nv, "act": model.na}
            self.names = [f"{name}{i}" for name, size in sizes.items() for i in range(size)]

    def _owner(self, env: Any) -> Any:
        return env if self.physics else env.unwrapped

    def save(self, env: Any) -> Array:
        return flat(self._get(self._owner(env)))

    def reader(self, env: Any) -> Callable[[], Sequence[Array]]:
        """A quicker `save`, in pieces, for the frames of one step."""
        if not self.physics:
            return lambda: [self.save(env)]
        pieces = (data := self._engine.data(env)).qpos, data.qvel, data.act
        return lambda: pieces

    def restore(self, env: Any, x: Array) -> None:
        self._set(self._owner(env), self._rebuild(x))
