"""Code that a graph calls without seeing inside: a network, a function of the C library, an opaque function.

Each is `void(i64 active, double *in, i8 *parameters, double *out)`. The arrays hold LANES values for each entry, one
from each row of a batch, of which the first `active` count. A routine must write every lane.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pncbf_gym.compiled.graph import Graph, Value, as_value, graph_of

LANES = 4
SIGNATURE = "(i64 %active, double* %in, i8* %parameters, double* %out)"


class Routine(ABC):
    """Code that a graph can call. Calling a routine on symbols puts it into their graph.

    Attributes:
        n_outputs: How many entries it writes.
        operations: Its rough cost, in operations of a graph.
        cacheable: False if its definition holds an address of this process.
    """

    n_outputs: int
    operations = 100
    cacheable = True

    @abstractmethod
    def definition(self, name: str) -> tuple[str, set[str]]:
        """Return the LLVM code that defines this routine as `name`, and the declarations that the code needs."""

    @abstractmethod
    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        """Return the derivative of sum(slopes × outputs) by each input."""

    def __call__(self, inputs: Sequence[Value], graph: Graph | None = None) -> list[Value]:
        graph = graph or graph_of(inputs)
        node = graph.node("call", list(map(as_value, inputs)), self)
        return [graph.node("item", [node], index) for index in range(self.n_outputs)]


@dataclass(frozen=True)
class LibraryFunction(Routine):
    """A function of the C library, with a formula for its derivative by each of its `arity` arguments."""

    name: str
    arity: int
    derivatives: Callable[..., Sequence[Value]]
    n_outputs: int = 1

    def definition(self, name: str) -> tuple[str, set[str]]:
        lines = [f"define internal void {name}{SIGNATURE} {{", "lane0:"]
        for lane in range(LANES):
            for i in range(self.arity):
                lines.append(f"%p{lane}.{i} = getelementptr double, double* %in, i64 {i * LANES + lane}")
                lines.append(f"%x{lane}.{i} = load double, double* %p{lane}.{i}")
            arguments = ", ".join(f"double %x{lane}.{i}" for i in range(self.arity))
            lines.append(f"%y{lane} = call double @{self.name}({arguments})")
            for rest in range(lane, LANES):
                lines.append(f"%q{lane}.{rest} = getelementptr double, double* %out, i64 {rest}")
                lines.append(f"store double %y{lane}, double* %q{lane}.{rest}")
            lines.append(f"%more{lane} = icmp sgt i64 %active, {lane + 1}")
            lines += [f"br i1 %more{lane}, label %lane{lane + 1}, label %lane{LANES}", f"lane{lane + 1}:"]
        declaration = f"declare double @{self.name}({', '.join(['double'] * self.arity)})"
        return "\n".join([*lines, "ret void", "}"]), {declaration}

    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        return [slopes[0] * derivative for derivative in self.derivatives(*inputs)]
