"""What a model leaves out, learned from an env, and the system whose step includes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network, beyond
from pncbf_gym.compiled.elementary import clip, exp, where
from pncbf_gym.compiled.graph import Value, apply, graph_of
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.model import Model
from pncbf_gym.models.revised import Revised
from pncbf_gym.models.system import System

# The scatter of a step holds this share of the recorded errors.
_USUAL_ERRORS = 0.99


class Experience(NamedTuple):
    """Where a model that was learned from nothing has had data.

    Attributes:
        states: A sample of the states that the env was in, (N, n_x).
        starts: A sample of the env's resets, (N, n_x).
        fence: The lowest and the highest value of each state entry from which a step can be predicted, (2, n_x).
        levels: The lowest and the highest value of each entry that is always a whole number, and else ±inf, (2, n_x).
    """

    states: Array
    starts: Array
    fence: Array
    levels: Array


@dataclass(frozen=True)
class Residual:
    """The learned difference between the env's next state and the model's, and the error that is left even then.

    Attributes:
        networks: They take the model's `residual_inputs`, and their outputs are added to the next state. If there are
            `errors`, the last network has n_x more outputs: the logarithm of the size of each entry's random error.
        drift: For each state entry, a bound on the error that every step may add.
        noise: For each state entry, a bound on the error of a reading.
        room: How far the filter must stay from the limits, in levels, as hostile episodes on the env have shown.
        errors: The recorded random errors of successive steps, divided by their sizes, (N, n_x). A random step replays
            the row that its seed picks. So a rollout meets the errors with their real correlations.
        largest: The largest random error of each state entry, (1, n_x). No error is replayed larger, since between
            the data a predicted size can come out a million times too large.
        experience: Where the data lay, if the whole model was learned.
    """

    networks: tuple[Network, ...]
    drift: list[float]
    noise: list[float]
    room: float = 0.0
    errors: Array | None = None
    largest: Array | None = None
    experience: Experience | None = None

    def applied_to(self, system: System) -> System:
        """Return the system whose step includes this residual."""
        samples = self.experience and (self.experience.states, self.experience.starts)
        return system.with_model(lambda rough: Corrected(rough, self), samples)


class Corrected(Revised):
    """A model whose step has a learned residual added to it."""

    def __init__(self, rough: Model, residual: Residual) -> None:
        super().__init__(rough, random=residual.errors is not None)
        self._residual = residual

    def _prediction(self, x: Sequence[Value], u: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        """Return the typical next state, and the size of each entry's random error."""
        after = self._rough.step(x, u)
        inputs = self._rough.residual_inputs(x, u, after)
        outputs: list[Value] = []
        for network in self._residual.networks:
            if network.sizes[0] != len(inputs):
                raise BarrierError("This barrier's correction does not fit its system", "Train the barrier again.")
            routine = replace(network.shape, weights=network.packed.tobytes())
            outputs = routine(list(map(clip, inputs, *network.bounds.tolist())))
            after = [value + extra for value, extra in zip(after, outputs, strict=False)]
        return after, [exp(size) for size in outputs[self.n_x :]]

    def _rounded(self, x: list[Value]) -> list[Value]:
        """Round the entries of a state that were whole numbers in all the data, and keep them in their range."""
        if self._residual.experience is None:
            return x
        rounded = list(x)
        for i, (low, high) in enumerate(self._residual.experience.levels.T.tolist()):
            if low > -math.inf:
                rounded[i] = clip(apply("rint", x[i]), low, high)
        return rounded

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._rounded(self._prediction(x, u)[0])

    def random_step(self, x: Sequence[Value], u: Sequence[Value], seed: Value) -> list[Value]:
        """Add the recorded error that `seed` picks to the typical step. Outside the data, the result is NaN."""
        after, sizes = self._prediction(x, u)
        errors = np.asarray(self._residual.errors, float)
        table = errors.tobytes()
        row_start = (seed % len(errors)) * self.n_x
        for i, largest in enumerate(np.asarray(self._residual.largest)[0].tolist()):
            error = graph_of(x).node("lookup", [row_start], (table, i, errors.size - self.n_x))
            after[i] = after[i] + clip(sizes[i] * error, -largest, largest)
        after = self._rounded(after)
        if self._residual.experience is None:
            return after
        fence = self._residual.experience.fence.T.tolist()
        outside = sum(value != clip(value, low, high) for value, (low, high) in zip(x, fence, strict=True))
        return [where(outside > 0, math.nan, value) for value in after]

    def knows(self, x: Array) -> Array:
        """Return whether a step can be predicted from each state."""
        if self._residual.experience is None:
            return super().knows(x)
        return np.asarray(~beyond(self._residual.experience.fence, x).any(axis=1))

    def sizes(self, x: Array, u: Array) -> Array:
        """Return the predicted size of each entry's random error in these steps, (N, n_x)."""
        return self.apply(self.program("sizes", lambda x, u: self._prediction(x, u)[1], self.n_u), x, u)

    @cached_property
    def _usual(self) -> Array:
        """The multiple of its size that each entry's error usually stays within."""
        return np.asarray(np.quantile(np.abs(np.asarray(self._residual.errors)), _USUAL_ERRORS, axis=0))

    def scatter(self, x: Array, u: Array) -> Array:
        """Return how far chance usually moves each entry of the next state, (N, n_x)."""
        return np.minimum(self._usual * self.sizes(x, u), np.asarray(self._residual.largest)[0])
