"""The time that one decision may take. It shortens the list of candidates and their rollouts, and certifies nothing."""

import time

from pncbf_gym.compiled.clock import clock_address
from pncbf_gym.plans.terminal import TerminalSet

_SPARE = 0.15  # The share that is kept for the stored plan to act.


class Budget:
    def __init__(self, seconds: float) -> None:
        self.seconds, self._end, self.ran_out = seconds, 0.0, False

    def start(self) -> None:
        self._end, self.ran_out = time.time() + (1 - _SPARE) * self.seconds, False

    def left(self) -> float:
        """In seconds. Once there are none, it has `ran_out`."""
        self.ran_out = (left := self._end - time.time()) <= 0
        return left

    def limited(self, terminal: TerminalSet) -> TerminalSet:
        """A rollout that is cut short is out of steps, like any other that has not reached the terminal set."""
        return terminal._replace(deadline=self._end, clock=clock_address())
