"""Present any barrier as a program that kernels can call."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.callbacks import Callback, row_callback


class CompiledBarrier(NamedTuple):
    """How a kernel evaluates a barrier.

    Attributes:
        values: The address of the program. It writes the barrier's values, and then one more number, which is
            positive at a state outside the barrier's training data.
        parameters: The address of the program's weights.
        size: The number of the barrier's values.
    """

    values: int
    parameters: int
    size: int


class Evaluator:
    """Keeps alive the code and the weights to which a `CompiledBarrier` points.

    Attributes:
        compiled: The addresses, for kernels.
        callback: The way back into Python for a barrier that is not compiled, or else None.
        cost: The rough microseconds for one state, or 0 for a barrier in Python, which threads would not speed up.
    """

    def __init__(self, barrier: Barrier) -> None:
        self._barrier = barrier
        self.callback: Callback | None = None
        program = barrier.program
        if program is not None:
            self.compiled = CompiledBarrier(program.address, barrier.parameters, program.size - 1)
            self.cost = program.cost
            return

        def outputs(x: Array) -> Array:
            return np.column_stack([barrier.evaluate(x), np.zeros(len(x))])

        self.callback = row_callback(outputs, barrier.system.n_x, barrier.size + 1)
        self.compiled = CompiledBarrier(self.callback.address, self.callback.parameters, barrier.size)
        self.cost = 0.0
