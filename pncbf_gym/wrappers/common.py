"""What the single and the vector wrapper share."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.agents.double import double_of
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import find_system, system_with
from pncbf_gym.errors import InputError, warn
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.filtering.alarms import DEPARTS, Alarms
from pncbf_gym.filtering.chunks import as_chunks, chunk_result
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.session import ALL, Session
from pncbf_gym.models.crowd import with_room_for
from pncbf_gym.models.known import known_difference
from pncbf_gym.wrappers.conversion import allow_text_in_conversions
from pncbf_gym.wrappers.inspection import declared_errors, reports_h, require_plain_steps, require_system
from pncbf_gym.wrappers.look_ahead import LookAhead
from pncbf_gym.wrappers.mismatch import refuse_other_steps
from pncbf_gym.wrappers.penalty import penalty_for
from pncbf_gym.wrappers.pictures import episode_figure
from pncbf_gym.wrappers.reader import Reached, is_native_cart_pole, reader_for

# Running totals of an episode: filtered steps, interventions, the sum of corrections, and violations.
TOTALS = ("episode_steps", "episode_interventions", "episode_correction", "episode_violations")
RESET_ATTEMPTS = 1000
# After so many, the room that was left for undeclared errors is given up, and learned again in the episode.
WIDENED_ATTEMPTS = 200
_MOST_DRAWN = 100_000  # Steps.


class FilterShell:
    """A filter attached to an env.

    Attributes:
        filter: The `SafetyFilter` that does the work.
    """

    def _attach(
        self,
        env: Any,
        *,
        h: Any,
        system: Any,
        read_state: Any,
        get_state: Any,
        set_state: Any,
        agent: Any,
        vec_normalize: Any,
        correction_penalty: float | str,
        safe_starts: bool,
        **filter_options: Any,
    ) -> None:
        own = find_system(env)
        if h is not None:
            require_plain_steps(env, None)
            system = system_with(env, h, system, get_state, set_state)
        elif get_state is not None or set_state is not None:
            raise InputError("get_state and set_state go with h", "Pass that too, or give them to System.from_env.")
        if system is None and own is None and isinstance(barrier := filter_options["barrier"], Barrier):
            system = barrier.simulator and with_room_for(barrier.simulator, env)
        system = require_system(env, own if system is None else system)
        told = {key: value for key in ERRORS if (value := filter_options.pop(key)) is not None}
        barrier, self._filter_options = filter_options.pop("barrier"), filter_options | declared_errors(env) | told
        if "action_delay" in self._filter_options and reader_for(env, system, read_state).is_copied:
            del self._filter_options["action_delay"]  # Its copies have it.
        self.filter = SafetyFilter(barrier, system=system, **self._filter_options)
        if system.model.rule is not None and (difference := known_difference(env, system)):
            raise InputError(difference)
        self._system, self._read = self.filter.system, reader_for(env, self.filter.system, read_state)
        self._reports_h = self._read.ours and reports_h(env, self._system)
        self._batch, self._budget = (env.num_envs,) if hasattr(env, "num_envs") else (), self.filter.budget
        self._session = Session(self.filter.core, math.prod(self._batch), budget=self._budget)
        self._alarms, self._ahead = Alarms(self._system), None
        if agent is not None:
            if not (self.filter.core.shield and self.filter.core.errors.is_exact):
                warn("agent= is not used, since only the shield on an exact model can follow a plan of the agent's.")
            double = double_of(agent, vec_normalize, env, self.filter.barrier)
            self._ahead = LookAhead(double, self._session, self._read) if self.filter.core.shield else None
        self._history = deque[tuple[Array, str | None]](maxlen=_MOST_DRAWN)
        self._read.show_limits()
        self._penalty = penalty_for(correction_penalty)
        self._safe_starts = safe_starts and not is_native_cart_pole(env.unwrapped)
        self._draws = self._read.ours and env.unwrapped.render_mode is not None
        self._started = False

    @property
    def limit_names(self) -> tuple[str, ...]:
        """Of the entries of `info["constraint_values"]`."""
        return self._system.constraint_names

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        """Go over to another barrier, even in mid-episode. An env keeps the old one until it is safe by the new."""
        options = {key: value for key, value in self._filter_options.items() if key != "backup"}
        new = SafetyFilter(barrier, system=self._system.uncorrected, **options)
        x, u = self._system.examples
        if not np.array_equal(new.system.step_rows(x, u), self._system.step_rows(x, u), equal_nan=True):
            raise InputError("The new barrier has learned another model of the env than this one. Wrap the env again.")
        self.filter = new
        self._session.hand_over(new.core)

    def filter_chunk(self, chunk: Any) -> tuple[Array, dict[str, Any]]:
        """Filter the next k actions, (k, n_u), or (N, k, n_u) for a vector env, as `SafetyFilter.filter_chunk` does.

        Nothing is stepped. Stepping through the result then needs no rollouts.
        """
        self._require_reset()
        chunks, x = as_chunks(chunk, self._batch, self._system), self._begin_deciding()
        self._alarms.decision(decision := self._session.decide_chunks(x, chunks, self._origins()), self._session)
        return chunk_result(chunk, decision, self._batch, self._system, self._budget)

    def plot_episode(self, output: PathLike | None = None) -> Any:
        """Draw each limit's margin over the latest episode, and where the filter acted. Of a vector env, the first's.

        Returns the Matplotlib figure, and saves it if there is an `output`.
        """
        if not self._history:
            raise InputError("There is no episode to draw", "Step the env first.")
        figure = episode_figure(self._system, self._history)
        if output is not None:
            figure.savefig(require_writable(output), dpi=110)
        return figure

    def _note(self, h: Array, limit: str | None, is_first: bool) -> None:
        if is_first:
            self._history.clear()
        self._history.append((h.copy(), limit))

    def _begin_deciding(self) -> Array:
        """Start the clock, and read the states."""
        if self._budget is not None:
            self._budget.start()
        x = self._read()
        if touched := self._read.touched():
            self._session.drop_plans(touched)
        return x

    def _barrier(self) -> Barrier:
        return self.filter.barrier

    def _states(self) -> Array:
        return self._read().copy()

    def _origins(self, rows: Any = ALL) -> Array | None:
        origins = self._read.origins() if self.filter.core.shield else None
        return None if origins is None else origins[rows]

    def _assess(self, rows: Any = ALL) -> tuple[Array, Array]:
        """The barrier's value where some envs now are, and whether that is in the safe set."""
        return self._session.assess(self._read()[rows], rows, self._origins(rows))

    def _after_reset(self) -> None:
        allow_text_in_conversions()
        self.filter.system.model.functions.warn_of_changes()
        self._started = True

    def _follow(self, reading: Array, gaps: bool = False, after_end: bool = False) -> bool:
        """`Session.follow`, with a warning at the first departure from the model."""
        outdated = self._session.follow(reading, gaps)
        if (departure := self._session.monitor.departure) is not None and DEPARTS not in self._alarms.given:
            self._session.monitor.departure = None
            refuse_other_steps(self._system, departure, after_end)
            self._alarms.departure(departure)
        return outdated

    def _judged(self, reached: Reached) -> Array:
        """h where a step has led. An env may overrule it by a rule of its own."""
        h, overruled = reached.judged(self._system)
        if overruled is not None:
            self._alarms.overruled(overruled)
        return h

    def _masks(self) -> Array:
        """For each env, the actions that it allows and the filter would pass, as MaskablePPO takes them."""
        if self._system.choices is None:
            raise InputError("action_masks() is for discrete actions, and this env's are continuous.")
        self._require_reset()
        return self._system.actions.masks(self._session.passes(self._read(), self._read.allowed(), self._origins()))

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("The filter has no state to work from yet. Call reset() before step().")

    def _give_up_on_safe_starts(self) -> None:
        self._safe_starts = False
        warn(
            f"None of {RESET_ATTEMPTS} resets of {self.filter.system.name} began inside the filter's safe set, so "
            'starts are now taken as they come. Watch info["in_safe_set"], or narrow the env\'s starts.'
        )
