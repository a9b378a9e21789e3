"""Meta-World's tasks under its own scripted experts, with a ball in the arm's way. `arms.py` measures on these."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np

from pncbf_gym import limits
from pncbf_gym.arrays import Array

ARM, RADIUS, MARGIN = "right_l0", 0.04, 0.0
_DEPTHS = 0.015, 0.04  # In metres: how far the ball reaches into the volume that the arm sweeps.
_CLEAR = 0.02  # And how far it is from the poses that the task cannot do without.
_STEPS, _TRIES = 500, 1000
_MOST_SEEDS = 500
_STUCK, _STUCK_STEPS = 0.002, 25
Agent = Callable[[Array], Array]


def make(task: str, seed: int, **options: Any) -> gym.Env[Any, Any]:
    """An env whose every reset gives the same one of the task's goals."""
    import metaworld  # noqa: F401

    warnings.filterwarnings("ignore", module="gymnasium|metaworld")
    env = gym.make("Meta-World/MT1", env_name=task, seed=seed, **options)
    env.reset(seed=seed)
    env.get_wrapper_attr("toggle_sample_tasks_on_reset")(False)
    return env


def expert(task: str) -> Agent:
    from metaworld.policies import ENV_POLICY_MAP

    policy = ENV_POLICY_MAP[task]()
    return lambda observation: np.clip(policy.get_action(observation.copy()), -1, 1)


class Ruler:
    """The distance from the arm to a ball, in the env's own XML with the ball added. It does without `limits`."""

    def __init__(self, env: Any) -> None:
        spec = mujoco.MjSpec.from_file(env.unwrapped.model_name)
        spec.worldbody.add_body().add_geom(type=mujoco.mjtGeom.mjGEOM_SPHERE, size=[RADIUS, 0, 0])
        self._model = model = spec.compile()
        self._data, self._real, arm = mujoco.MjData(model), env.unwrapped.data, {model.body(ARM).id}
        mujoco.mj_kinematics(model, self._data)
        for body in range(model.nbody):
            arm |= {body} if model.body_parentid[body] in arm else set()
        solid = (model.geom_contype | model.geom_conaffinity) > 0
        counts = solid | ~np.isin(model.geom_bodyid, model.geom_bodyid[solid])  # Drawn geoms stand in for solid ones.
        self._geoms = np.flatnonzero(counts & np.isin(model.geom_bodyid, list(arm)))

    def pose(self) -> tuple[Array, Array]:
        return self._real.geom_xpos.copy(), self._real.geom_xmat.copy()

    def __call__(self, pose: tuple[Array, Array], centre: Array) -> float:
        model, data = self._model, self._data
        data.geom_xpos[:-1], data.geom_xmat[:-1] = pose
        data.geom_xpos[-1] = centre
        near = self._geoms[np.linalg.norm(pose[0][self._geoms] - centre, axis=1) < model.geom_rbound[self._geoms] + 0.1]
        return min((mujoco.mj_geomDistance(model, data, geom, model.ngeom - 1, 1, None) for geom in near), default=1.0)


class Scene(NamedTuple):
    task: str
    seed: int
    centre: Array

    @property
    def h(self) -> limits.Clearance:
        return limits.Clearance(ARM, limits.Sphere(self.centre, RADIUS), MARGIN, name="ball")


def _ball_for(task: str, seed: int) -> Array | None:
    """A place that the expert's arm passes through. It is clear of the start, the end, and all work on the table."""
    env, agent, rng = make(task, seed), expert(task), np.random.default_rng(seed)
    ruler, observation = Ruler(env), env.reset(seed=seed)[0]
    poses, hands, things = [ruler.pose()], [observation[:3]], [observation[4:7]]
    for _ in range(_STEPS):
        observation, *_, info = env.step(agent(observation))
        poses, hands, things = [*poses, ruler.pose()], [*hands, observation[:3]], [*things, observation[4:7]]
        if info["success"]:
            break
    else:
        return None
    shifts = np.array(things) - things[min(10, len(things) - 1)]  # By then they have settled.
    untouched = np.logical_and.accumulate((np.linalg.norm(shifts, axis=1) < 2e-3) | (np.arange(len(shifts)) < 10))
    free = np.flatnonzero(untouched | (shifts[:, 2] > 0.02))
    needed = [poses[step] for step in sorted({0, len(poses) - 1, *set(range(len(poses))).difference(free)})]
    for _ in range(_TRIES):
        centre = hands[rng.choice(free)] + rng.uniform([-0.12, -0.12, -0.06], [0.12, 0.12, 0.12])
        is_clear = all(ruler(pose, centre) > _CLEAR for pose in needed)
        if is_clear and _DEPTHS[0] < -min(ruler(poses[step], centre) for step in free) < _DEPTHS[1]:
            return np.asarray(centre)
    return None


def scenes(task: str, first_seed: int) -> Iterator[Scene]:
    """One for each seed that has room for such a ball."""
    for seed in range(first_seed, first_seed + _MOST_SEEDS):
        if (centre := _ball_for(task, seed)) is not None:
            yield Scene(task, seed, centre)
    raise ValueError(f"Too few of {_MOST_SEEDS} layouts of {task} have room for a ball. Choose another task.")


class Episode(NamedTuple):
    """`nearest` is the least distance to the ball, `seconds` the time of all steps, and `commands` what was sent."""

    done: bool
    nearest: float
    steps: int
    changed: int
    seconds: float
    commands: Array


def run(env: Any, scene: Scene, agent: Agent, steps: int = _STEPS, until_done: bool = True) -> Episode:
    """With `until_done` it ends at a success, or once the hand has been stuck for a while."""
    ruler, observation, distances, changed, seconds = Ruler(env), env.reset(seed=scene.seed)[0], [], 0, 0.0
    hands = deque[Array](maxlen=_STUCK_STEPS)
    commands = []
    for _ in range(steps):
        action, began = agent(observation), time.process_time()
        observation, *_, info = env.step(action)
        seconds, changed = seconds + time.process_time() - began, changed + info.get("intervened", 0)
        commands.append(info.get("executed_action", action)[:3])  # The last control is the gripper's.
        distances.append(ruler(ruler.pose(), scene.centre))
        hands.append(observation[:3])
        if until_done and (info["success"] or (len(hands) == _STUCK_STEPS and np.ptp(hands, axis=0).max() < _STUCK)):
            break
    return Episode(bool(info["success"]), min(distances), len(distances), changed, seconds, np.array(commands))
