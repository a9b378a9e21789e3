"""What a rough model leaves out, learned from an env, and the system whose step includes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.models.model import Model
from pncbf_gym.models.system import System


@dataclass(frozen=True)
class Residual:
    """What the env's next state has that the model's lacks, and bounds on what is left even then.

    Attributes:
        networks: Their outputs are added to the next state. Each takes the features, the control, and the change
            of state that the rough model predicts.
        drift, noise: For each state: the error that may build up in every step, and that of a reading.
        room: In levels: what hostile episodes on the env showed that the filter must leave.
    """

    networks: tuple[Network, ...]
    drift: list[float]
    noise: list[float]
    room: float = 0.0

    def applied_to(self, system: System) -> System:
        return system.with_model(lambda rough: _Corrected(rough, self.networks))


class _Corrected(Model):
    def __init__(self, rough: Model, networks: Sequence[Network]) -> None:
        super().__init__(rough.functions, rough.actions, rough.dt)
        self._rough, self._networks = rough, networks

    def vector_fields(self, x: Array) -> Array:
        return self._rough.vector_fields(x)

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        after = self._rough.step(x, u)
        inputs = [*self.features(x), *u, *(new - old for new, old in zip(after, x, strict=True))]
        for network in self._networks:
            routine = replace(network.shape, weights=network.packed.tobytes())
            outputs = routine([clip(*triple) for triple in zip(inputs, *network.bounds.tolist(), strict=True)])
            after = [value + extra for value, extra in zip(after, outputs, strict=True)]
        return after
