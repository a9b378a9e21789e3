"""A `LiveEnv` for each env of a vector env. Those of an async one live in its workers."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import count
from typing import Any

import cloudpickle
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.env_copy import EnvCopy
from pncbf_gym.simulation.layers import Env
from pncbf_gym.simulation.live_env import LiveEnv, Setup
from pncbf_gym.simulation.simulator import NO_SEED, Simulator
from pncbf_gym.simulation.snapshot import contextmanager
from pncbf_gym.sub_envs import sub_envs

_DOOR = "_pncbf_gym_door"  # The attribute of each env through which its worker is reached.
_KEYS = count()


class _Served(LiveEnv):
    """A live env in a worker, with the calls through which its simulators are used from another process."""

    def open(self, name: str) -> None:
        self.close()
        self._open = getattr(self, name)()
        self._contexts = ExitStack()
        self._contexts.enter_context(self._open.start())

    def use(self, method: str, *arguments: object) -> Any:
        return getattr(self._open, method)(*arguments)

    def check_time(self) -> None:
        self._checking = ExitStack()
        self._contexts.push(self._checking)
        self._checking.enter_context(self._open.checking_time())

    def has_kept_time(self) -> bool:
        self._checking.close()
        return self._open.keeps_time  # type: ignore[no-any-return]

    def close(self) -> None:
        if "_contexts" in vars(self):
            self._contexts.close()


_SERVED: dict[int, _Served] = {}


def _serve(key: int, method: str, *arguments: object) -> tuple[Any, Exception | None]:
    """Answer a call in a worker. A worker would die of any exception, so that is returned."""
    try:
        if method != "install":
            return getattr(_SERVED[key], method)(*arguments), None
        # Gymnasium hands no function its env, so the env is taken from the caller's frame.
        frame: Any = sys._getframe(1)
        while "env" not in frame.f_locals:
            frame = frame.f_back
        _SERVED[key] = _Served(frame.f_locals["env"], cloudpickle.loads(arguments[0]))
        return None, None
    except Exception as error:
        return None, error


class _RemoteCopy(Simulator):
    """Stands for the simulator that the method `name` of a live env in a worker returns."""

    method = EnvCopy.method
    keeps_time = False

    def __init__(self, ask: Callable[..., Any], name: str, is_light: bool) -> None:
        self.is_light = is_light
        self._ask = ask
        self._name = name

    @contextmanager
    def start(self) -> Iterator[None]:
        try:
            self._ask("open", self._name)
            yield
        finally:
            self._ask("close")

    @contextmanager
    def checking_time(self) -> Iterator[None]:
        self._ask("check_time")
        yield
        self.keeps_time = self._ask("has_kept_time")

    def step(self, x: Array | None, u: Array, seed: int = NO_SEED) -> Array:
        return self._ask("use", "step", x, u, seed)  # type: ignore[no-any-return]

    def observed(self) -> tuple[Any, bool]:
        return self._ask("use", "observed")  # type: ignore[no-any-return]


class _Remote:
    """Stands for a live env in a worker."""

    def __init__(self, ask: Callable[..., list[Any]], is_light: bool) -> None:
        self._is_light = is_light
        self._ask = ask

    def _call(self, method: str, *arguments: object) -> Any:
        return self._ask(method, *arguments)[0]

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        if method in ("simulator", "forecast"):
            return partial(_RemoteCopy, self._call, method, self._is_light)
        return partial(self._call, method)


class LiveEnvs(list[LiveEnv]):
    """The live envs behind one filter, in the order of the vector env."""

    def each(self, method: str, *arguments: object) -> list[Any]:
        """Call a method of them all, and return the results."""
        return [getattr(live, method)(*arguments) for live in self]


class _InWorkers(LiveEnvs):
    def __init__(self, envs: VectorEnv, setup: Setup) -> None:
        super().__init__(_Remote(partial(self._ask, [row]), setup.layout.is_light) for row in range(envs.num_envs))  # type: ignore[misc]
        self._subs = sub_envs(envs)
        self._key = next(_KEYS)
        self._subs.set(_DOOR, _serve)
        self.each("install", cloudpickle.dumps(setup))

    def _ask(self, rows: list[int] | None, method: str, *arguments: object) -> list[Any]:
        answers = self._subs.send(_DOOR, rows, self._key, method, *arguments)  # type: ignore[attr-defined]
        for _, error in answers:
            if error is not None:
                raise error
        return [answer for answer, _ in answers]

    def each(self, method: str, *arguments: object) -> list[Any]:
        return self._ask(None, method, *arguments)


def live_envs_of(env: Env | VectorEnv, setup: Setup) -> LiveEnvs:
    """Return the live envs of an env, or of a sync or async vector env."""
    if not isinstance(env, VectorEnv):
        return LiveEnvs([LiveEnv(env, setup)])
    if isinstance(env.unwrapped, AsyncVectorEnv):
        return _InWorkers(env, setup)
    return LiveEnvs(LiveEnv(each, setup) for each in env.unwrapped.envs)  # type: ignore[attr-defined]
