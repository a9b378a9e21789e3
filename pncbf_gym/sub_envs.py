"""The envs inside a native, sync or async vector env, reached one by one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv

from pncbf_gym.arrays import Info
from pncbf_gym.errors import InputError

_ROW_FOR_EACH = ("state", "measured_state")


def _errors_of(core: VectorEnv) -> Sequence[str]:
    """Return the names of the errors that one of this package's vector envs keeps for each of its envs."""
    return getattr(core, "error_names", ())


def make_envs(env_id: str, count: int) -> VectorEnv:
    """Return a sync vector env of `count` envs, or raise an `InputError` if the id cannot be made."""
    try:
        return gym.make_vec(env_id, count, "sync")
    except gym.error.Error as error:
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from None


def layers(env: object) -> Iterator[Any]:
    """Yield the wrappers of an env or a vector env, from the outside in."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def autoreset_mode(envs: VectorEnv) -> AutoresetMode:
    # Sync envs share one metadata dict among all instances of a class, so their own attribute comes first.
    declared = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", declared))


def split_info(info: Info, count: int) -> list[Info]:
    """Split Gymnasium's dict of masked arrays into a dict for each env. A key with no mask is every env's."""
    rows: list[Info] = [{} for _ in range(count)]
    for key, column in info.items():
        if key[:1] == "_" and key[1:] in info:
            continue
        values = column
        if isinstance(column, dict):
            values = split_info(column, count)
        elif column.ndim == 1:
            values = column.tolist()
        mask = info.get(f"_{key}")
        for row, value, present in zip(rows, values, [True] * count if mask is None else mask.tolist(), strict=True):
            if present:
                row[key] = value
    return rows


class SubEnvs:
    """Reaches the envs of a native vector env, which share one object. Where `rows` is None, all envs are meant."""

    separate = False

    def __init__(self, core: Any) -> None:
        self.core = core
        self._own: dict[str, dict[int, Any]] = {}

    def _rows(self, rows: Sequence[int] | None) -> Sequence[int]:
        everyone = range(self.core.num_envs)
        return everyone if rows is None else [everyone[row] for row in rows]

    @property
    def wrapper_types(self) -> list[type]:
        """The classes of the wrappers around each env."""
        return []

    def has(self, name: str) -> bool:
        return (
            hasattr(type(self.core), name)
            or hasattr(self.core, name)
            or len(self._own.get(name, ())) == self.core.num_envs
        )

    def get(self, name: str, rows: Sequence[int] | None = None) -> list[Any]:
        core = self.core
        own = self._own.get(name, {})
        if name in _ROW_FOR_EACH or name in _errors_of(core):
            values = getattr(core, name) if name in _ROW_FOR_EACH else core.errors_of_each(name)
            return [values[row] for row in self._rows(rows)]
        return [own[row] if row in own else getattr(core, name) for row in self._rows(rows)]

    def set(self, name: str, value: object, rows: Sequence[int] | None = None) -> None:
        core = self.core
        rows = self._rows(rows)
        if name in _errors_of(core):
            core.change_error(name, value, rows)
        elif name == "state":
            states = core.state
            states[list(rows)] = value
            core.state = states
        elif hasattr(core, name):
            self._require_all(name, rows)
            setattr(core, name, value)
        elif name in getattr(getattr(core, "system", None), "constants", ()):
            raise InputError(f"{name} is compiled into the env and its barrier. Pass it to gym.make_vec instead.")
        else:
            self._own.setdefault(name, {}).update(dict.fromkeys(rows, value))

    def call(self, name: str, rows: Sequence[int] | None, *args: Any, **options: object) -> list[Any]:
        if name == "get_wrapper_attr":
            return self.get(args[0], rows)
        if name == "has_wrapper_attr":
            return [self.has(args[0])] * len(self._rows(rows))
        if name == "set_wrapper_attr":
            self.set(args[0], args[1], rows)
            return [True] * len(self._rows(rows))
        method = getattr(self.core, name)
        if name not in ("f", "g", "h", "compute_reward"):
            self._require_all(name, self._rows(rows))
        return [method(*args, **options)] * len(self._rows(rows))

    def forget_ends(self, rows: Sequence[int]) -> None:
        """Prepare a reset of envs whose episodes ended in the last step, so that no later step restarts them."""

    def _require_all(self, name: str, rows: Sequence[int]) -> None:
        if len({*rows}) != self.core.num_envs:
            raise InputError(
                f"These envs share one {name}, so it cannot apply to some alone. Leave indices out, or make the "
                'envs with vectorization_mode="sync".'
            )


class _SyncSubEnvs(SubEnvs):
    separate = True

    @property
    def wrapper_types(self) -> list[type]:
        return list(dict.fromkeys(type(layer) for env in self.core.envs for layer in layers(env)))

    def has(self, name: str) -> bool:
        return all(self.call("has_wrapper_attr", None, name))

    def get(self, name: str, rows: Sequence[int] | None = None) -> list[Any]:
        return self.call("get_wrapper_attr", rows, name)

    def set(self, name: str, value: object, rows: Sequence[int] | None = None) -> None:
        self.call("set_wrapper_attr", rows, name, value)

    def call(self, name: str, rows: Sequence[int] | None, *args: object, **options: object) -> list[Any]:
        return [self.core.envs[row].get_wrapper_attr(name)(*args, **options) for row in self._rows(rows)]


@contextmanager
def before_restarts(core: Any, note: Callable[[int], None]) -> Iterator[None]:
    """Call `note(row)` as a sync vector env in SAME_STEP mode is about to restart an env whose episode has ended."""
    add = core._add_info

    def heard(batch: Info, info: Info, row: int) -> Any:
        if "final_info" in info:
            note(row)
        return add(batch, info, row)

    core._add_info = heard
    try:
        yield
    finally:
        del core._add_info


class _AsyncSubEnvs(_SyncSubEnvs):
    @cached_property
    def wrapper_types(self) -> list[type]:  # type: ignore[override]
        env = self.core.env_fns[0]()
        env.close()
        return [type(layer) for layer in layers(env)]

    def call(self, name: str, rows: Sequence[int] | None, *args: object, **options: object) -> list[Any]:
        # A worker dies of any exception, so it is asked first whether it has the name.
        wanted = args[0] if name == "get_wrapper_attr" else name
        if wanted not in (*_ROW_FOR_EACH, "has_wrapper_attr") and not all(self.call("has_wrapper_attr", rows, wanted)):
            raise AttributeError(f"The env has no attribute {wanted!r}.")
        return self.send(name, rows, *args, **options)

    def send(self, name: str, rows: Sequence[int] | None, *args: object, **options: object) -> list[Any]:
        """Call a method with no check. Each env must have it, and it must raise nothing."""
        if rows is None:
            return list(self.core.call(name, *args, **options))
        return self._command(rows, "_call", (name, args, options))

    def forget_ends(self, rows: Sequence[int]) -> None:
        # Without shared memory, a reset does not clear a worker's note that its next step is to be a restart.
        # So that step is taken now. It only resets the env, and never reads its action.
        if not self.core.shared_memory and autoreset_mode(self.core) == AutoresetMode.NEXT_STEP:
            self._command(rows, "step", None)

    def _command(self, rows: Sequence[int], command: str, data: object) -> list[Any]:
        """Send a command to some workers, and return their answers. Gymnasium's own methods go to all."""
        pipes = [self.core.parent_pipes[row] for row in rows]
        for pipe in pipes:
            pipe.send((command, data))
        answers = dict(zip(self._rows(rows), (pipe.recv() for pipe in pipes), strict=True))
        self.core._raise_if_errors([answers.get(row, (None, True))[1] for row in range(self.core.num_envs)])
        return [result for result, _ in answers.values()]


def episode_limit(env: gym.Env | VectorEnv) -> int | None:
    """Return the steps after which a `TimeLimit` is certain to have ended any episode of an env, or None."""
    name = "_max_episode_steps"
    if not isinstance(env, VectorEnv):
        limits = [getattr(layer, name) for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
        return min(limits, default=None)
    subs = sub_envs(env)
    if subs.separate:
        return max(subs.get(name)) if gym.wrappers.TimeLimit in subs.wrapper_types and subs.has(name) else None
    steps = getattr(env.unwrapped, "max_episode_steps", None)
    return steps if isinstance(steps, int) else None


def sub_envs(envs: VectorEnv) -> SubEnvs:
    """Return the way to the envs inside a vector env."""
    core = envs.unwrapped
    if isinstance(core, AsyncVectorEnv):
        return _AsyncSubEnvs(core)
    if hasattr(core, "envs"):
        return _SyncSubEnvs(core)
    return SubEnvs(core)
