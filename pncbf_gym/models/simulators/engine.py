"""The MjData that an env really steps, each frame of its steps, and how a step that went wrong shows."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path, follow, name_of
from pncbf_gym.errors import InputError
from pncbf_gym.simulation.layers import core_of
from pncbf_gym.simulation.snapshot import LEARN_INSTEAD, TURN
from pncbf_gym.simulation.snapshot.parts import attributes, walk

# All that a step reads: applied forces, mocap poses, active constraints and the solver's first guess too.
EVERYTHING = int(mujoco.mjtState.mjSTATE_INTEGRATION)
_STEP, _SECOND_HALF = mujoco.mj_step, mujoco.mj_step2


def alarms(data: Any) -> Array:
    """MuJoCo's counts of a full arena and of numbers that have blown up, after which it restarts the simulation.

    It writes a warning to MUJOCO_LOG.TXT only if the count was 0. So they are set to 1, and any other is a failure.
    """
    return np.asarray(data.warning.number[int(mujoco.mjtWarning.mjWARN_CONTACTFULL) :])


def state_of(data: Any) -> Array:
    """In MuJoCo's order of EVERYTHING."""
    state = np.empty(mujoco.mj_stateSize(data.model, EVERYTHING))
    mujoco.mj_getState(data.model, data, state, EVERYTHING)
    return state


def bodies(data: Any) -> tuple[Array, Array]:
    """The positions of the bodies, and the centres of mass of each with its children."""
    return data.xpos.reshape(-1), data.subtree_com.reshape(-1)


def resume(data: Any, state: Array) -> None:
    """From what `Engine.paused` gave."""
    (places, centres), size = bodies(data), data.xpos.size
    places[:], centres[:] = state[:size], state[size : 2 * size]
    mujoco.mj_setState(data.model, data, state[2 * size :], EVERYTHING)


def engine_of(env: Any, move: Callable[[], Any]) -> "Engine | None":
    """That of the MjData which runs on as the env moves. Any other is for scratch work, such as inverse kinematics."""
    found = {path: data for path, data in walk(attributes(core_of(env))) if isinstance(data, mujoco.MjData)}
    if len(found) > 1:
        before = {path: (data.time, data.qpos.copy()) for path, data in found.items()}
        move()
        ranks = {
            path: (found[path].time > time, path == ("data",), (found[path].qpos != qpos).any())
            for path, (time, qpos) in before.items()
        }
        found = {path: found[path] for path, rank in ranks.items() if rank == max(ranks.values())}
    if len(found) > 1:
        names = " and ".join(map(name_of, found))
        raise InputError(f"The env steps both {names}. Keep the one whose limits count as `data`, or: {LEARN_INSTEAD}.")
    return Engine(*found) if found else None


class Engine:
    """Works on any env that keeps its MjData at this `path`."""

    __slots__ = ("path",)

    def __init__(self, path: Path) -> None:
        self.path = path

    def data(self, env: Any) -> Any:
        return follow(core_of(env), self.path)

    def arm(self, env: Any) -> None:
        self.data(env).warning.number[:] = 1

    def has_failed(self, env: Any, error: Exception | None = None) -> bool:
        """Since it was armed. The `error` may be MuJoCo's own, or the env's answer to one."""
        return isinstance(error, mujoco.FatalError) or bool((alarms(self.data(env)) != 1).any())

    def paused(self, env: Any) -> Array:
        """All that a step of one of Gymnasium's envs reads. Some measure a speed from where the `bodies` last were."""
        return np.concatenate((*bodies(data := self.data(env)), state_of(data)))

    def is_pushed(self, env: Any) -> bool:
        return bool(np.count_nonzero((data := self.data(env)).qfrc_applied) or np.count_nonzero(data.xfrc_applied))

    def has_scenery(self, env: Any) -> bool:
        """Whether there is anything fixed to run into, other than a plane."""
        model = self.data(env).model
        fixed, solid = model.body_weldid[model.geom_bodyid] == 0, (model.geom_contype | model.geom_conaffinity) > 0
        return bool((fixed & solid & (model.geom_type != int(mujoco.mjtGeom.mjGEOM_PLANE))).any())

    def may_sleep(self, env: Any) -> bool:
        """Which bodies are asleep is no part of EVERYTHING."""
        return bool(self.data(env).model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)))

    def steppers(self, classes: list[type]) -> list[tuple[dict[str, Any], str]]:
        """Each namespace and name under which code of these classes can find one of MuJoCo's functions that step."""
        modules = {sys.modules.get(base.__module__) for kind in classes for base in kind.__mro__}
        methods = (method for kind in classes for base in kind.__mro__ for method in vars(base).values())
        spaces = [*(vars(module) for module in {mujoco, *modules} if module), *map(_globals_of, methods)]
        named = ((space, *item) for space in {id(space): space for space in spaces}.values() for item in space.items())
        return [(space, name) for space, name, value in named if value is _STEP or value is _SECOND_HALF]

    @contextmanager
    def each_frame(self, env: Any, steppers: list[Any], note: Callable[[], None]) -> Iterator[None]:
        """Call `note` after each frame of the env's physics. MuJoCo has no such callback, so its step is wrapped."""
        data = self.data(env)
        began, frames = data.time, 0

        def wrapped(function: Any) -> Callable[..., None]:
            def step(m: Any, d: Any, nstep: int = 1) -> None:
                nonlocal frames
                for _ in range(nstep):
                    function(m, d)
                    if d is data:
                        frames += 1
                        note()

            return step

        with TURN:
            places = [(space, name, space[name]) for space, name in steppers]
            for space, name, function in places:
                space[name] = wrapped(function)
            try:
                yield
            finally:
                for space, name, function in places:
                    space[name] = function
        if not frames and data.time - began > 1.5 * data.model.opt.timestep:
            raise InputError(
                f"{type(core_of(env)).__name__} steps MuJoCo through a reference of its own, so its limits cannot be "
                "checked between the frames of a step. Call mujoco.mj_step by that name."
            )


def _globals_of(function: Any) -> dict[str, Any]:
    return getattr(function, "__globals__", {})
