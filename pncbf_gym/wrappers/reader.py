"""Read the physical state of an env that a filter is attached to, and judge its steps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import flatdim
from gymnasium.vector import AutoresetMode, VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.plant import observe
from pncbf_gym.envs.sub_envs import autoreset_mode, before_restarts, split_info, sub_envs
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped
from pncbf_gym.models.observed import flattened, flattened_rows
from pncbf_gym.models.simulators.mirror import Sight, StateSource
from pncbf_gym.models.simulators.origins import Origins
from pncbf_gym.models.simulators.states import flat
from pncbf_gym.models.system import System
from pncbf_gym.simulation.layers import MASKS
from pncbf_gym.wrappers.mirrors import mirrors_of

__all__ = ["Reached", "StateReader", "StateSource", "is_native_cart_pole", "reader_for"]
_JUST_BROKEN = 1e-9
Scout = Callable[[Array], tuple[Any, Array, bool]]  # From an action to the observation, the state, and whether it ends.


def is_native_cart_pole(core: Any) -> bool:
    """Gymnasium's own vector CartPole keeps a row for each entry of the state, and cannot reset one env alone."""
    return type(core).__name__ == "CartPoleVectorEnv"


class Reached(NamedTuple):
    """Where a step has led each env.

    Attributes:
        x: The states (N, n_x). They are NaN where an env restarted before they could be read.
        broke: Whether the env itself says that a limit was broken, (N,), or None if it has no say.
        h: The highest within the step, (N, n_h), or None if it is that of x.
    """

    x: Array
    broke: Array | None
    h: Array | None = None

    def judged(self, system: System) -> tuple[Array, float | None]:
        """h, with the nearest limit just broken where only the env says that one is; and the highest h of such envs."""
        h = system.h(self.x) if self.h is None else self.h
        if self.broke is None or not np.count_nonzero(self.broke):
            return h, None
        if not len(rows := np.flatnonzero(self.broke & (h.max(axis=1) <= 0))):
            return h, None
        h, highest = h.copy(), float(h[rows].max())
        h[rows, h[rows].argmax(axis=1)] = _JUST_BROKEN
        return h, highest


class StateReader:
    """Reads the physical state from an env or a vector env, as (N, n_x).

    `source` is the name of an attribute or a method, or a function of the unwrapped env. If it is None, this package's
    envs give their `measured_state`, and others their `state_vector()` or `state`. Any obstacles follow.

    Attributes:
        ours: Whether the env is one of this package's.
        is_copied: Whether rollouts start from the env itself.
    """

    is_copied = False

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        self._core = core = env.unwrapped
        self._subs = subs = sub_envs(env) if isinstance(env, VectorEnv) else None
        self.ours = isinstance(core, SystemEnvBase) if subs is None else subs.has(SystemEnvBase.readings.__name__)
        self._system, self._env, self._count = system, env, getattr(env, "num_envs", 1)
        crowd = system.model.crowd
        self._crowd = crowd if crowd and crowd.obstacles.attribute is not None and not self.ours else None
        own = system.n_x - (self._crowd.count * self._crowd.width if self._crowd else 0)
        self._shape: tuple[int, ...] = (own,) if subs is None else (env.num_envs, own)
        self._direct = source is None and isinstance(core, SystemEnvBase) and core.system.n_x == system.n_x
        if callable(source) and subs is not None and subs.separate and not hasattr(core, "envs"):
            raise InputError("An async vector env cannot run read_state in its workers. Pass an attribute's name.")
        self._source = ("measured_state" if self.ours else "state") if source is None else source
        self._found = self.ours and source is None
        if source is None and not self.ours and self._has("state_vector"):
            self._source = "state_vector"
        self._rule = None if self.ours else system.model.rule
        self._same_step = subs is not None and autoreset_mode(env) == AutoresetMode.SAME_STEP
        self._has_masks = system.choices is not None and (env.has_wrapper_attr if subs is None else subs.has)(MASKS)

    def _has(self, name: str) -> bool:
        return self._subs.has(name) if self._subs is not None and self._subs.separate else hasattr(self._core, name)

    def saw(self, observations: Any) -> None:
        """Take in what a reset has returned."""

    def __call__(self) -> Array:
        if self._direct:
            return self._core.readings()
        core, source, subs = self._core, self._source, self._subs
        separate = subs is not None and subs.separate
        if callable(source):
            state = [source(env.unwrapped) for env in core.envs] if separate else source(core)
        elif self._found or self._has(source):
            state, self._found = core.call(source) if separate else getattr(core, source), True
            state = state() if callable(state) else state
        else:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        return self._with_obstacles(as_shaped(self._arranged(state), self._shape, "env's state"))

    def _arranged(self, state: Any) -> Any:
        if is_native_cart_pole(self._core):
            return state.T
        if isinstance(state, np.ndarray) and state.shape == self._shape:
            return state
        rows = [state] if self._subs is None else state
        nested = [flat(row) if isinstance(row, dict | tuple | list) or np.ndim(row) > 1 else row for row in rows]
        return nested[0] if self._subs is None else nested

    def _getter(self, row: int) -> Callable[[str], Any]:
        subs = self._subs
        return self._env.get_wrapper_attr if subs is None else lambda name: subs.get(name, [row])[0]

    def _with_obstacles(self, own: Array) -> Array:
        own = own.reshape(self._count, -1)
        if self._crowd is None:
            return own
        return np.hstack([own, [self._crowd.read(self._getter(row)) for row in range(self._count)]])

    def _final(self, row: int) -> Array:
        env, source = self._core.envs[row], self._source
        state = source(env.unwrapped) if callable(source) else env.get_wrapper_attr(source)
        obstacles = self._crowd.read(env.get_wrapper_attr) if self._crowd else ()
        return np.append(flat(state() if callable(state) else state), obstacles)

    def allowed(self) -> Array | None:
        """Which of the discrete actions each env's own `action_masks()` allow, (N, K), or None if it has none."""
        if not self._has_masks:
            return None
        if (subs := self._subs) is None:
            return self._system.actions.allowed([self._env.get_wrapper_attr(MASKS)()])
        return self._system.actions.allowed(subs.call(MASKS, None) if subs.separate else self._core.action_masks())

    def origins(self) -> Array | None:
        """Those of a `Request` at the states that were last read."""
        return None

    def show_limits(self) -> None:
        """In the envs' pictures."""

    def touched(self) -> list[int]:
        """The envs that were seen to have been changed between their last step and the last reading."""
        return []

    @contextmanager
    def scouting(self, row: int, x: Array) -> Iterator[Scout]:
        """One env's next steps, from its state x. Here they are the model's."""
        system = self._system

        def step(u: Array) -> tuple[Any, Array, bool]:
            nonlocal x
            x = system.step_rows(x[None], u[None])[0]
            return observe(system, x[None])[0] if self.ours else x, x, False

        yield step

    def step(self, env: Any, action: Any) -> tuple[Any, Reached]:
        """The result of a step of the env or of a wrapper of it, and where that has led."""
        if not self._same_step:
            return (result := env.step(action)), Reached(self(), self._verdicts(result))
        finals = dict[int, Array]()
        listens = not self.ours and hasattr(self._core, "envs")
        with (
            before_restarts(self._core, lambda row: finals.update({row: self._final(row)}))
            if listens
            else nullcontext()
        ):
            result = env.step(action)
        x = np.where((result[-3] | result[-2])[:, None], np.nan, self())
        for row, final in finals.items():
            x[row] = final
        return result, Reached(x, self._verdicts(result))

    def _verdicts(self, result: Any) -> Array | None:
        if self._rule is None:
            return None
        _, reward, *_, terminated, _, info = result
        infos = [info] if self._subs is None else [row.get("final_info", row) for row in split_info(info, self._count)]
        return np.array(list(map(self._rule, np.ravel(reward), np.ravel(terminated), infos)), bool)


class ObservationReader(StateReader):
    """For a system whose state is the observation. It knows only what it is told by `saw` and `step`."""

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        if source is not None:
            raise InputError(f"The state of {system.name} is the env's observation. Leave read_state out.")
        super().__init__(env, system, "")
        space, size = env.observation_space if self._subs is None else env.single_observation_space, self._shape[-1]
        if not space.is_np_flattenable or flatdim(space) != size:
            raise InputError(
                f"The observation space is {space}, and {system.name} was made for one of {size} numbers. Put "
                "the filter right on the env that its system was made from, and other wrappers outside it."
            )
        self.ours, self._space, self._last = False, space, np.full((self._count, system.n_x), np.nan)

    def saw(self, observations: Any) -> None:
        own = flattened(self._space, observations) if self._subs is None else flattened_rows(self._env, observations)
        self._last = self._with_obstacles(own)

    def __call__(self) -> Array:
        return as_shaped(self._last, self._last.shape, "env's observation")

    def step(self, env: Any, action: Any) -> tuple[Any, Reached]:
        before, result = self._last, env.step(action)
        self.saw(result[0])
        x = self()
        for row in np.flatnonzero(result[-3] | result[-2]) if self._same_step else ():
            own = flattened(self._space, result[-1]["final_obs"][row])
            x[row] = np.append(own, before[row, len(own) :])  # Its obstacles are gone, so they are where they were.
        return result, Reached(x, self._verdicts(result))


class SimulatorReader(StateReader):
    """For the envs of a simulator, each through its `Mirror`."""

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        self.ours, self._system, self._origins = False, system, Origins(system.model)
        self._mirrors, self._sights = mirrors_of(env, self._origins.layout, source), list[Sight]()
        self.is_copied = all(self._mirrors.each("copies"))

    def __call__(self) -> Array:
        self._sights = self._mirrors.each("look")
        return as_shaped([sight.x for sight in self._sights], (len(self._sights), self._system.n_x), "env's state")

    def allowed(self) -> Array | None:
        masks = [sight.masks for sight in self._sights]
        return None if masks[0] is None else self._system.actions.allowed(masks)

    def origins(self) -> Array | None:
        if self.is_copied:
            return self._origins.of(self._mirrors, self._sights)
        return self._origins.without_env(len(self._mirrors))

    def show_limits(self) -> None:
        self._mirrors.each("show", self._system.model.copies.limits)

    def touched(self) -> list[int]:
        return [row for row, sight in enumerate(self._sights) if sight.is_touched]

    @contextmanager
    def scouting(self, row: int, x: Array) -> Iterator[Scout]:
        if not self.is_copied:
            with super().scouting(row, x) as step:
                yield step
            return
        (mirror := self._mirrors[row]).begin_scouting()
        try:
            yield mirror.scout
        finally:
            mirror.end()

    def step(self, env: Any, action: Any) -> tuple[Any, Reached]:
        self._mirrors.each("arm")
        try:
            result = env.step(action)
        finally:
            passages = self._mirrors.each("collect")
        if any(passage is None for passage in passages):  # Those have only restarted.
            passages = [passage or (x[None], False) for passage, x in zip(passages, self(), strict=True)]
        own_h = self._system.model.functions.plain("h")  # Not what was compiled of it.
        h = [np.array([np.ravel(own_h(x.copy())) for x in states], float).max(axis=0) for states, _ in passages]
        x, broke = np.array([states[-1] for states, _ in passages]), np.array([broke for _, broke in passages])
        return result, Reached(x, broke, np.array(h))


def reader_for(env: Any, system: System, source: StateSource) -> StateReader:
    model, subs = system.model, sub_envs(env) if isinstance(env, VectorEnv) else None
    if model.env is not None:
        return ObservationReader(env, system, source)
    ours = isinstance(env.unwrapped, SystemEnvBase) if subs is None else subs.has(SystemEnvBase.readings.__name__)
    if model.copies is None or ours or is_native_cart_pole(env.unwrapped):
        return StateReader(env, system, source)
    if subs is not None and not subs.separate:
        raise InputError(f'The envs of {env.unwrapped} cannot be copied one by one. Pass vectorization_mode="sync".')
    return SimulatorReader(env, system, source)
