"""The time that one decision may take. It shortens the list of candidates and their rollouts, and certifies nothing."""

from time import perf_counter

_SPARE = 0.2  # The share that is kept for the stored plan to act, and for a rollout that is slower than the last.
_MEMORY = 0.97  # What is kept of the earlier timings, with each new rollout.


class Budget:
    """Attributes:
    ran_out: Whether anything has been left undone since `start`.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds, self.ran_out = seconds, False
        self._end, self._spent, self._steps = 0.0, 1e-9, 1.0

    def start(self) -> None:
        self._end, self.ran_out = perf_counter() + (1 - _SPARE) * self.seconds, False

    def left(self) -> float:
        return self._end - perf_counter()

    def affordable(self) -> int:
        """How many more steps can be simulated."""
        return int(self.left() * self._steps / self._spent)

    def note(self, steps: int, seconds: float) -> None:
        self._steps, self._spent = _MEMORY * self._steps + steps, _MEMORY * self._spent + seconds
