"""A formula that is compiled once and called many times, so that a long one still fits the processor's code cache."""

from collections.abc import Callable, Sequence
from functools import cached_property

from pncbf_gym.compiled.codegen import routine_text
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.elementary import lowered
from pncbf_gym.compiled.graph import Value, ordered
from pncbf_gym.compiled.routines import Routine


class Subroutine(Routine):
    """`formula` maps a list of `n_inputs` symbols to a list of outputs."""

    def __init__(self, formula: Callable[[list[Value]], Sequence[Value]], n_inputs: int) -> None:
        self._formula = formula
        self._n_inputs = n_inputs
        self._outputs = lowered(lambda inputs, _: formula(inputs), (n_inputs, 0))
        nodes = ordered(self._outputs)
        self.n_outputs = len(self._outputs)
        self.operations = len(nodes)
        self.cacheable = all(node.data.cacheable for node in nodes if node.op == "call")

    def definition(self, name: str) -> tuple[str, set[str]]:
        return routine_text(self._outputs, name)

    @cached_property
    def _backward(self) -> "Subroutine":
        n = self._n_inputs
        return Subroutine(lambda row: pull_back(self._formula(row[:n]), row[n:], row[:n]), n + self.n_outputs)

    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        return self._backward([*inputs, *slopes])
