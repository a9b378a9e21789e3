"""Draw again, on a vector env, the starts that are outside the safe set."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from pncbf_gym.arrays import Array
from pncbf_gym.envs.starts import merge_rows, reset_rows
from pncbf_gym.sub_envs import layers, sub_envs


class SafeStarts(VectorWrapper):
    """Sits right on the unwrapped env, under any other wrappers, so that those never see a rejected start.

    `rejected(observations, mask, attempts)` returns which of the envs `mask` must start again. `restarted(ended)`
    returns which have restarted in a step in which the envs `ended` ended, or None.
    """

    def __init__(
        self, outer: VectorEnv, rejected: Callable[..., Array], restarted: Callable[[Array], Array | None]
    ) -> None:
        super().__init__(outer.unwrapped)
        self._outer, self._rejected, self._restarted = outer, rejected, restarted
        self._ended = np.zeros(self.num_envs, bool)
        self._innermost = next(reversed(list(layers(outer))), None)

    @contextmanager
    def in_place(self) -> Iterator[VectorEnv]:
        """The outer env with this wrapper at its bottom. The user's own wrappers are left as they were."""
        if self._innermost is None:
            yield self
            return
        self._innermost.env = self
        try:
            yield self._outer
        finally:
            self._innermost.env = self.env

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        others = dict(options or {})
        mask = np.asarray(others.pop("reset_mask", np.ones(self.num_envs, bool)))
        if (stale := np.flatnonzero(self._ended & mask)).size:
            self._ended = self._ended & ~mask
            sub_envs(self.env).forget_ends(stale.tolist())
        observations, info = reset_rows(self.env, seed, options)
        return self._redraw(mask, observations, info, others), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._ended = terminated | truncated
        if (mask := self._restarted(self._ended)) is not None:
            observations = self._redraw(mask, observations, info, {})
        return observations, rewards, terminated, truncated, info

    def _redraw(self, mask: Array, observations: Any, info: dict[str, Any], options: dict[str, Any]) -> Any:
        attempts = 1
        while (mask := self._rejected(observations, mask, attempts)).any() and options.get("state") is None:
            fresh, update = self.env.reset(options=options | {"reset_mask": mask.copy()})
            observations, attempts = self._merged(observations, fresh, mask), attempts + 1
            merge_rows(info, update, mask)
        return observations

    def _merged(self, old: Any, new: Any, mask: Array) -> Any:
        if isinstance(old, np.ndarray):
            return np.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)
        rows = zip(mask, iterate(self.observation_space, old), iterate(self.observation_space, new), strict=True)
        space = self.single_observation_space
        out: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, [b if m else a for m, a, b in rows], out)
