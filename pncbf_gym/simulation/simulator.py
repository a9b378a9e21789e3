"""The interface through which the shield, look-ahead and training simulate an env."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback
from pncbf_gym.compiled.jit import call, hot_kernel, inner

NO_SEED = -1


class Reading(NamedTuple):
    """A real env as it stands.

    Attributes:
        x: Its state, (n_x,).
        masks: Its `action_masks()`, or None if it has none.
        has_changed: Whether anything has changed it since its last step.
        doubt: Why its step may do more than the model's or MuJoCo's, or None if it is known or declared not to.
        physics: All of its MjData that a step reads. It is None where there is doubt, or no MjData.
        model_version: 0 while its MjModel is the system's, and else a number that changes with that model.
        is_pushed: Whether a force is applied in its MjData.
    """

    x: Array
    masks: Array | None
    has_changed: bool
    doubt: str | None
    physics: Array | None = None
    model_version: int = 0
    is_pushed: bool = False


class Entry(NamedTuple):
    """The addresses through which a kernel runs one rollout on a simulator.

    Attributes:
        step: A program from x, and u followed by a seed, to what `summarise` writes.
        parameters: The address that is passed to `start` if there is one, and else to `step`.
        start: `start(parameters, h, n_h)` returns the parameters for `step` and `stop`. It may be 0.
        stop: `stop(parameters)` ends the rollout. It may be 0.
    """

    step: int
    parameters: int
    start: int = 0
    stop: int = 0


@inner
def summarise(h: int, frames: Array, out: Array) -> None:
    """Write the last of a step's frames, and then the highest h in the earlier ones. `out` is (n_x + 2 n_h,)."""
    n_x = frames.shape[1]
    n_h = (len(out) - n_x) // 2
    highest = out[n_x : n_x + n_h]
    values = out[n_x + n_h :]
    for i in range(n_x):
        out[i] = frames[-1, i]
    for i in range(n_h):
        highest[i] = -np.inf
    if not n_h:
        return
    for frame in range(len(frames) - 1):
        call(h, 1, frames[frame], frames[frame], 0, values)
        for i in range(n_h):
            highest[i] = np.inf if math.isnan(values[i]) else max(highest[i], values[i])


@hot_kernel
def _summarise(h: int, frames: Array, out: Array) -> None:
    summarise(h, frames, out)


class Simulator(ABC):
    """A back end that simulates the future of one env. A subclass needs `start` and `step`.

    Attributes:
        method: How it simulates, in words that follow "Steps are simulated".
        as_trained: Whether the env is known to be the one that a barrier has learned, and not to change with time.
        keeps_time: Whether the env's future may depend on more than its state, as on a clock or a count of steps.
        failure: The exception for which a step was last taken to have failed.
        is_light: Whether a step is so quick that a thousand of them take about a tenth of a second at most.
        in_python: Whether its steps run in Python. Then a rollout must be made within `start()`, and on one thread.
        cost: A rough time for one step, in microseconds.
    """

    method = "by a back end of the caller's"
    as_trained = False
    keeps_time = True
    is_light = True
    failure: Exception | None = None
    in_python = True
    cost = 0.0
    _callback: Callback | None = None

    def take_up(self, reading: Reading) -> str | None:
        """Prepare to start from an env that gave this reading. Return why that cannot be done, if it cannot."""
        return None

    @abstractmethod
    def start(self) -> AbstractContextManager[object]:
        """Go back to the env as it was last read. The steps of one rollout are taken within this context."""

    @abstractmethod
    def step(self, x: Array, u: Array, seed: int = NO_SEED) -> Array:
        """Hold u for one step, and return the state after each frame, (frames, n_x). They are NaN if the step fails.

        Args:
            x: The state to step from. It is where the last step led, unless the caller has moved it.
            u: The controls, (n_u,).
            seed: It picks the random numbers of the step. With NO_SEED, the step draws what the env would.
        """

    def after(self, states: Array, actions: Array) -> "Simulator | None":
        """Return a simulator that starts where the `actions` (k, n_u), taken at the `states` (k, n_x), lead.

        With None, a caller must take those steps again at the start of each rollout.
        """
        return None

    def checking_time(self) -> AbstractContextManager[object]:
        """Return a context for the steps of one rollout, after which `keeps_time` is true if they have shown it."""
        return nullcontext()

    def entry(self, n_x: int, n_u: int, n_h: int, h: int) -> Entry:
        """Return the way for a kernel to call `step`. `h` is the address of the program that judges each frame."""
        if self._callback is None:
            self._callback = Callback(self._respond, (n_x, n_u + 1), n_x + 2 * n_h)
            self._summary = np.empty(n_x + 2 * n_h)
            self._n_x = n_x
        self._h = h
        return Entry(self._callback.address, self._callback.parameters)

    def raise_pending(self) -> None:
        """Raise what a step raised inside the last kernel."""
        if self._callback is not None:
            self._callback.raise_pending()

    def _respond(self, request: bytes) -> bytes:
        row = np.frombuffer(request)
        frames = self.step(row[: self._n_x], row[self._n_x : -1], int(row[-1]))
        _summarise(self._h, np.ascontiguousarray(frames, float), self._summary)
        return self._summary.tobytes()
