"""A robot that its user declares to be a MuJoCo model, with a given map from its actions to the model's controls."""

import copy
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from pncbf_gym.actions import Actions, actions_of
from pncbf_gym.arrays import Array, Info
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing.opaque import OpaqueFunction
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_floats, as_shaped, require_count
from pncbf_gym.models.aliases import Arguments, PairFunction
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.simulated.from_env import simulator_arguments
from pncbf_gym.models.simulated.model import ModelKind, SimulatedModel
from pncbf_gym.models.simulated.stepping import on_engine
from pncbf_gym.models.simulated.subject import Surveyed
from pncbf_gym.readers.inside import NEVER_INSIDE, refuse_wrappers
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.readers.simulated import DeclaredReader
from pncbf_gym.simulation.engine import Stepping
from pncbf_gym.simulation.layers import action_space_of, one_env
from pncbf_gym.simulation.live_env import Setup
from pncbf_gym.simulation.physics import find_data
from pncbf_gym.simulation.plain_envs import Check, always
from pncbf_gym.simulation.states import PHYSICS, StateAccess

_MOST_FRAMES = 100_000


class DeclaredEnv(gym.Env[Array, Array]):
    """The env that does just what was declared. Its observation is (qpos, qvel, act), and each step earns 1."""

    def __init__(
        self, model: mujoco.MjModel, frames: int, control: PairFunction | None, space: gym.Space, start: int | Array
    ) -> None:
        self.model = model
        self.data = mujoco.MjData(model)
        self.frames = frames
        self.control = control
        self.start = start
        self.dt = float(frames * model.opt.timestep)
        self.action_space = space
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (model.nq + model.nv + model.na,), np.float64)

    def _state(self) -> Array:
        return np.concatenate((self.data.qpos, self.data.qvel, self.data.act))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        model = self.model
        data = self.data
        if isinstance(self.start, int):
            mujoco.mj_resetDataKeyframe(model, data, self.start)
        else:
            mujoco.mj_resetData(model, data)
            data.qpos, data.qvel, data.act = np.split(self.start, [model.nq, model.nq + model.nv])
        mujoco.mj_forward(model, data)
        return self._state(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        u = np.array(action, float).ravel()
        for _ in range(self.frames):
            self.data.ctrl = u if self.control is None else np.ravel(self.control(self._state(), u.copy()))
            mujoco.mj_step(self.model, self.data)
        return self._state(), 1.0, False, False, {}


class DeclaredModel(SimulatedModel):
    """The model of a declared robot. MuJoCo alone takes every step, from a bare state as from a real env."""

    def __init__(
        self,
        functions: FunctionTable,
        actions: Actions,
        dt: float,
        subject: Surveyed,
        frames: int,
        control: PairFunction | None,
    ) -> None:
        super().__init__(functions, actions, dt, subject)
        self._frames = frames
        self._control = control
        if control is not None:
            x, u = functions.examples
            examples = (np.ascontiguousarray(x[:, : self.own_size]), u)
            scales = (functions.scales[0][: self.own_size], functions.scales[1])
            functions.parts = (FunctionTable(functions.system, {"control": control}, examples, scales, paired=True),)

    def _same_kind(self) -> ModelKind:
        return partial(DeclaredModel, frames=self._frames, control=self._control)

    @cached_property
    def _stepping(self) -> Stepping:
        if self._control is None:
            return Stepping(self._frames)
        return Stepping(self._frames, self.functions.parts[0]["control"].program)

    @cached_property
    def _on_engine(self) -> OpaqueFunction:
        return OpaqueFunction(on_engine(self.template, self._stepping), np.concatenate(self.functions.scales), self.n_x)

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._on_engine([*x, *u])

    @cached_property
    def _check(self) -> Check:
        return partial(always, None)

    def _advice(self) -> list[str]:
        return []

    def _reader_of_copies(self, env: Envs, setup: Setup) -> Reader:
        refuse_wrappers(env, NEVER_INSIDE)
        single = one_env(env)
        path = find_data(single, move=lambda: None)
        if path is None or setup.source is not None:
            return self._reader_of_states(env, setup._replace(source=setup.source or "state"))
        access = StateAccess(single, path, PHYSICS)
        dtype = np.dtype(action_space_of(single).dtype).type
        layout = replace(setup.layout, data_path=path, access=access, dtype=dtype)
        found = _sizes(layout.data(single).model)
        declared = _sizes(self.mujoco_model)
        if found != declared:
            raise InputError(
                f"The env's model has {found}, and that of {self.functions.system} has {declared}",
                "Declare the env's own model, or pass read_state= to give the declared model's qpos and qvel.",
            )
        setup = setup._replace(layout=layout)
        return DeclaredReader(env, setup, self._means(setup), self.limits, self._advice)


def _sizes(model: mujoco.MjModel) -> str:
    return f"nq={model.nq}, nv={model.nv}, na={model.na}, nu={model.nu}"


def _private_model(model: Any) -> mujoco.MjModel:
    """Return an MjModel that nobody else holds, given a model, a spec or a path."""
    if isinstance(model, mujoco.MjModel):
        return copy.copy(model)
    if not isinstance(model, mujoco.MjSpec | str | os.PathLike):
        raise InputError(f"The model is a {type(model).__name__}", "Pass an MjModel, an MjSpec or the path of a model.")
    try:
        if isinstance(model, mujoco.MjSpec):
            return model.copy().compile()
        path = os.path.expanduser(model)
        if path.endswith(".mjb"):
            return mujoco.MjModel.from_binary_path(path)
        return mujoco.MjModel.from_xml_path(path)
    except ValueError as error:
        remedy = "Pass the path of a model that MuJoCo loads. For XML text, pass mujoco.MjModel.from_xml_string(text)."
        raise InputError(f"MuJoCo cannot load the model: {str(error).strip()[:400]}", remedy) from None


def _action_space(model: mujoco.MjModel, control: PairFunction | None, given: object) -> gym.Space:
    """Return the `given` action space once it is checked, or with None the actuators' own ranges."""
    if not model.nu:
        raise InputError("The model has no actuator", "Add one for each control.")
    if given is None and control is not None:
        raise InputError("control maps actions of an unknown range", "Pass action_space=gym.spaces.Box(low, high) too.")
    if given is None:
        unlimited = [model.actuator(j).name or str(j) for j in np.flatnonzero(model.actuator_ctrllimited == 0)]
        if unlimited:
            raise InputError(
                f"These actuators have no ctrlrange: {', '.join(unlimited)}",
                "Pass the range that the agent may use, as action_space=gym.spaces.Box(low, high).",
            )
        return gym.spaces.Box(*model.actuator_ctrlrange.T.astype(np.float32))
    if not isinstance(given, gym.Space):
        raise InputError(f"action_space is {given!r}", "Pass a Gymnasium space, such as gym.spaces.Box(low, high).")
    n_u = len(actions_of(given).low)
    if control is None and n_u != model.nu:
        raise InputError(
            f"action_space has {n_u} entries, and the model has {model.nu} controls",
            "Pass control(x, u), which maps an action to them.",
        )
    return given


def _start(model: mujoco.MjModel, start: object) -> int | Array:
    """Return the index of a keyframe, or a whole state."""
    names = [model.key(index).name for index in range(model.nkey)]
    if start is None and names:
        return 0
    if isinstance(start, str):
        if start not in names:
            raise InputError(f"The model has no keyframe {start!r}", f"Its keyframes are {', '.join(names) or 'none'}.")
        return names.index(start)
    state = model.qpos0 if start is None else as_floats(start, "start")
    sizes = (model.nq, model.nq + model.nv, model.nq + model.nv + model.na)
    if state.ndim != 1 or len(state) not in sizes:
        raise InputError(
            f"start is {start!r}",
            f"Pass a keyframe's name, the {model.nq} numbers of qpos, or the {sizes[1]} of qpos and qvel.",
        )
    return np.pad(as_shaped(state, state.shape, "start"), (0, sizes[-1] - len(state)))


def declared_arguments(
    model: Any,
    h: object,
    frames: int,
    control: PairFunction | None,
    action_space: object,
    start: object,
    options: Arguments,
) -> Arguments:
    """Return what `System.from_mujoco` passes to `System`."""
    if h is None:
        raise InputError("A declared model has no limits of its own", "Pass h.")
    model = _private_model(model)
    frames = require_count("frames", frames, most=_MOST_FRAMES)
    space = _action_space(model, control, action_space)
    env = DeclaredEnv(model, frames, control, space, _start(model, start))
    name = re.sub(r"\W", "_", model.names.partition(b"\0")[0].decode()) or "MuJoCo_Model"
    if control is not None:
        x, _ = env.reset()
        checked_outputs(name, "control", control, (model.nu,), x[None], actions_of(space).neutral[None])
    kind = partial(DeclaredModel, frames=frames, control=control)
    return simulator_arguments(env, h, None, None, {"name": name} | options, kind)
