"""The Gymnasium env of a system."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array, Info
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.display import RENDER_MODES, Display
from pncbf_gym.envs.plant import Plant
from pncbf_gym.inputs import as_shaped
from pncbf_gym.models.system import System

_ONLY_ROW = np.ones(1, dtype=bool)


class SystemEnv(SystemEnvBase, gym.Env[Array, Array]):
    """Any `System` as an env.

    Actions: the controls, held for one step. They are clipped to the limits.
    Observations: the system's features, within ±10.
    Reward: `reward(next state, action)`.
    Start: drawn by the system, or `options={"state": x}`.
    End: a violation terminates the episode, unless `terminate_on_violation` is off.
    Info: `cost` (1.0 on a violation), `constraint_values` and `state`.

    `options` are `reward`, `disturbance`, `sensor_noise`, `action_delay` and a built-in system's constants.
    """

    metadata: Info = {"render_modes": RENDER_MODES, "render_fps": 30}  # noqa: RUF012
    _plant_class: type[Plant] = Plant

    def __init__(
        self,
        system: System | str,
        render_mode: str | None = None,
        terminate_on_violation: bool = True,
        **options: Any,
    ) -> None:
        self._plant = self._plant_class(system, 1, **options)
        self.system = self._plant.system
        self.observation_space, self.action_space = self._plant.spaces()
        self.terminate_on_violation = terminate_on_violation
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": max(1, round(1 / self.system.dt))}
        self._display = Display(self.system, render_mode)

    @property
    def state(self) -> Array:
        """A copy of the physical state, (n_x,). Assign a whole state to move the system."""
        self._plant.require_reset()
        return self._plant.state[0].copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._plant.state = self._plant.measured = as_shaped(value, (self.system.n_x,), "state")[None]

    @property
    def measured_state(self) -> Array:
        """The state with sensor noise, which is what a filter reads."""
        self._plant.require_reset()
        return self._plant.measured[0].copy()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        states = self._plant.requested_states(options, ("state",))
        super().reset(seed=seed)
        observations, h = self._plant.reset(self.np_random, _ONLY_ROW, states)
        self.system.model.functions.warn_of_changes()
        self._display.status = None
        if self.render_mode == "human":
            self.render()
        return observations[0], {"cost": float(h.max() > 0), "constraint_values": h[0], "state": self.state}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        plant = self._plant
        plant.require_reset()
        observations, h, scores = plant.step(self.np_random, as_shaped(action, (self.system.n_u,), "action")[None])
        reward, cost = scores.tolist()[0]
        if self.render_mode == "human":
            self.render()
        info = {"cost": cost, "constraint_values": h[0], "state": plant.state[0].copy()}
        return observations[0], reward, bool(cost and self.terminate_on_violation), False, info

    def show_filter_status(self, status: str) -> None:
        """Tell the renderer what a filter did with the coming step's action."""
        self._display.status = status

    def render(self) -> Any:
        return self._display.render(self.state)

    def close(self) -> None:
        self._display.close()
