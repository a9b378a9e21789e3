"""Any barrier as a program that kernels can call."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.callbacks import Callback, row_callback


class CompiledBarrier(NamedTuple):
    """The addresses of the program and of its weights, and the number of values.

    The program gives one more column than that, which is positive at a state outside the barrier's training data.
    """

    values: int
    parameters: int
    size: int


class Evaluator:
    """It owns the code and the weights that `compiled` points to.

    Attributes:
        callback: What calls the barrier in Python, unless it is compiled.
        cost: A rough time for one state, in microseconds.
    """

    def __init__(self, barrier: Barrier) -> None:
        self.callback: Callback | None = None
        if (program := barrier.program) is not None:
            self.compiled, self._barrier = (
                CompiledBarrier(program.address, barrier.parameters, program.size - 1),
                barrier,
            )
            self.cost = program.cost
            return

        def values(x: Array) -> Array:
            return np.column_stack([barrier.evaluate(x), np.zeros(len(x))])

        size = barrier.evaluate(barrier.system.examples[0][:1]).shape[1]
        self.callback = row_callback(values, barrier.system.n_x, size + 1)
        self.compiled, self.cost = CompiledBarrier(self.callback.address, self.callback.parameters, size), 0.0
