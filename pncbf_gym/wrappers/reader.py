"""Read the physical state of an env that a filter is attached to, and what its steps report."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import flatdim
from gymnasium.vector import AutoresetMode, VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.sub_envs import autoreset_mode, overhearing, split_info, sub_envs
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped
from pncbf_gym.models.observed import flattened, flattened_rows
from pncbf_gym.models.simulators.reports import REWARD
from pncbf_gym.models.simulators.simulator import told
from pncbf_gym.models.simulators.states import flat
from pncbf_gym.models.system import System

StateSource = str | Callable[[Any], Any] | None
_JUST_BROKEN, _MASKS = 1e-9, "action_masks"


def is_native_cart_pole(core: Any) -> bool:
    """Gymnasium's own vector CartPole keeps a row for each entry of the state, and cannot reset one env alone."""
    return type(core).__name__ == "CartPoleVectorEnv"


class Reached(NamedTuple):
    """Where a step has led each env.

    Attributes:
        x: The states (N, n_x). They are NaN where an env restarted before they could be read.
        broke: Whether the env itself says that a limit was broken, (N,), or None if it has no say.
    """

    x: Array
    broke: Array | None

    def judged(self, h: Array) -> Array:
        """`h` (N, n_h), with the nearest limit just broken where the env says that one is, and h does not."""
        if self.broke is None or not len(rows := np.flatnonzero(self.broke & (h.max(axis=1) <= 0))):
            return h
        h = h.copy()
        h[rows, h[rows].argmax(axis=1)] = _JUST_BROKEN
        return h


class StateReader:
    """Reads the physical state from an env or a vector env, as (N, n_x).

    `source` is the name of an attribute or a method, or a function of the unwrapped env. If it is None, this package's
    envs give their `measured_state`, and others what the model says, or else their `state_vector()` or `state`. What
    the last step reported follows, if the model has that in its state.

    Attributes:
        ours: Whether the env is one of this package's.
    """

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        self._core = core = env.unwrapped
        self._subs = subs = sub_envs(env) if isinstance(env, VectorEnv) else None
        self.ours = isinstance(core, SystemEnvBase) if subs is None else subs.has(SystemEnvBase.readings.__name__)
        self._system, self._reports = system, () if self.ours else system.model.reports
        self._last = np.full((getattr(env, "num_envs", 1), system.n_x), np.nan)
        self._hidden = () if self.ours else system.model.hidden
        self._width = system.n_x - len(self._reports)  # Of the env's own state and its hidden numbers.
        own = self._width - len(self._hidden)
        self._shape: tuple[int, ...] = (own,) if subs is None else (env.num_envs, own)
        if source is None and not self.ours:
            source = system.model.state_source(subs is None or hasattr(core, "envs"))
        self._direct = source is None and isinstance(core, SystemEnvBase) and core.system.n_x == system.n_x
        if callable(source) and subs is not None and subs.separate and not hasattr(core, "envs"):
            raise InputError("An async vector env cannot run read_state in its workers. Pass an attribute's name.")
        self._source = ("measured_state" if self.ours else "state") if source is None else source
        self._found = self.ours and source is None
        if source is None and not self.ours and self._has("state_vector"):
            self._source = "state_vector"
        self._rule = None if self.ours else system.model.rule
        self._same_step = subs is not None and autoreset_mode(env) == AutoresetMode.SAME_STEP
        self._env, has = env, env.has_wrapper_attr if subs is None else subs.has
        self._has_masks = system.choices is not None and has(_MASKS)

    def _has(self, name: str) -> bool:
        return self._subs.has(name) if self._subs is not None and self._subs.separate else hasattr(self._core, name)

    def saw(self, observations: Any) -> None:
        """Take in what a reset has returned."""

    def __call__(self) -> Array:
        if self._direct:
            return self._core.readings()
        own = self._own()
        if not self._reports:
            return own
        stale = (own != self._last[:, : own.shape[1]]).any(axis=1) | np.isnan(self._last).any(axis=1)
        for row in np.flatnonzero(stale):  # The env has been reset since.
            self._last[row] = self._system.model.with_reports(own[row])
        return self._last.copy()

    def step(self, step: Callable[[Any], Any], action: Any, idle: Array | None = None) -> tuple[Any, Reached]:
        """The result of `step(action)`, which steps the env or a wrapper of it, and where that has led.

        The `idle` envs of a vector env only restart in this step.
        """
        if self._subs is not None:
            return self._step_many(step, action, idle)
        result = step(action)
        if self._reports:
            self._last = np.append(self._own(), self._reported(0, told(result)))[None]
        broke = None if self._rule is None else np.array([self._rule(result[1], result[-3], result[-1])], bool)
        return result, Reached(self(), broke)

    def _step_many(self, step: Callable[[Any], Any], actions: Any, idle: Array | None) -> tuple[Any, Reached]:
        infos, finals = dict[int, Any](), dict[int, Array]()

        def hear(row: int, info: dict[str, Any]) -> None:
            if row not in infos:  # Any later one is of a reset.
                infos[row] = info.get("final_info", info)
                if "final_info" in info and hasattr(self._core, "envs"):  # A sync env has yet to restart.
                    finals[row] = np.append(self._own_of(self._core.envs[row]), self._reported(row, infos[row]))

        with overhearing(self._core, hear) if self._subs and self._subs.separate and not self.ours else nullcontext():
            result = _, rewards, terminated, truncated, batch = step(actions)
        gone = (terminated | truncated) & self._same_step
        if not infos and (self._reports or self._rule):
            infos = {row: info.get("final_info", info) for row, info in enumerate(split_info(batch, len(gone)))}
        if self._reports:
            self._last[:, : self._width], self._last[:, self._width :] = self._own(), np.nan
            for row in np.flatnonzero(~gone if idle is None else ~idle).tolist():
                self._last[row, self._width :] = self._reported(row, infos[row])
        x = np.where(gone[:, None], np.nan, self()) if gone.any() else self()
        for row in np.flatnonzero(gone).tolist() if finals or self._reports else ():
            x[row] = finals[row] if finals else np.append(x[row, : self._width], self._reported(None, infos[row]))
        if REWARD in self._reports:  # A vector env has it only after the infos.
            column, stepped = self._width + self._reports.index(REWARD), ~gone if idle is None else ~idle
            x[stepped | gone, column], self._last[stepped, column] = rewards[stepped | gone], rewards[stepped]
        if self._rule is None:
            return result, Reached(x, None)
        broke = [self._rule(rewards[row], end, infos[row]) for row, end in enumerate(terminated)]
        return result, Reached(x, np.array(broke, bool))

    def _reported(self, row: int | None, info: dict[str, Any]) -> Array:
        """By one env. With no `row` it has restarted, so that only its info can be read."""
        if not self._reports:
            return np.empty(0)
        return self._system.model.read_reports(None if row is None else self._getter(row), {REWARD: 0.0} | info)

    def _getter(self, row: int) -> Callable[[str], Any]:
        subs = self._subs
        return self._env.get_wrapper_attr if subs is None else lambda name: subs.get(name, [row])[0]

    def _own_of(self, env: Any) -> Array:
        state = self._source(env.unwrapped) if callable(self._source) else env.get_wrapper_attr(self._source)
        return np.append(
            flat(state() if callable(state) else state), self._system.model.read_hidden(env.get_wrapper_attr)
        )

    def allowed(self) -> Array | None:
        """Which of the discrete actions each env's own `action_masks()` allow, (N, K), or None if it has none."""
        if not self._has_masks:
            return None
        env, subs = self._env, self._subs
        if subs is None:
            return self._system.actions.allowed([env.get_wrapper_attr(_MASKS)()])
        return self._system.actions.allowed(subs.call(_MASKS, None) if subs.separate else self._core.action_masks())

    def _own(self) -> Array:
        core, source, subs = self._core, self._source, self._subs
        separate = subs if subs is not None and subs.separate else None
        if callable(source):
            state = source(core) if separate is None else [source(env.unwrapped) for env in core.envs]
        elif self._found or self._has(source):
            state, self._found = getattr(core, source) if separate is None else core.call(source), True
            state = state() if callable(state) else state
        else:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        own = as_shaped(self._arranged(state), self._shape, "env's state").reshape(-1, self._shape[-1])
        return np.hstack([own, self._hidden_numbers()]) if self._hidden else own

    def _hidden_numbers(self) -> Array:
        try:
            return np.array([self._system.model.read_hidden(self._getter(row)) for row in range(len(self._last))])
        except (AttributeError, LookupError) as error:
            raise InputError(
                f"{self._system.name} needs the env's {', '.join(self._hidden[:3])}, which this one lacks ({error}). "
                "Put the filter outside the wrappers that its system was made with."
            ) from None

    def _arranged(self, state: Any) -> Any:
        if is_native_cart_pole(self._core):
            return state.T
        if isinstance(state, np.ndarray) and state.shape == self._shape:
            return state
        rows = [state] if self._subs is None else state
        nested = [flat(row) if isinstance(row, dict | tuple | list) or np.ndim(row) > 1 else row for row in rows]
        return nested[0] if self._subs is None else nested


class ObservationReader(StateReader):
    """For a system whose state is the observation. It knows only what it is told by `saw` and `step`."""

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        if source is not None:
            raise InputError(f"The state of {system.name} is the env's observation. Leave read_state out.")
        super().__init__(env, system, "")
        space = env.observation_space if self._subs is None else env.single_observation_space
        self._hidden = system.model.hidden  # Those are obstacles.
        size = system.n_x - len(self._hidden)
        if not space.is_np_flattenable or flatdim(space) != size:
            raise InputError(
                f"The observation space is {space}, and {system.name} was made for one of {size} numbers. Put "
                "the filter right on the env that its system was made from, and other wrappers outside it."
            )
        self.ours, self._space = False, space

    def saw(self, observations: Any) -> None:
        alone = self._subs is None
        own = flattened(self._space, observations)[None] if alone else flattened_rows(self._env, observations)
        self._last = np.hstack([own, self._hidden_numbers()]) if self._hidden else own

    def __call__(self) -> Array:
        return as_shaped(self._last, self._last.shape, "env's observation")

    def step(self, step: Callable[[Any], Any], action: Any, idle: Array | None = None) -> tuple[Any, Reached]:
        result = observations, reward, *_, terminated, truncated, info = step(action)
        before = self._last
        self.saw(observations)
        x = self()
        for row in np.flatnonzero(terminated | truncated) if self._same_step else ():
            own = flattened(self._space, info["final_obs"][row])
            x[row] = np.append(own, before[row, len(own) :])  # Its obstacles are gone, so they are where they were.
        if self._rule is None:
            return result, Reached(x, None)
        infos = [info] if self._subs is None else [row.get("final_info", row) for row in split_info(info, len(x))]
        return result, Reached(x, np.array(list(map(self._rule, np.ravel(reward), np.ravel(terminated), infos)), bool))


def reader_for(env: Any, system: System, source: StateSource) -> StateReader:
    return (StateReader if system.model.env is None else ObservationReader)(env, system, source)
