"""One of the user's functions, in the fastest form that gives the same results as Python."""

import linecache
import traceback
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback
from pncbf_gym.compiled.graph import Graph, Untraceable, Value, graph_of, replay
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.tracing.opaque import OpaqueFunction, through_python
from pncbf_gym.compiled.tracing.paths import trace
from pncbf_gym.compiled.tracing.reads import Reads
from pncbf_gym.compiled.transient import Transient

_OWN_FOLDER = str(Path(__file__).parents[1])


class Composed(Transient):
    """A function of one vector that is a `formula` already, since it is made of others that have been traced."""

    def __init__(self, formula: Callable[[Sequence[Value]], list[Value]], width: int) -> None:
        self.formula = formula
        self._width = width

    @cached_property
    def _program(self) -> Program:
        return Program(lambda x, _: self.formula(x), self._width)

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._program(x[None])[0])


class Forms(NamedTuple):
    """What to try in place of a function, before it is left in Python.

    Attributes:
        traceable: The same function in a form that may take symbols, or None.
        owners: Each owns machine code that may give the same results, as an `OpaqueFunction` takes it.
    """

    traceable: Callable[..., ArrayLike] | None
    owners: Sequence[object]


class UserFunction:
    """A user's `function` of one or two vectors. Calling this object on symbols puts the function into their graph.

    It is traced if it can be, and else left in Python.

    Args:
        examples: Rows of each argument, on which the compiled code must agree with Python.
        scales: The size of a large change in each entry of each argument.
        compiles: False leaves it in Python.
        private: The other forms of a function of private objects, which nobody changes.

    Attributes:
        program: The function alone, compiled.
        traced: Whether its own operations are in the graph, with exact derivatives and vector instructions.
        obstacle: A description of the line that keeps it in Python, or None if it is compiled.
        callback: What calls it in Python, or None if it is compiled.
    """

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        examples: Sequence[Array],
        scales: Sequence[Array],
        compiles: bool = True,
        private: Forms | None = None,
    ) -> None:
        self._function = function
        self._examples = examples
        self._scales = np.concatenate(scales)
        self._widths = [rows.shape[1] for rows in examples]
        self._expected = self._in_python()
        self._reads = Reads()
        self._checked_row = 0
        self._can_change = private is None and not isinstance(function, Composed)
        self.obstacle: str | None = None
        self.callback: Callback | None = None
        size = self._expected.shape[1]
        self._traceable, owners = private or Forms(function, ())
        self.traced = compiles and self._traceable is not None and self._attempt(partial(self._trace, self._reads))
        self._can_change &= self._reads.has_users_code or not self.traced
        if not (self.traced or any(self._attempt(partial(self._hide, owner)) for owner in owners)):
            self.callback = through_python(function, self._widths, size)
            self._adopt(self._hide(self.callback))

    def __call__(self, *arguments: Sequence[Value]) -> list[Value]:
        return replay(self._outputs, graph_of(value for argument in arguments for value in argument), arguments)

    def _in_python(self) -> Array:
        with np.errstate(all="ignore"):
            results = [self._function(*map(np.array, rows)) for rows in zip(*self._examples, strict=True)]
        return np.array([np.asarray(result, dtype=np.float64).ravel() for result in results])

    def _trace(self, reads: Reads) -> list[Value]:
        if isinstance(self._function, Composed):
            return self._function.formula(Graph().inputs(0, self._widths[0]))
        assert self._traceable is not None
        return trace(self._traceable, self._widths, reads, self._traceable)

    def _hide(self, owner: object) -> list[Value]:
        """Record the function as one call of machine code, into which the graph cannot see."""
        graph = Graph()
        inputs = [value for pair in enumerate(self._widths) for value in graph.inputs(*pair)]
        return OpaqueFunction(owner, self._scales, self._expected.shape[1])(inputs)

    def _adopt(self, outputs: list[Value]) -> None:
        self._outputs = outputs
        self.program = Program(self, *self._widths)

    def _attempt(self, record: Callable[[], list[Value]]) -> bool:
        """Compile what `record` gives, and return whether it agrees with Python. If not, the `obstacle` says why."""
        try:
            self._adopt(record())
        except (Exception, Untraceable) as error:  # Unsupported code shows as many kinds of exception.
            self.obstacle = self.obstacle or self._describe(error)
            return False
        found = self.program(self._examples[0], self._examples[-1])
        expected = self._expected
        sizes = np.abs(expected).max(axis=0)
        if found.shape != expected.shape or not (np.abs(found - expected) <= 1e-6 * sizes + 1e-12 * sizes.max()).all():
            self.obstacle = self.obstacle or f"{self._place([])} gives other results when it is compiled"
            return False
        self.obstacle = None
        return True

    def _place(self, frames: list[tuple[str, int]]) -> str:
        """Name the last of some frames, or else the function's own first line."""
        code = getattr(self._function, "__code__", None)
        if not frames and code is not None:
            frames = [(code.co_filename, code.co_firstlineno)]
        if not frames:
            return repr(self._function)
        file, line = frames[-1]
        source = linecache.getline(file, line).strip()
        return f"line {line} of {Path(file).name}" + (f", `{source}`," if source else "")

    def _describe(self, error: BaseException) -> str:
        frames = [(frame.filename, frame.lineno or 0) for frame in traceback.extract_tb(error.__traceback__)]
        frames = [frame for frame in frames if not frame[0].startswith(_OWN_FOLDER)]
        users = [frame for frame in frames if frame[0] == frames[0][0] or "-packages" not in frame[0]]
        what = error.args[0] if isinstance(error, Untraceable) else "an operation that takes only plain numbers"
        return f"{self._place(users)} has {what}"

    def change(self) -> str | None:
        """Name what the compiled code holds as a constant and has changed since, if anything. It is named once."""
        if not self._can_change:
            return None
        paths = self._reads.changed(self._function)
        if paths:
            if not self._traces_the_same():
                self._can_change = False
                return self._reads.name(paths[0])
            for path in paths:  # Such as a counter that is kept beside a limit.
                del self._reads.found[path]
            self._reads.complete = False
        if not (self.traced and self._reads.complete) and self._has_drifted():
            self._can_change = False
            return "something outside it"
        return None

    def _traces_the_same(self) -> bool:
        """Return whether a new trace gives the same graph as the compiled one."""
        try:  # Equal graphs share their machine code.
            outputs = self._trace(Reads())
            again = Program(lambda *rows: replay(outputs, rows[0][0].graph, rows), *self._widths)
        except (Exception, Untraceable):
            return False
        return again.address == self.program.address

    def _has_drifted(self) -> bool:
        """Return whether Python no longer gives what was compiled, at the next of the examples."""
        row = self._checked_row = (self._checked_row + 1) % len(self._expected)
        with np.errstate(all="ignore"):
            found = np.ravel(np.asarray(self._function(*(rows[row].copy() for rows in self._examples)), np.float64))
        return found.tobytes() != self._expected[row].tobytes() and not np.allclose(found, self._expected[row])
