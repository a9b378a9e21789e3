"""The native vector env of a system."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array, Info
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.display import RENDER_MODES, Display
from pncbf_gym.envs.plant import Plant, observe
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.inputs import MOST_ENVS, as_actions, as_floats, as_shaped, require_count
from pncbf_gym.models.system import System


def with_masks(info: Info, mask: Array) -> Info:
    """Return `info` with the `_key` mask that Gymnasium expects beside each key."""
    return info | {"_" + key: mask.copy() for key in info}


class SystemVectorEnv(SystemEnvBase, VectorEnv):
    """`num_envs` copies of `SystemEnv`, stepped by one compiled loop. It supports every autoreset mode."""

    metadata: Info = {"render_modes": RENDER_MODES, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        system: System | str,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        terminate_on_violation: bool = True,
        **options: Any,
    ) -> None:
        self.num_envs = require_count("num_envs", num_envs, most=MOST_ENVS)
        self._plant = Plant(system, self.num_envs, **options)
        self.system = self._plant.system
        steps = self.system.episode_steps if max_episode_steps is None else max_episode_steps
        self.max_episode_steps = np.inf if steps == -1 else require_count("max_episode_steps", steps)
        if not isinstance(autoreset_mode, AutoresetMode):
            require_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.terminate_on_violation = terminate_on_violation
        self.render_mode = render_mode
        fps = max(1, round(1 / self.system.dt))
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode, "render_fps": fps}
        self.single_observation_space, self.single_action_space = self._plant.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._display = Display(self.system, render_mode)
        self._statuses: Iterable[str | None] = [None] * self.num_envs
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._everyone = np.ones(self.num_envs, dtype=bool)

    @property
    def state(self) -> Array:
        """A copy of the physical states, (num_envs, n_x). Assign a whole array to move the systems."""
        self._plant.require_reset()
        return self._plant.state.copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._plant.state = self._plant.measured = as_shaped(value, (self.num_envs, self.system.n_x), "state")

    @property
    def measured_state(self) -> Array:
        """The states with sensor noise, which is what a filter reads."""
        self._plant.require_reset()
        return self._plant.measured.copy()

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        states = self._plant.requested_states(options, ("state", "reset_mask"))
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask is {mask.dtype} {mask.shape}. Pass a bool array of shape ({self.num_envs},).")
        if not mask.all():
            self._plant.require_reset()
        if np.ndim(seed):  # One generator serves all envs, so a seed per env is folded into one.
            seed = self._folded(seed)
        super().reset(seed=None if seed is None else int(seed))
        self._restart(mask, states)
        self._statuses = [None] * self.num_envs
        h = self.system.h(self._plant.state)
        info = {"cost": (h.max(axis=1) > 0).astype(float), "constraint_values": h, "state": self.state}
        return observe(self.system, self._plant.measured), with_masks(info, mask)

    def _folded(self, seeds: Any) -> int | None:
        """Fold a seed for each env into one seed, or None if all are None."""
        if len(seeds) != self.num_envs:
            raise InputError(
                f"There are {len(seeds)} seeds. Pass one number, or one for each of the {self.num_envs} envs."
            )
        if all(seed is None for seed in seeds):
            return None
        fresh = [int(self.np_random.integers(2**32)) if seed is None else seed for seed in seeds]
        return int(np.random.SeedSequence(fresh).generate_state(1)[0])

    def _restart(self, mask: Array, states: Array | None = None) -> tuple[Array, Array]:
        """Begin new episodes in the envs `mask`, and return their observations and h."""
        self._steps[mask] = 0
        self._ended = self._ended & ~mask
        return self._plant.reset(self.np_random, mask, states)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, Info]:
        self._plant.require_reset()
        waiting = self._ended if np.count_nonzero(self._ended) else None
        if waiting is not None and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"Env {waiting.argmax()} has ended and autoreset is disabled. "
                'Call reset(options={"reset_mask": ended}) first.'
            )
        u = checked_actions(actions, self.system, self.num_envs, waiting)
        observations, h, scores = self._plant.step(self.np_random, u)
        rewards = scores[:, 0].copy()
        costs = scores[:, 1].copy()
        self._steps += 1
        if waiting is not None:
            rows = np.flatnonzero(waiting)  # Indices are several times faster than a mask on whole rows.
            observations[rows], h[rows] = self._restart(waiting)
            rewards[rows] = costs[rows] = 0.0
        terminated = (costs > 0) & bool(self.terminate_on_violation)
        truncated = self._steps >= self.max_episode_steps
        ended = self._ended = terminated | truncated
        final: Info = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and np.count_nonzero(ended):
            last = {"cost": costs.copy(), "constraint_values": h.copy(), "state": self.state}
            final_observations = np.full(self.num_envs, None, dtype=object)
            for index in np.flatnonzero(ended):
                final_observations[index] = observations[index].copy()
            final = with_masks({"final_obs": final_observations, "final_info": with_masks(last, ended)}, ended)
            observations[ended], h[ended] = self._restart(ended)
            costs[ended] = 0.0
        if self.render_mode == "human":
            self.render()
        info = with_masks({"cost": costs, "constraint_values": h, "state": self.state}, self._everyone)
        return observations, rewards, terminated, truncated, info | final

    def show_filter_status(self, statuses: Iterable[str | None]) -> None:
        """Tell the renderer what a filter did with each of the coming step's actions."""
        self._statuses = statuses

    def render(self) -> Any:
        """Return a frame for each env in "rgb_array" mode. The window of "human" mode shows the first env."""
        frames = []
        for state, status in zip(self.state, self._statuses, strict=True):
            self._display.status = status
            frames.append(self._display.render(state))
            if self.render_mode != "rgb_array":
                return None
        return tuple(frames)

    def close_extras(self, **kwargs: Any) -> None:
        self._display.close()


def checked_actions(actions: ArrayLike, system: System, count: int, ignored: Array | None) -> Array:
    """Return finite actions (count, n_u). The `ignored` rows, whose envs are about to restart, may hold anything."""
    if ignored is not None:
        actions = as_floats(actions, "action")
        if actions.shape[:1] == (count,):
            has_last_axis = actions.shape[1:] == (system.n_u,)
            actions[ignored] = system.control_low if has_last_axis else system.control_low[0]
    return as_actions(actions, (count, system.n_u))
