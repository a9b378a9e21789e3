"""Read the physical state of an env that a filter is attached to."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.sub_envs import sub_envs
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped
from pncbf_gym.models.simulators.states import flat
from pncbf_gym.models.system import System

StateSource = str | Callable[[Any], Any] | None


def is_native_cart_pole(core: Any) -> bool:
    """Gymnasium's own vector CartPole keeps a row for each entry of the state, and cannot reset one env alone."""
    return type(core).__name__ == "CartPoleVectorEnv"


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
        own = system.n_x - len(self._reports)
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

    def _has(self, name: str) -> bool:
        return self._subs.has(name) if self._subs is not None and self._subs.separate else hasattr(self._core, name)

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

    def note(self, info: dict[str, Any]) -> None:
        """Take in the info of a step, before the state after it is read."""
        if self._reports:
            columns = [np.where(info.get(f"_{key}", True), info.get(key, np.nan), np.nan) for key in self._reports]
            self._last = np.column_stack([self._own(), *(np.resize(column, len(self._last)) for column in columns)])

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
        return as_shaped(self._arranged(state), self._shape, "env's state").reshape(-1, self._shape[-1])

    def _arranged(self, state: Any) -> Any:
        if is_native_cart_pole(self._core):
            return state.T
        if isinstance(state, np.ndarray) and state.shape == self._shape:
            return state
        rows = [state] if self._subs is None else state
        nested = [flat(row) if isinstance(row, dict | tuple | list) or np.ndim(row) > 1 else row for row in rows]
        return nested[0] if self._subs is None else nested
