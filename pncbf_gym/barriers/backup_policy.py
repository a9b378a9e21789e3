"""The backup policy of a trained barrier."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import maximum, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup


def _best(values: range, scores: Iterator[Value]) -> Value:
    """Take a score for each of the values from `scores`, and return the value whose score is highest."""
    best = float(values[0])
    highest = next(scores)
    for value, score in zip(values[1:], scores, strict=False):
        best = where(score > highest, float(value), best)
        highest = maximum(score, highest)
    return best


class BackupPolicy(Backup):
    """A network from the system's features to its controls, as `Actions.from_outputs` reads it."""

    def __init__(self, system: System, network: Network) -> None:
        if network.sizes[-1] != system.actions.n_outputs:
            raise BarrierError("This barrier's backup policy does not fit its system", "Train the barrier again.")
        super().__init__(system)
        self.network = network

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self.network.parameters

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        outputs = self.network.formula(self.system.model, x)[0]
        actions = self.system.actions
        if actions.scored:
            scores = iter(outputs)
            return self.as_sent([_best(values, scores) for values in actions.scored])
        limits = zip(outputs, actions.low.tolist(), actions.high.tolist(), strict=True)
        return self.as_sent([(low + high) / 2 + (high - low) / 2 * y for y, low, high in limits])

    @cached_property
    def program(self) -> Program:
        return self.network.program(self.system.model, "backup", self.formula)
