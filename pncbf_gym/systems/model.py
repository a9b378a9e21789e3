"""What envs, training and filters need of a system: a step, h and features, as formulas and as machine code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Formula, Program, run_program
from pncbf_gym.compiled.threads import over_rows
from pncbf_gym.systems.functions import FunctionTable


class CompiledModel(NamedTuple):
    """A model as kernels take it: its sizes, and the addresses of step(x, u), h(x) and features(x)."""

    n_x: int
    n_u: int
    n_h: int
    n_features: int
    step: int
    h: int
    features: int


class Model(ABC):
    """The formulas take and return lists of symbols, so others can be built on them, derivatives included."""

    substeps = 1
    costly = False

    def __init__(self, functions: FunctionTable) -> None:
        self.functions = functions
        self.n_x, self.n_u = (rows.shape[1] for rows in functions.examples)
        self._programs: dict[Hashable, Program] = {}

    @abstractmethod
    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        """The state after holding u for one step."""

    def h(self, x: Sequence[Value]) -> list[Value]:
        return self.functions["h"](x)

    def features(self, x: Sequence[Value]) -> list[Value]:
        return self.functions["features"](x)

    def program(self, key: Hashable, formula: Formula, second: int = 0) -> Program:
        """`formula(x, second row)` compiled, once for each `key`, which must name all that it depends on."""
        if key not in self._programs:
            self._programs[key] = Program(formula, self.n_x, second)
        return self._programs[key]

    @cached_property
    def stepper(self) -> Program:
        return self.program("step", self.step, self.n_u)

    @cached_property
    def compiled(self) -> CompiledModel:
        h, features = self.functions["h"].program, self.functions["features"].program
        sizes = self.n_x, self.n_u, h.size, features.size
        return CompiledModel(*sizes, self.stepper.address, h.address, features.address)

    def run(self, loop: Callable[..., Any], shared: tuple[Any, ...], rows: tuple[Any, ...], cost: float) -> None:
        """`over_rows` for a kernel that calls this model."""
        if self.functions.in_python:
            loop(*shared, *rows)
            self.functions.raise_pending()
        elif len(rows[0]) == 1:
            loop(*shared, *rows)
        else:
            over_rows(loop, shared, rows, cost)

    def apply(self, program: Program, x: Array, second: Array | None = None, parameters: int = 0) -> Array:
        """One of this model's programs on rows (N, n_x), and (N, k) if it takes a second."""
        out = np.empty((len(x), program.size))
        x = contiguous(x)
        self.run(
            run_program,
            (program.address, parameters),
            (x, x if second is None else contiguous(second), out),
            program.cost,
        )
        return out
