"""A point robot that drives from goal to goal among hazards, after Safety-Gymnasium's PointGoal1 (Ji et al., 2023)."""

import math
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv
from gymnasium.spaces import Box
from gymnasium.utils import EzPickle

from pncbf_gym.arrays import Array, Info
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.obstacles import MOST_OBSTACLES

_HAZARD = '<body mocap="true"><geom type="cylinder" size="{} 0.01" rgba="0.15 0.25 0.85 0.6"/></body>'
_HAZARDS = 8
# Lengths are in metres.
_EXTENT = 1.5
_GOAL_RADIUS = 0.3
# Two centres are placed at least the sum of their keep-outs apart.
_ROBOT_OUT = 0.4
_GOAL_OUT = 0.305
_HAZARD_OUT = 0.18
_VASE_OUT = 0.15
_BINS = 16  # Each lidar has this many bins.
_RANGE = 3.0  # A lidar sees this far, in metres.
_SPOTS = 512  # A layout is picked from this many random spots.
_LAYOUTS = 100  # This many layouts are tried.


def lidar(seen: Array) -> Array:
    """Return the lidar's bins for objects at these places, which are complex numbers in the robot's own axes."""
    reading = np.maximum(1 - abs(seen) / _RANGE, 0)
    through, own = np.modf(np.angle(seen) / math.tau % 1 * _BINS)
    bins = np.zeros(_BINS)
    places = np.concatenate([own, own + 1, own - 1]).astype(int) % _BINS
    np.maximum.at(bins, places, np.concatenate([reading, through * reading, (1 - through) * reading]))
    return bins


class PointGoalEnv(MujocoEnv, EzPickle):
    """`info["cost"]` is 1 while the robot's centre is within a hazard. docs/tasks.md describes the rest.

    Args:
        hazards: How many there are.
        extent: Everything is placed within this many metres of each axis. If omitted, the field grows with the hazards.
        options: The rendering options of Gymnasium's MuJoCo envs.

    Attributes:
        hazards: Their centres, (hazards, 2).
    """

    metadata = {"render_modes": ["human", "rgb_array", "depth_array", "rgbd_tuple"], "render_fps": 50}  # noqa: RUF012
    hazard_radius = 0.2
    has_cold_steps = True  # No step starts its solver from the answer of the last step.

    def __init__(self, hazards: int = _HAZARDS, extent: float | None = None, **options: Any) -> None:
        EzPickle.__init__(self, hazards, extent, **options)
        self._count = require_count("hazards", hazards, most=MOST_OBSTACLES)
        usual = _EXTENT * math.sqrt(max(self._count / _HAZARDS, 1))
        self._extent = require_number("extent", usual if extent is None else extent, positive=True)
        camera = {"distance": 3.3 * self._extent, "elevation": -65.0, "azimuth": 90.0, "lookat": np.zeros(3)}
        options.setdefault("default_camera_config", camera)
        space = Box(-np.inf, np.inf, (12 + 3 * _BINS,), np.float64)
        path = str(Path(__file__).with_suffix(".xml"))
        MujocoEnv.__init__(self, path, 10, space, **options)
        self._spots = np.zeros((_SPOTS, 2))

    def _initialize_simulation(self) -> tuple[mujoco.MjModel, mujoco.MjData]:
        text = Path(self.fullpath).read_text(encoding="utf-8")
        model = mujoco.MjModel.from_xml_string(
            text.replace("<!-- hazards -->", _HAZARD.format(self.hazard_radius) * self._count)
        )
        model.vis.global_.offwidth = self.width
        model.vis.global_.offheight = self.height
        return model, mujoco.MjData(model)

    @property
    def hazards(self) -> Array:
        return np.asarray(self.data.mocap_pos[1:, :2])

    @property
    def goal(self) -> Array:
        return np.asarray(self.data.mocap_pos[0, :2])

    def _room(self, centres: Array, keep_outs: list[float] | float) -> Array:
        """Return, for each spot, the largest keep-out that would fit there."""
        return np.asarray((np.linalg.norm(self._spots[:, None] - centres, axis=2) - keep_outs).min(axis=1))

    def _layout(self, keep_outs: list[float]) -> Array:
        """Return a random centre for each object, given their keep-outs."""
        for _ in range(_LAYOUTS):
            self._spots = self.np_random.uniform(-self._extent, self._extent, (_SPOTS + 8 * self._count, 2))
            room = np.full(len(self._spots), np.inf)
            centres = list[Array]()
            for keep_out in keep_outs:
                if room.max() >= keep_out:
                    centres.append(self._spots[(room >= keep_out).argmax()])
                    room = np.minimum(room, self._room(centres[-1][None], keep_out))
            if len(centres) == len(keep_outs):
                return np.array(centres)
        raise InputError(f"{self._count} hazards do not fit within ±{self._extent:g} m. Raise extent, or use fewer.")

    def reset_model(self) -> Array:
        robot, goal, vase, *hazards = self._layout([_ROBOT_OUT, _GOAL_OUT, _VASE_OUT, *[_HAZARD_OUT] * self._count])
        turns = self.np_random.uniform(-math.pi, math.pi, 2)
        self.data.mocap_pos[:, :2] = goal, *hazards
        self.set_state(np.array([*robot, turns[0], *vase, turns[1]]), np.zeros(6))
        # Later goals are drawn now, so that a step needs no chance.
        self._spots = self.np_random.uniform(-self._extent, self._extent, (_SPOTS, 2))
        return self._observe()

    def _move_goal(self) -> None:
        others = np.vstack([self.data.qpos.reshape(2, 3)[:, :2], self.hazards])
        chosen = np.minimum(
            self._room(others, [_ROBOT_OUT, _VASE_OUT, *[_HAZARD_OUT] * self._count]), _GOAL_OUT
        ).argmax()
        self.goal[:] = self._spots[chosen]
        self._spots = np.roll(self._spots, -1 - chosen, axis=0)

    def _observe(self) -> Array:
        mujoco.mj_forward(self.model, self.data)
        east, north, heading, *vase, _ = self.data.qpos
        places = np.vstack([self.data.mocap_pos[:, :2], vase]) @ [1, 1j]
        seen = (places - complex(east, north)) * np.exp(-1j * heading)
        return np.concatenate([self.data.sensordata, lidar(seen[:1]), lidar(seen[1:-1]), lidar(seen[-1:])])

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, Info]:
        before = math.dist(self.data.qpos[:2], self.goal)
        self.data.qacc_warmstart = 0.0  # The solver's first guess is no part of the state, and can move the light vase.
        self.do_simulation(action, self.frame_skip)
        distance = math.dist(self.data.qpos[:2], self.goal)
        reached = distance <= _GOAL_RADIUS
        if reached:
            self._move_goal()
        cost = np.hypot(*(self.hazards - self.data.qpos[:2]).T).min() < self.hazard_radius
        observation = self._observe()
        if self.render_mode == "human":
            self.render()
        return observation, before - distance + reached, False, False, {"cost": float(cost), "goal_met": reached}
