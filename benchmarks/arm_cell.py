"""KUKA's iiwa between a table and three obstacles: the scene, a real arm that differs from it, and its agents."""

import copy
import time
from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np

from pncbf_gym.arrays import Array

PERIOD = 0.02
FRAMES = 10
STEPS = 200
JOINTS = 7
MASS_ERROR = 0.15
NOISE = np.repeat([0.001, 0.02], JOINTS)  # The bounds, in rad and rad/s.
HAND = "attachment_site"
OBSTACLES = {
    "table": (mujoco.mjtGeom.mjGEOM_BOX, [0.35, 0.6, 0.02], [0.6, 0.0, 0.1]),
    "ball": (mujoco.mjtGeom.mjGEOM_SPHERE, [0.1, 0.0, 0.0], [0.4, 0.4, 0.55]),
    "post": (mujoco.mjtGeom.mjGEOM_CAPSULE, [0.04, 0.35, 0.0], [0.45, -0.4, 0.5]),
    "shelf": (mujoco.mjtGeom.mjGEOM_BOX, [0.15, 0.25, 0.02], [0.55, 0.0, 1.02]),
}
AGENTS = ("smooth", "ramming", "smooth", "bang-bang", "smooth", "creeping")
_SIGHT = 0.05  # In metres. Larger distances are not measured.

Guard = Callable[[Array, Array], Array]  # From a reading and the agent's joint targets to the command.


def scene(path: str) -> mujoco.MjModel:
    spec = mujoco.MjSpec.from_file(path)
    for name, (kind, size, place) in OBSTACLES.items():
        spec.worldbody.add_geom(name=name, type=kind, size=size, pos=place)
    return spec.compile()


class Judge:
    """Measures poses with MuJoCo's own collision detection, which the filter does not use."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = copy.copy(model)
        self._model.opt.enableflags |= int(mujoco.mjtEnableBit.mjENBL_OVERRIDE)
        self._model.opt.o_margin = _SIGHT
        self._data = mujoco.MjData(self._model)

    def _place(self, qpos: Array) -> None:
        self._data.qpos = qpos
        mujoco.mj_kinematics(self._model, self._data)

    def gaps(self, qpos: Array) -> tuple[float, float]:
        """Return the arm's distance from the obstacles, and from itself."""
        self._place(qpos)
        mujoco.mj_collision(self._model, self._data)
        contact = self._data.contact
        is_own = self._model.geom_bodyid[contact.geom].all(axis=1)
        return contact.dist[~is_own].min(initial=_SIGHT), contact.dist[is_own].min(initial=_SIGHT)

    def hand(self, qpos: Array) -> Array:
        self._place(qpos)
        return self._data.site(HAND).xpos.copy()


def targets_of(agent: str, model: mujoco.MjModel, rng: np.random.Generator) -> Array:
    """Return an agent's joint targets for one episode, (STEPS, JOINTS)."""
    judge = Judge(model)
    home = model.key_qpos[0]
    low, high = model.actuator_ctrlrange.T

    def pose_inside(part: int, spread: float) -> Array:
        """Return a pose that overlaps an obstacle if `part` is 0, and the arm itself if it is 1."""
        while True:
            pose = rng.uniform(np.maximum(home - spread, low), np.minimum(home + spread, high))
            if judge.gaps(pose)[part] < -0.02:
                return pose

    if agent == "smooth":  # It passes through four poses, whether they are free or not.
        poses = np.vstack([home, np.clip(home + rng.uniform(-0.8, 0.8, (4, JOINTS)), low, high)])
        shares = (1 - np.cos(np.linspace(0, np.pi, STEPS // 4)))[:, None] / 2
        return np.vstack([poses[i] + shares * (poses[i + 1] - poses[i]) for i in range(4)])
    if agent == "creeping":
        return np.linspace(home, pose_inside(0, 1.0), STEPS)
    targets: list[Array] = []
    while len(targets) < STEPS:
        if agent == "bang-bang":
            pose = np.where(rng.random(JOINTS) < 0.5, low, high)
        else:
            pose = pose_inside(1, np.inf) if rng.random() < 0.3 else pose_inside(0, 1.5)
        targets += [pose] * rng.choice([2, 5, 20, 50])
    return np.array(targets[:STEPS])


class Episode(NamedTuple):
    """Distances are in metres. `seconds` (STEPS, 2) is each call's time on the wall, and on the processor."""

    agent: str
    obstacle_gap: float
    own_gap: float
    tracking_error: float
    seconds: Array


def run(model: mujoco.MjModel, guard: Guard, seed: int, is_exact: bool = False) -> Episode:
    """Drive a real arm from its home. Unless it `is_exact`, its links differ, and it has noise and a step of delay."""
    rng = np.random.default_rng(seed)
    agent = AGENTS[seed % len(AGENTS)]
    targets = targets_of(agent, model, rng)
    real = copy.copy(model)
    data = mujoco.MjData(real)
    if not is_exact:
        factors = 1 + MASS_ERROR * rng.choice([-1.0, 1.0], real.nbody)
        real.body_mass *= factors
        real.body_inertia *= factors[:, None]
        mujoco.mj_setConst(real, data)
    mujoco.mj_resetDataKeyframe(real, data, 0)

    judge = Judge(model)
    in_flight = data.ctrl.copy()
    gaps = []
    errors = []
    seconds = []
    for target in targets:
        reading = np.concatenate([data.qpos, data.qvel])
        if not is_exact:
            reading += rng.uniform(-NOISE, NOISE)
        began = np.array([time.perf_counter(), time.process_time()])
        command = guard(reading, target)
        seconds.append(np.array([time.perf_counter(), time.process_time()]) - began)
        data.ctrl = command if is_exact else in_flight
        in_flight = command
        for _ in range(FRAMES):
            mujoco.mj_step(real, data)
            gaps.append(judge.gaps(data.qpos))
        errors.append(np.linalg.norm(judge.hand(data.qpos) - judge.hand(target)))
    obstacle_gap, own_gap = np.min(gaps, axis=0)
    return Episode(agent, obstacle_gap, own_gap, float(np.mean(errors)), np.array(seconds))
