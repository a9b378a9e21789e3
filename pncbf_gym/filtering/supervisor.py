"""What comes before and after each real step of a batch of envs. Both wrappers and the control loop use it."""

from collections import deque
from itertools import accumulate
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.filtering.alarms import Alarms
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.model_error.monitor import Departure
from pncbf_gym.filtering.penalty import Penalty
from pncbf_gym.filtering.pictures import episode_figure
from pncbf_gym.filtering.session import ALL, Session
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import Rows
from pncbf_gym.readers.reader import Reached, Reader

# These are the running totals of an episode: filtered steps, interventions, the sum of corrections, and violations.
TOTALS = ("episode_steps", "episode_interventions", "episode_correction", "episode_violations")
RESET_ATTEMPTS = 1000
# After so many resets, the room that was left for undeclared errors is given up, and learned again in the episode.
_WIDENED_ATTEMPTS = 200
_MOST_DRAWN = 100_000  # In steps.
_JUST_BROKEN = 1e-9


@hot_kernel
def _add_step(correction: Array, h: Array, totals: Array, violated: Array) -> bool:
    """Add a step to each env's totals, and write whether it broke a limit. Return whether any did."""
    for n in range(len(h)):
        violated[n] = False
        for i in range(h.shape[1]):
            violated[n] |= not h[n, i] <= 0
        totals[n, 0] += 1
        totals[n, 1] += correction[n] > 0
        totals[n, 2] += correction[n]
        totals[n, 3] += violated[n]
    return bool(violated.any())


def limit_values(system: System, reached: Reached) -> tuple[Array, float | None]:
    """Return the highest h of each env's step, (N, n_h).

    Where only the env itself says that a limit was broken, the nearest limit counts as just broken. The second result
    is the highest h of such envs, or None if there are none.
    """
    if reached.frames is None:
        h = system.h(reached.x)
    else:
        starts = list(accumulate(map(len, reached.frames[:-1]), initial=0))
        h = np.maximum.reduceat(system.h(np.concatenate(reached.frames)), starts)
        # The end of the step is also judged by h as its user wrote it, in case the compiled h has missed a change.
        own_h = system.model.functions.plain("h")
        np.maximum(h, [np.ravel(own_h(x.copy())) for x in reached.x], out=h)
    if reached.broke is None or not np.count_nonzero(reached.broke):
        return h, None
    rows = np.flatnonzero(reached.broke & (h.max(axis=1) <= 0))
    if not len(rows):
        return h, None
    highest = float(h[rows].max())
    h[rows, h[rows].argmax(axis=1)] = _JUST_BROKEN
    return h, highest


class Supervisor:
    """Watches over `count` envs behind one filter. Between `read` and `follow`, its `session` decides.

    Attributes:
        totals: Each env's TOTALS, (count, 4).
        violated: Whether each env's last step broke a limit.
        start_values, safe_starts: The barrier's value at each env's last start, and whether that was in the safe set.
    """

    def __init__(
        self,
        core: FilterCore,
        reader: Reader,
        count: int,
        budget: Budget | None,
        penalty: Penalty | None = None,
        episode_limit: int | None = None,
    ) -> None:
        self.system = core.system
        self.reader = reader
        self.alarms = Alarms(core.system, reader.remedy_for_departure)
        self.session = Session(core, count, budget=budget, alarms=self.alarms, episode_limit=episode_limit)
        self.penalty = penalty
        self.totals = np.zeros((count, len(TOTALS)))
        self.violated = np.zeros(count, bool)
        self.start_values = np.zeros(count)
        self.safe_starts = np.zeros(count, bool)
        self._has_shield = core.shield
        self._history = deque[tuple[Array, int | None]](maxlen=_MOST_DRAWN)

    def read(self) -> Array:
        """Start the clock, and read the states. No stored plan outlives a change to its env."""
        if self.session.budget is not None:
            self.session.budget.start()
        return self._read()

    def _read(self) -> Array:
        x = self.reader()
        changed = self.reader.changed()
        if changed:
            self.session.drop_plans(changed)
        return x

    def simulators(self, rows: Rows = ALL) -> Array | None:
        """Return the simulators from which some envs' rollouts start, as of the last reading."""
        simulators = self.reader.simulators() if self._has_shield else None
        return None if simulators is None else simulators[rows]

    def assess(self, rows: Rows = ALL) -> tuple[Array, Array]:
        """Return the barrier's value where some envs now are, and whether that is in the safe set."""
        return self.session.assess(self._read()[rows], rows, self.simulators(rows))

    def masks(self) -> Array:
        """Return, for each env, the discrete actions that it allows and that the filter would pass."""
        return self.system.actions.masks(self.session.passes(self._read(), self.reader.allowed(), self.simulators()))

    def restart(self, rows: Rows = ALL, queue: Array | None = None) -> None:
        """Begin new episodes in some envs, with a `queue` of actions in flight."""
        self.session.restart(rows, queue)
        self.totals[rows] = 0

    def rejected_starts(self, observations: Any, mask: Array, attempt: int, insists: bool) -> Array:
        """Judge the starts of the envs `mask`, which have been reset for the `attempt`-th time in a row.

        Returns which of them must be reset again. No env is rejected unless the caller `insists` on safe starts.
        """
        self.reader.saw(observations)
        if attempt == _WIDENED_ATTEMPTS:
            self.session.forget()
        self.session.restart(mask)
        self.start_values[mask], self.safe_starts[mask] = self.assess(mask)
        rejected = mask & ~self.safe_starts & insists
        if attempt < RESET_ATTEMPTS or not rejected.any():
            return rejected
        self.alarms.no_safe_start(RESET_ATTEMPTS)
        return np.zeros_like(mask)

    def follow(self, x: Array, gaps: bool = False) -> tuple[bool, Departure | None]:
        """Compare the states that the last decision has led to with the model's. `gaps` is as for `Session.follow`.

        Returns whether that decision's description of the next state is out of date, and the envs' first departure
        from the model, if this step was it.
        """
        is_outdated = self.session.follow(x, gaps)
        monitor = self.session.monitor
        departure = monitor.departure
        if departure is None:
            return is_outdated, None
        monitor.departure = None
        if self.reader.distrust():
            self.session.forget()
            self.session.drop_plans(ALL)
            self.alarms.undeclared(departure)
            return True, None
        return is_outdated, departure if self.alarms.is_first_departure else None

    def limit_values(self, reached: Reached) -> Array:
        """Return the highest h of each env's step. An env may overrule h by a rule of its own."""
        h, overruled = limit_values(self.system, reached)
        if overruled is not None:
            self.alarms.overruled(overruled)
        return h

    def account(self, decision: Decision, h: Array, draws_first: bool = True, warns: bool = True) -> bool:
        """Count a step of every env, which has led to the limit values h. Return whether any limit was broken.

        With `draws_first`, the first env's step is kept for `plot_episode`.
        """
        if draws_first:
            if not self.totals[0, 0]:
                self._history.clear()
            self._history.append((h[0].copy(), int(decision.reasons[0, 0]) if decision.correction[0] else None))
        is_broken = _add_step(decision.correction, h, self.totals, self.violated)
        if is_broken and warns:
            self.alarms.violation(h, self.session)
        return is_broken

    def plot_episode(self, output: PathLike | None) -> Any:
        """Draw the first env's latest episode, and save the figure if there is an `output`."""
        if not self._history:
            raise InputError("There is no episode to draw", "Take some filtered steps first.")
        figure = episode_figure(self.system, self._history)
        if output is not None:
            figure.savefig(require_writable(output), dpi=110)
        return figure

    def describe(self, x: Array) -> str:
        """Say what each limit covers and its value at the first env's state, and how the filter works."""
        core = self.session.core
        covered = self.reader.describe_limits()
        lines = [f"The filter for {self.system.name} keeps these limits, where h is at most 0:"]
        for entry, (name, value) in enumerate(zip(self.system.constraint_names, self.system.h(x[0]), strict=True)):
            lines += [f"  {line}" for line in covered.get(entry, f"{name}: h is now {value:.4g}.").splitlines()]
        if core.barrier.backup is not None:
            lines.append(f"The backup policy is {core.barrier.backup.name}.")
        lines += self.reader.describe() if core.shield else ["The shield is off, so the barrier's QP acts alone."]
        return "\n".join(lines)
