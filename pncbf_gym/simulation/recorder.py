"""Read the system's state from an env or from a copy of it: as it stands, and after each frame of a step."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import follow
from pncbf_gym.errors import InputError
from pncbf_gym.limits.limit import Limit
from pncbf_gym.simulation.layers import Env, chain, core_of
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.states import flat

if TYPE_CHECKING:
    from pncbf_gym.simulation.frames import Frames
    from pncbf_gym.simulation.hooks import Listener

# The user's way to read an env's own state: the name of an attribute or a method, or a function of the unwrapped env.
StateSource = str | Callable[[Any], Any] | None


def read_source(env: Env, source: str | Callable[[Any], Any]) -> Array:
    """Return the numbers that a user's `read_state` gives for one env, flattened."""
    if callable(source):
        return flat(source(env.unwrapped))
    if not env.has_wrapper_attr(source):
        raise InputError(f"The env has no attribute {source!r}", "Pass read_state=: a name, or a function of the env.")
    state = env.get_wrapper_attr(source)
    return flat(state() if callable(state) else state)


class Recorder:
    """Reads the states of the env that it was last attached to. What MuJoCo holds is read in compiled code.

    Args:
        is_of_copies: Whether its envs are copies, whose MjData it may write to.

    Attributes:
        frames: What records the env's MjData, or None if it has none.
    """

    def __init__(self, layout: Layout, source: StateSource = None, is_of_copies: bool = False) -> None:
        self._is_of_copies = is_of_copies
        self._layout = layout
        self._source = source
        self._is_own_in_python = source is not None or not layout.access.is_physics
        reports = layout.reports
        self._has_extras = bool(layout.hidden or layout.obstacles.read or reports.attributes or reports.keys)
        self._row = np.zeros((1, layout.width))
        self.frames: Frames | None = None
        self._own_size = layout.access.size

    def attach(self, env: Env) -> None:
        """Turn to this env, or to the same one after a reset, which may have built a new model."""
        self._env = env
        if self._layout.data_path is None:
            return
        self._data = partial(follow, core_of(env), self._layout.data_path)  # It gives the MjData that the env now has.
        data = self._data()
        if data is None:
            return
        if self.frames is None or self.frames.data is not data:
            self._record(data)
        self.frames.restart()  # type: ignore[union-attr]

    def _record(self, data: Any) -> "Frames":
        from pncbf_gym.simulation.frames import Frames

        self._require_size(data)
        frames = Frames(data, self._layout)
        before = frames.before_frame if frames.has_forces else None
        after = self._after_frame if self._is_own_in_python else frames.after_frame
        self._listener = (before, after)
        self.frames = frames
        return frames

    def _present_frames(self) -> "Frames":
        """Return what records the env's MjData. A step may replace that, as `MjSpec.recompile` does."""
        old = self.frames
        assert old is not None
        data = self._data()
        if data is old.data:
            return old
        new = self._record(data)
        new.go_on_from(old)
        if self._is_of_copies:
            data.warning.number[:] = old.data.warning.number  # These counts tell whether the step has failed.
        return new

    def _require_size(self, data: Any) -> None:
        model = data.model
        access = self._layout.access
        size = model.nq + model.nv + model.na
        if access.is_physics and size != access.size:
            raise InputError(
                f"The env's model now has {size} numbers in qpos, qvel and act, and its system has {access.size}",
                "Make a new filter for each size of model, or keep all joints in the model from the start.",
            )

    def watching(self) -> AbstractContextManager[None]:
        """Return a context within which the frames of the env's steps are recorded."""
        if self.frames is None or not self._layout.by_frame:
            return nullcontext()
        from pncbf_gym.simulation.hooks import each_frame

        return each_frame(tuple(map(type, chain(self._env))), self._listener_for)

    def _listener_for(self, data: Any) -> "Listener | None":
        assert self.frames is not None
        if data is not self.frames.data:
            if data is not self._data():  # It is for scratch work, or another thread's.
                return None
            self._present_frames()
        return self._listener

    def _after_frame(self) -> None:
        assert self.frames is not None
        self.frames.after_frame()
        self._write_own(self.frames.rows[self.frames.count - 1])

    def own(self) -> Array:
        """Return the env's own state."""
        if self._source is not None:
            return read_source(self._env, self._source)
        try:
            return self._layout.access.save(self._env)
        except AttributeError as error:
            raise InputError(
                f"This env lacks what the system reads as its state, {self._layout.access.description} ({error})",
                "Pass read_state=: a name, or a function of the env.",
            ) from None

    def _write_own(self, row: Array) -> None:
        own = self.own()
        layout = self._layout
        # Where the env does not hold the obstacles, the user's way to read its state may give those too.
        sizes = (layout.access.size, layout.access.size + layout.obstacles.size)
        if len(own) not in sizes:
            raise InputError(f"The env's state has {len(own)} numbers", f"The system needs {layout.access.size}.")
        row[: len(own)] = own
        self._own_size = len(own)

    def own_in(self, x: Array) -> Array:
        """Return what `own` would, given the last row of `states`. That saves reading the env again."""
        return x[: self._own_size]

    def states(self, result: tuple[Any, ...] | None) -> Array:
        """Return the state after each frame of the step that gave this `result`, and then the present one.

        With no result, there is only the present state, in which a step's info and reward are 0. The next call
        overwrites the array.
        """
        rows = self._row if self.frames is None else self._present_frames().end_step()
        if self._is_own_in_python:
            self._write_own(rows[-1])
        if self._has_extras:
            self._write_extras(rows, result)
        return rows

    def _write_extras(self, rows: Array, result: tuple[Any, ...] | None) -> None:
        layout = self._layout
        get = self._env.get_wrapper_attr
        try:
            rows[:, layout.access.size : layout.own] = layout.hidden.read(get)
        except (AttributeError, LookupError) as error:
            raise InputError(
                f"The system needs the env's {', '.join(layout.hidden.names[:3])}, which this one lacks ({error})",
                "Put the filter outside the wrappers that its system was made with.",
            ) from None
        if layout.obstacles.read is not None:
            rows[:, layout.own : layout.first_report] = layout.obstacles.read(get)
        for attribute in layout.reports.attributes:
            rows[:, layout.columns(attribute)] = attribute.read(self._env)
        for key in layout.reports.keys:
            rows[:, layout.columns(key)] = 0.0 if result is None else key.read(result)

    def require_frames(self, states: Array, began: float) -> None:
        """Refuse an env whose MjData has run several frames since the time `began`, none of which is in `states`."""
        if self.frames is None or not self._layout.by_frame or len(states) > 1:
            return
        data = self.frames.data
        if data.time - began > 1.5 * data.model.opt.timestep:
            raise InputError(
                f"{type(core_of(self._env)).__name__} steps MuJoCo through a reference of its own, so its limits "
                "cannot be checked between the frames of a step",
                "Call mujoco.mj_step by that name.",
            )

    def describe(self, limit: Limit) -> str:
        """Say what a limit covers on the env's model, and its value now."""
        assert self.frames is not None and self.frames.gauge is not None
        return self.frames.gauge.describe(limit, self.frames.data)

    def why_broken(self, limit: Limit) -> str:
        """Say what breaks a limit now, and which argument would leave that out."""
        assert self.frames is not None and self.frames.gauge is not None
        return self.frames.gauge.why_broken(limit, self.frames.data)

    def time(self) -> float:
        """Return the time of the env's MjData, or 0 if it has none."""
        return 0.0 if self.frames is None else float(self.frames.data.time)
