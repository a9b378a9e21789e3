"""Reset again those envs of a vector env whose starts are outside the safe set."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from pncbf_gym.arrays import Array, Info
from pncbf_gym.envs.starts import merge_rows, reset_rows
from pncbf_gym.sub_envs import autoreset_mode, layers, sub_envs


class SafeStarts(VectorWrapper):
    """Resets each env again until its start is accepted, also where the env has restarted by itself.

    It must sit right on the unwrapped env, so that other wrappers never see a rejected start. In a `with` block it is
    slipped in under them, and the block is given the outermost env. Afterwards the user's wrappers are as they were.

    Args:
        outer: The vector env, with all the wrappers that are inside the filter.
        rejected: It is called with the observations, the mask of the envs that have just been reset, and the number of
            the attempt. It returns the mask of those that must be reset again.

    Attributes:
        restarted: The mask of the envs that began a new episode in the last step, or None if none did.
    """

    def __init__(self, outer: VectorEnv, rejected: Callable[[object, Array, int], Array]) -> None:
        super().__init__(outer.unwrapped)
        self._outer = outer
        self._rejected = rejected
        self._mode = autoreset_mode(outer)
        self._innermost = next(reversed(list(layers(outer))), None)
        self._ended = np.zeros(self.num_envs, bool)
        self.restarted: Array | None = None

    def __enter__(self) -> VectorEnv:
        if self._innermost is None:
            return self
        self._innermost.env = self
        return self._outer

    def __exit__(self, *error: object) -> None:
        if self._innermost is not None:
            self._innermost.env = self.env

    def idle(self) -> Array | None:
        """Return the mask of the envs whose next step will be a restart, or None if there are none."""
        if self._mode is AutoresetMode.NEXT_STEP and np.count_nonzero(self._ended):
            return self._ended
        return None

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        other_options = dict(options or {})
        mask = np.asarray(other_options.pop("reset_mask", np.ones(self.num_envs, bool)))
        were_ended = np.flatnonzero(self._ended & mask)
        if len(were_ended):
            self._ended = self._ended & ~mask
            sub_envs(self.env).forget_ends(were_ended.tolist())
        observations, info = reset_rows(self.env, seed, options)
        return self._redraw(mask, observations, info, other_options), info

    def step(self, actions: object) -> tuple[Any, Array, Array, Array, Info]:
        self.restarted = self.idle()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._ended = terminated | truncated
        if self._mode is AutoresetMode.SAME_STEP and np.count_nonzero(self._ended):
            self.restarted = self._ended
        if self.restarted is not None:
            observations = self._redraw(self.restarted, observations, info, {})
        return observations, rewards, terminated, truncated, info

    def _redraw(self, mask: Array, observations: object, info: Info, options: Info) -> object:
        """Reset the envs `mask` until their starts are accepted. Return the observations, and update `info` in place.

        A state that the caller has chosen in the `options` is judged, but never replaced.
        """
        for attempt in count(1):
            mask = self._rejected(observations, mask, attempt)
            if not mask.any() or options.get("state") is not None:
                break
            new_observations, new_info = self.env.reset(options=options | {"reset_mask": mask.copy()})
            observations = self._merged(observations, new_observations, mask)
            merge_rows(info, new_info, mask)
        return observations

    def _merged(self, old: object, new: Any, mask: Array) -> object:
        """Return the `new` observations for the envs `mask`, and the `old` ones for the others."""
        if isinstance(old, np.ndarray):
            return np.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)
        rows = list(iterate(self.observation_space, old))
        for row, observation in enumerate(iterate(self.observation_space, new)):
            if mask[row]:
                rows[row] = observation
        space = self.single_observation_space
        return concatenate(space, rows, create_empty_array(space, self.num_envs))  # type: ignore[arg-type]
