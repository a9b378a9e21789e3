"""A `Mirror` for each env of a vector env. Those of an async one live in its workers."""

import sys
from functools import partial
from itertools import count
from typing import Any

import cloudpickle
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from pncbf_gym.envs.sub_envs import sub_envs
from pncbf_gym.models.simulators.mirror import Layout, Mirror, StateSource

_DOOR = "_pncbf_gym_mirror"
_KEYS, _IN_WORKER = count(), dict[int, Mirror]()


def _serve(key: int, method: str, *arguments: Any) -> tuple[Any, Exception | None]:
    """In a worker, which would die of any exception. Gymnasium hands no function its env, so the caller's is taken."""
    try:
        if method != "install":
            return getattr(_IN_WORKER[key], method)(*arguments), None
        frame: Any = sys._getframe(1)
        while "env" not in frame.f_locals:
            frame = frame.f_back
        _IN_WORKER[key] = Mirror(frame.f_locals["env"], *cloudpickle.loads(arguments[0]))
        return None, None
    except Exception as error:
        return None, error


class Mirrors(list[Any]):
    def each(self, method: str, *arguments: Any) -> list[Any]:
        return [getattr(mirror, method)(*arguments) for mirror in self]


class _Remote:
    def __init__(self, ask: Any) -> None:
        self._ask = ask

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda *arguments: self._ask(method, *arguments)[0]


class _InWorkers(Mirrors):
    def __init__(self, envs: VectorEnv, layout: Layout, source: StateSource) -> None:
        super().__init__(_Remote(partial(self._ask, [row])) for row in range(envs.num_envs))
        self._subs, self._key = sub_envs(envs), next(_KEYS)
        self._subs.set(_DOOR, _serve)
        self.each("install", cloudpickle.dumps((layout, source)))

    def _ask(self, rows: list[int] | None, method: str, *arguments: Any) -> list[Any]:
        answers = self._subs.send(_DOOR, rows, self._key, method, *arguments)  # type: ignore[attr-defined]
        for _, error in answers:
            if error is not None:
                raise error
        return [answer for answer, _ in answers]

    def each(self, method: str, *arguments: Any) -> list[Any]:
        return self._ask(None, method, *arguments)


def mirrors_of(env: Any, layout: Layout, source: StateSource) -> Mirrors:
    if not isinstance(env, VectorEnv):
        return Mirrors([Mirror(env, layout, source)])
    if isinstance(env.unwrapped, AsyncVectorEnv):
        return _InWorkers(env, layout, source)
    return Mirrors(Mirror(each, layout, source) for each in env.unwrapped.envs)  # type: ignore[attr-defined]
