"""Record a function by running it on symbols, once for each way through its branches."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from pncbf_gym.compiled.elementary import where
from pncbf_gym.compiled.graph import Graph, Symbol, Untraceable, Value, apply, as_value
from pncbf_gym.compiled.symbol_arrays import lifted, objects
from pncbf_gym.compiled.tracing.reads import Reads
from pncbf_gym.compiled.tracing.stand_ins import StandIns

# Every path is computed for every state, so a function with more is left in Python.
_MOST_PATHS = 64


class _Tracer:
    def __init__(self, function: Callable[..., object], widths: Sequence[int], reads: Reads, root: object) -> None:
        self._reads = reads
        self._root = root
        self._function = function
        self._widths = widths
        self._graph = Graph()
        self._paths = 0

    def _run(self, choices: list[bool]) -> tuple[list[Symbol], list[Value]]:
        """Follow one path, which takes the `choices` at its first branches, and every later branch.

        Returns:
            The conditions of the branches that it met, and its results. The first result says whether every index
            was in range, and the rest are the function's outputs.
        """
        self._paths += 1
        met: list[Symbol] = []
        answers: dict[int, bool] = {}

        def decide(condition: Symbol) -> bool:
            if condition.index not in answers:
                if self._paths + len(met) - len(choices) >= _MOST_PATHS:
                    raise Untraceable("a loop or a long series of branches that depends on the state")
                answers[condition.index] = choices[len(met)] if len(met) < len(choices) else True
                met.append(condition)
            return answers[condition.index]

        graph = self._graph
        graph.decide = decide
        graph.conditions = []
        arguments = [lifted(objects(graph.inputs(*pair))) for pair in enumerate(self._widths)]
        stand_ins = StandIns(reads=self._reads, root=self._root)
        outputs = objects(stand_ins.of(self._function)(*arguments)).ravel().tolist()
        stand_ins.note_writes()
        valid = reduce(lambda a, b: apply("and", a, b), graph.conditions, 1.0)
        return met, [valid, *map(as_value, outputs)]

    def explore(self, choices: list[bool]) -> list[Value]:
        """Return the results over all the paths that begin with `choices`."""
        met, results = self._run(choices)
        for depth in range(len(met) - 1, len(choices) - 1, -1):
            others = self.explore([*choices, *[True] * (depth - len(choices)), False])
            results = [where(met[depth], a, b) for a, b in zip(results, others, strict=True)]
        return results


def trace(function: Callable[..., object], widths: Sequence[int], reads: Reads, root: object) -> list[Value]:
    """Return the flattened outputs of `function`, which takes a vector of each width.

    They are NaN where it would raise IndexError. What it reaches from `root` is noted in `reads`.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        valid, *outputs = _Tracer(function, widths, reads, root).explore([])
    return [where(valid, value, math.nan) for value in outputs]
