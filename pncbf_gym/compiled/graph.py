"""Formulas as graphs of scalar operations. Arithmetic on a `Symbol` records a node in place of computing.

A value is a `Symbol` or a number. Truth values are 0.0 and 1.0. Equal operations on equal values share one node.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

Value = Any

# This is what each operation gives on plain numbers. The others are "input", "parameter", "lookup", "call" and "item".
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "eq", "ne")},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "trunc", "rint", "copysign", "sin", "cos", "exp", "log")},
    "div": np.divide,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": lambda condition, a, b: a if condition else b,
    "single": np.float32,
    "exponent": lambda x: math.frexp(x)[1] - 1,
    "pow2": np.exp2,
}
TRUTH_VALUES = {"lt", "le", "eq", "ne", "and", "or", "not"}


class Untraceable(BaseException):
    """A function did something that a graph cannot record. No `except Exception` of the user's may swallow it."""


class Graph:
    """The nodes made so far.

    Attributes:
        decide: Answers `if symbol:` while a user's function is being traced.
        conditions: Truth values that must all hold, or the traced function would have raised.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[object, ...], Symbol] = {}
        self.decide: Callable[[Symbol], bool] = lambda symbol: _refuse("a branch on a symbol")
        self.conditions: list[Value] = []

    def node(self, op: str, args: Sequence[Value] = (), data: object = None) -> "Symbol":
        """Return the node for an operation on some values. It is made only if the graph has no equal one."""
        key = (op, data, *[arg.index if isinstance(arg, Symbol) else arg.hex() for arg in args])
        if key not in self._nodes:
            self._nodes[key] = Symbol(self, op, tuple(args), data, len(self._nodes))
        return self._nodes[key]

    def inputs(self, array: int, count: int) -> list[Value]:
        """Return the entries of a row of the first (0) or second (1) array that a program takes."""
        return [self.node("input", (), (array, column)) for column in range(count)]


def _refuse(what: str) -> NoReturn:
    raise Untraceable(what)


def _binary(function: Callable[[Value, Value], Value]) -> tuple[Any, Any]:
    """Return an operator and its reflection. Both leave arrays to NumPy."""

    def forward(a: Value, b: Value) -> Value:
        return function(a, b) if isinstance(b, _SCALARS) else NotImplemented

    def reflected(a: Value, b: Value) -> Value:
        return function(b, a) if isinstance(b, _SCALARS) else NotImplemented

    return forward, reflected


def _named(op: str) -> tuple[Any, Any]:
    return _binary(lambda a, b: apply(op, a, b))


def logical(op: str, *args: Value) -> Value:
    """Apply &, | or ~. They mean "and", "or" and "not", and take truth values alone."""
    if not all(arg.op in TRUTH_VALUES if isinstance(arg, Symbol) else arg in (0, 1) for arg in args):
        raise Untraceable("a bitwise operation on a number")
    return apply(op, *args)


def power(base: Value, exponent: Value) -> Value:
    """Raise to a power: by products and a square root for a small multiple of a half, and else by exp and log."""
    if isinstance(exponent, Symbol) or not math.isfinite(exponent) or abs(exponent) > 64 or exponent % 0.5:
        size = apply("where", exponent == 0, 1.0, apply("exp", exponent * apply("log", abs(base))))
        sign = apply("where", exponent % 1 == 0, 1 - 2 * (exponent % 2), math.nan)
        return size * apply("where", base < 0, sign, 1.0)
    if exponent < 0:
        return 1 / power(base, -exponent)
    if exponent % 1:
        return power(base, exponent - 0.5) * apply("sqrt", base)
    if exponent <= 1:
        return base if exponent else 1.0
    half = power(base, exponent // 2)
    if exponent % 2:
        return half * half * base
    return half * half


class Symbol:
    """A number that is not known until the graph runs. It is the result of the operation `op` on the values `args`.

    Attributes:
        index: Its number in its graph. Its arguments have lower ones.
        data: What else defines it. An "input" has (array, column), a "parameter" its place among the weights, a
            "lookup" (table, offset, highest index), a "call" its `Routine`, and an "item" which output of a call it is.
    """

    __slots__ = ("args", "data", "graph", "index", "op")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, graph: Graph, op: str, args: tuple[Value, ...], data: Any, index: int) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.data = data
        self.index = index

    __add__, __radd__ = _named("add")
    __sub__, __rsub__ = _named("sub")
    __mul__, __rmul__ = _named("mul")
    __truediv__, __rtruediv__ = _named("div")
    __floordiv__, __rfloordiv__ = _binary(lambda a, b: apply("floor", a / b))
    __mod__, __rmod__ = _binary(lambda a, b: a - b * apply("floor", a / b))
    __pow__, __rpow__ = _binary(power)
    __lt__, __gt__ = _named("lt")
    __le__, __ge__ = _named("le")
    __eq__ = _named("eq")[0]
    __ne__ = _named("ne")[0]
    __and__, __rand__ = _binary(lambda a, b: logical("and", a, b))
    __or__, __ror__ = _binary(lambda a, b: logical("or", a, b))

    def __invert__(self) -> Value:
        return logical("not", self)

    def __neg__(self) -> Value:
        return apply("neg", self)

    def __pos__(self) -> Value:
        return self

    def __abs__(self) -> Value:
        return apply("abs", self)

    def __round__(self, digits: int = 0) -> Value:
        return apply("rint", self * 10**digits) / 10**digits

    def __bool__(self) -> bool:
        return self.graph.decide(self if self.op in TRUTH_VALUES else self != 0)

    def __float__(self) -> float:
        raise Untraceable("a call that needs a plain number")

    def __index__(self) -> int:
        raise Untraceable("a count or an index that depends on the state")

    def __hash__(self) -> int:
        raise Untraceable("a key that depends on the state")

    def item(self) -> Value:
        return self


_SCALARS = (Symbol, float, int, Real, np.bool_)


def as_value(number: Value) -> Value:
    """Return a symbol as it is, and any other number as a float."""
    return number if isinstance(number, Symbol) else float(number)


def _is(value: Value, number: float) -> bool:
    """Return whether a value is known to be this number before the graph runs."""
    return not isinstance(value, Symbol) and value == number


def _shortcut(op: str, args: list[Value]) -> Value | None:
    """Return an operation's result if it needs no new node. So the zeros and ones of a matrix cost nothing."""
    a = args[0]
    b = args[-1]
    if op in ("add", "mul", "and", "or"):
        neutral = float(op in ("mul", "and"))
        for one, other in ((a, b), (b, a)):
            if _is(one, neutral):
                return other
            if op != "add" and _is(one, 1 - neutral):
                return one
    if (op == "sub" and _is(b, 0)) or (op == "div" and (_is(b, 1) or _is(a, 0))):
        return a
    if op == "where":
        condition, if_true, if_false = args
        if _is(condition, 0):
            return if_false
        are_equal = if_true is if_false or (type(if_false) is float and _is(if_true, if_false))
        if are_equal or not isinstance(condition, Symbol):
            return if_true
    return None


def apply(op: str, *values: Value) -> Value:
    """Apply one of OPERATIONS. It is computed now if it can be, and recorded otherwise."""
    args = list(map(as_value, values))
    graph = next((arg.graph for arg in args if isinstance(arg, Symbol)), None)
    if graph is None:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*args))
    result = _shortcut(op, args)
    return graph.node(op, args) if result is None else result


def graph_of(values: Iterable[Value]) -> Graph:
    return next(value.graph for value in values if isinstance(value, Symbol))


def ordered(outputs: Iterable[Value]) -> list[Symbol]:
    """Return the nodes that `outputs` depend on, each after its arguments."""
    found: dict[int, Symbol] = {}
    waiting = list(outputs)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Symbol) and value.index not in found:
            found[value.index] = value
            waiting += value.args
    return [found[index] for index in sorted(found)]


def replay(
    outputs: Sequence[Value],
    graph: Graph,
    inputs: Sequence[Sequence[Value]],
    rules: Mapping[str, Callable[..., Value]] | None = None,
) -> list[Value]:
    """Record `outputs` again in `graph`, with inputs[array][column] for each input and `rules` for some operations."""
    new: dict[int, Value] = {}
    for node in ordered(outputs):
        args = [new[arg.index] if isinstance(arg, Symbol) else arg for arg in node.args]
        if node.op == "input":
            value = inputs[node.data[0]][node.data[1]]
        elif rules and node.op in rules:
            value = rules[node.op](*args)
        elif node.op in OPERATIONS:
            value = apply(node.op, *args)
        else:
            value = graph.node(node.op, args, node.data)
        new[node.index] = as_value(value)
    return [new[value.index] if isinstance(value, Symbol) else value for value in outputs]
