"""What a model leaves out, learned from an env, and the system whose step includes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network, beyond
from pncbf_gym.compiled.elementary import clip, exp, where
from pncbf_gym.compiled.graph import Value, apply, graph_of
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.model import Model
from pncbf_gym.models.revised import Revised
from pncbf_gym.models.system import System

_USUAL_ERRORS = 0.99  # The share of the recorded errors that are within the scatter.


class Experience(NamedTuple):
    """Where a model that was learned from nothing has had data.

    Attributes:
        states, starts: Some that the env was in, and some of its resets, (N, n_x).
        fence: The lowest and highest of each state from which a step can be predicted, (2, n_x).
        levels: The lowest and highest of each state that is always a whole number, and else ±inf, (2, n_x).
    """

    states: Array
    starts: Array
    fence: Array
    levels: Array


@dataclass(frozen=True)
class Residual:
    """What the env's next state has that the model's lacks, and what is left even then.

    Attributes:
        networks: They take the model's `residual_inputs`, and their outputs are added to the next state. Where there
            are `errors`, the last one goes on to give the logarithm of each one's size.
        drift, noise: For each state, bounds on the error that may build up in every step, and on that of a reading.
        room: In levels: what hostile episodes on the env showed that the filter must leave.
        errors: The random errors of successive steps, over their sizes, (N, n_x). A random step replays the one that
            its die picks, so a rollout meets them as they came: together, and as steadily or not.
        largest: Each state's largest random error, (1, n_x). None is replayed larger: between the data, a size can
            come out a million times too large.
    """

    networks: tuple[Network, ...]
    drift: list[float]
    noise: list[float]
    room: float = 0.0
    errors: Array | None = None
    largest: Array | None = None
    experience: Experience | None = None

    def applied_to(self, system: System) -> System:
        samples = self.experience and (self.experience.states, self.experience.starts)
        return system.with_model(lambda rough: Corrected(rough, self), samples)


class Corrected(Revised):
    def __init__(self, rough: Model, residual: Residual) -> None:
        super().__init__(rough, random=residual.errors is not None)
        self._residual = residual

    def _prediction(self, x: Sequence[Value], u: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        """The typical next state, and the size of each entry's random error."""
        after, outputs = self._rough.step(x, u), list[Any]()
        inputs = self._rough.residual_inputs(x, u, after)
        for network in self._residual.networks:
            if network.sizes[0] != len(inputs):
                raise BarrierError("This barrier's correction does not fit its system", "Train the barrier again.")
            routine = replace(network.shape, weights=network.packed.tobytes())
            outputs = routine([clip(*triple) for triple in zip(inputs, *network.bounds.tolist(), strict=True)])
            after = [value + extra for value, extra in zip(after, outputs, strict=False)]
        return after, [exp(size) for size in outputs[self.n_x :]]

    def _possible(self, x: list[Value]) -> list[Value]:
        if (experience := self._residual.experience) is None:
            return x
        entries = zip(x, *experience.levels.tolist(), strict=True)
        return [clip(apply("rint", value), low, high) if low > -math.inf else value for value, low, high in entries]

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._possible(self._prediction(x, u)[0])

    def random_step(self, x: Sequence[Value], u: Sequence[Value], die: Value) -> list[Value]:
        (after, sizes), errors = self._prediction(x, u), np.asarray(self._residual.errors, float)
        row, table, last = (die % len(errors)) * self.n_x, errors.tobytes(), errors.size - self.n_x
        drawn = (graph_of(x).node("lookup", [row], (table, i, last)) for i in range(self.n_x))
        terms = zip(after, sizes, drawn, np.asarray(self._residual.largest)[0].tolist(), strict=True)
        after = self._possible([value + clip(size * error, -most, most) for value, size, error, most in terms])
        if (experience := self._residual.experience) is None:
            return after
        outside = sum(value != clip(value, *sides) for value, *sides in zip(x, *experience.fence.tolist(), strict=True))
        return [where(outside > 0, math.nan, value) for value in after]

    def knows(self, x: Array) -> Array:
        experience = self._residual.experience
        return super().knows(x) if experience is None else np.asarray(~beyond(experience.fence, x).any(axis=1))

    def sizes(self, x: Array, u: Array) -> Array:
        """Those of the random errors, (N, n_x)."""
        return self.apply(self.program("sizes", lambda x, u: self._prediction(x, u)[1], self.n_u), x, u)

    @cached_property
    def _usual(self) -> Array:
        return np.asarray(np.quantile(np.abs(np.asarray(self._residual.errors)), _USUAL_ERRORS, axis=0))

    def scatter(self, x: Array, u: Array) -> Array:
        return np.minimum(self._usual * self.sizes(x, u), np.asarray(self._residual.largest)[0])
