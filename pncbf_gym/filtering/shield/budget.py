"""The time that one decision may take. It shortens the list of candidates and their rollouts, and certifies nothing."""

import math
from time import perf_counter

from pncbf_gym.compiled.clock import clock_address
from pncbf_gym.errors import InputError, warn
from pncbf_gym.plans.terminal import TerminalSet

_LEAST_RESERVE = 0.15  # The share of the budget that is always kept for the stored plan to act.
_RESERVE_FACTOR = 2.0  # The reserve is at least this many times as long as a call that has no time for rollouts.
_ADVICE_FACTOR = 1.5  # The budget that an error advises is this many times the least, since times vary.
_STARVED_CALLS = 25  # So many calls in a row that run out of time bring a warning.


class Budget:
    """Gives each decision a deadline, on a monotonic clock.

    Attributes:
        seconds: The most that a call may take.
        ran_out: Whether the deadline had passed at the last look.
        starved: How many calls in a row had run out of time before this one.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.ran_out = False
        self._deadline = 0.0
        self._reserve = 0.0
        self.starved = 0
        self._has_warned = False

    def allow_for(self, rollouts: float, rest: float) -> None:
        """Keep time back for what follows the deadline, and refuse a budget that would certify nothing.

        Args:
            rollouts: The seconds that it takes to certify one action.
            rest: The seconds of a call that has no time for that.
        """
        self._reserve = _RESERVE_FACTOR * rest
        needed = max(rollouts + self._reserve, rollouts / (1 - _LEAST_RESERVE))
        if needed > self.seconds:
            advised = math.ceil(1e3 * _ADVICE_FACTOR * needed) / 1e3
            raise InputError(
                f"time_budget={self.seconds:g} is too small: this filter needs {needed:.2g} s to certify one action, "
                "so the backup policy would always act",
                f"Pass time_budget={advised:g} or more, or train a barrier, whose rollouts are shorter.",
            )

    def start(self) -> None:
        """Begin a call."""
        self._deadline = perf_counter() + self.seconds - max(self._reserve, _LEAST_RESERVE * self.seconds)
        self.starved = self.starved + 1 if self.ran_out else 0
        self.ran_out = False
        if self.starved == _STARVED_CALLS and not self._has_warned:
            self._has_warned = True
            warn(
                f"time_budget={self.seconds:g} has run out in {_STARVED_CALLS} calls in a row, so the backup policy "
                "acts in place of the agent. Raise it, or free a core. This warning is given once."
            )

    def left(self) -> float:
        """Return the seconds until the deadline, and note whether it has passed."""
        left = self._deadline - perf_counter()
        self.ran_out = left <= 0
        return left

    def limited(self, terminal: TerminalSet) -> TerminalSet:
        """Return a terminal set with the deadline. A rollout that it cuts short is not certified."""
        return terminal._replace(deadline=self._deadline, clock=clock_address())
