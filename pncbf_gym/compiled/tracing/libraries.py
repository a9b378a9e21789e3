"""What `numpy`, `math` and the built-ins mean during a trace, wherever they would insist on plain numbers."""

import builtins
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.elementary import clip, log, sqrt, where
from pncbf_gym.compiled.graph import Symbol, Untraceable, Value
from pncbf_gym.compiled.symbol_arrays import FUNCTIONS, converted, elementwise, has_symbols, lifted, numeric, objects

# A larger linear system, or a longer table for `np.interp`, would make too large a graph.
_MOST_UNKNOWNS = 12
_MOST_KNOTS = 256

Function = Callable[..., Any]


def _triangular(matrix: Array, right: Array) -> tuple[Array, Value]:
    """Return [matrix | right] after Gaussian elimination with partial pivoting, and the sign of its permutation."""
    n = len(matrix)
    parity = 1.0
    if np.shape(matrix) != (n, n) or n > _MOST_UNKNOWNS:
        raise Untraceable(f"linear algebra on a matrix of shape {np.shape(matrix)}")
    rows = np.column_stack([objects(matrix), objects(right)])
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i, k]) > abs(rows[k, k])
            rows[k], rows[i] = elementwise(where, swap, rows[i], rows[k]), elementwise(where, swap, rows[k], rows[i])
            parity = where(swap, -parity, parity)
        for i in range(k + 1, n):
            factor = where(rows[k, k] == 0, 0.0, FUNCTIONS["divide"](rows[i, k], rows[k, k]))
            rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
    return rows, parity


def _solve(a: Array, b: Array) -> Array:
    rows = _triangular(a, b)[0]
    n = len(a)
    solution = rows[:, n:]
    for k in range(n - 1, -1, -1):
        known = rows[k, k + 1 : n].dot(solution[k + 1 :]) if k < n - 1 else 0.0
        solution[k] = elementwise(FUNCTIONS["divide"], solution[k] - known, rows[k, k])
    return solution.reshape(np.shape(b))


def _inverse(a: Array) -> Array:
    inverse = _solve(a, np.eye(len(a)))
    return np.asmatrix(inverse) if isinstance(a, np.matrix) else inverse


def _determinant(a: Array) -> Value:
    rows, parity = _triangular(a, np.zeros(len(a)))
    return math.prod(rows.diagonal(), start=parity)


def _norm(x: ArrayLike, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Any:
    sizes = abs(lifted(objects(x)))
    options: dict[str, Any] = {"axis": axis, "keepdims": keepdims}
    if ord is not None and np.ndim(x) > 1 and not isinstance(axis, int):
        raise Untraceable("the norm of a matrix")
    if ord == np.inf:
        return np.maximum.reduce(sizes, **options)
    terms = lifted(objects(x)) ** 2 if ord in (None, 2) else sizes**ord
    return np.add.reduce(terms, **options) ** (1 / (ord or 2))


def _interpolate(x: ArrayLike, xp: Array, fp: Array) -> Any:
    if has_symbols(xp) or len(xp) > _MOST_KNOTS or (np.diff(numeric(xp)) <= 0).any():
        raise Untraceable("np.interp on this table")

    def at(point: Value) -> Value:
        slopes = [(fp[i + 1] - fp[i]) / (xp[i + 1] - xp[i]) for i in range(len(xp) - 1)]
        return fp[0] + sum(slope * (clip(point, xp[i], xp[i + 1]) - xp[i]) for i, slope in enumerate(slopes))

    return elementwise(at, x)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    low, high = (
        next(limit for limit in side if limit is not None) for side in ((a_min, min, -np.inf), (a_max, max, np.inf))
    )
    return elementwise(clip, a, low, high)


def _filled(shape: int | tuple[int, ...], fill_value: Value, dtype: DTypeLike | None = None) -> Array:
    return np.broadcast_to(objects(converted(fill_value, dtype)), shape).copy()


def _as_array(a: ArrayLike, dtype: DTypeLike | None = None, ndmin: int = 0, **options: object) -> Array:
    return np.array(converted(a, dtype), dtype=object, ndmin=ndmin)


# These replace NumPy's functions in calls that involve a symbol. The others take arrays of objects as they are.
_NUMPY: dict[str, Function] = {
    **dict.fromkeys(("array", "asarray", "asanyarray", "ascontiguousarray"), _as_array),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda a, dtype=None: _filled(np.shape(a), 0.0, dtype)),
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: elementwise(round, a, decimals)),
    "ones_like": lambda a, dtype=None: _filled(np.shape(a), 1.0, dtype),
    "full": _filled,
    "where": lambda condition, a, b: elementwise(where, condition, a, b),
    "searchsorted": lambda a, v, side="left": elementwise(
        lambda x: sum(k < x if side == "left" else k <= x for k in a), v
    ),
    "clip": _clip,
    "interp": _interpolate,
    "solve": _solve,
    "inv": _inverse,
    "det": _determinant,
    "norm": _norm,
}


def _lifted_if_flat(value: object) -> object:
    """Turn a flat list that holds symbols into an array. A nested one, as `np.stack` takes, is left as it is."""
    is_flat = isinstance(value, list | tuple) and all(np.ndim(item) == 0 for item in value)
    return lifted(objects(value)) if is_flat and has_symbols(value) else value


class NumpyFunction:
    """A function of NumPy's whose arguments may hold symbols, and whose result can take them."""

    def __init__(self, function: Function) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        return NumpyFunction(member) if callable(member) else member

    def __call__(self, *args: object, **options: object) -> Any:
        function = self._function
        args = tuple(getattr(arg, "stands_for", arg) for arg in args)
        options = {key: getattr(value, "stands_for", value) for key, value in options.items()}
        if not has_symbols([*args, *options.values()]):
            return lifted(function(*numeric(args), **{key: numeric(value) for key, value in options.items()}))
        if function.__name__ in _NUMPY:
            return lifted(_NUMPY[function.__name__](*args, **options))
        options.pop("dtype", None)
        return lifted(function(*map(_lifted_if_flat, args), **options))


_MATH: dict[str, Function] = {
    **FUNCTIONS,
    **{name.replace("arc", "a"): function for name, function in FUNCTIONS.items() if name.startswith("arc")},
    "pow": FUNCTIONS["power"],
    "log": lambda x, base=None: log(x) if base is None else log(x) / log(base),
    "hypot": lambda *sides: sqrt(sum(side * side for side in sides)),
    "dist": lambda p, q: sqrt(sum((a - b) ** 2 for a, b in zip(p, q, strict=True))),
    "remainder": lambda a, b: a - b * FUNCTIONS["rint"](a / b),
    "fsum": sum,
}


def math_function(plain: Function) -> Function:
    """Return a function of `math` in a form that also takes symbols, if there is one."""
    symbolic = _MATH.get(plain.__name__)

    def function(*args: object, **options: object) -> Value:
        return symbolic(*args, **options) if symbolic and has_symbols(args) else plain(*args, **options)

    return function


class _NumberType(type):
    """Stands for float, int or one of NumPy's scalar types, as a conversion, a dtype and in `isinstance`."""

    stands_for: Any

    def __call__(cls, value: object = 0, *args: object) -> Any:
        return converted(value, cls.stands_for) if has_symbols(value) else cls.stands_for(value, *args)

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(0.0 if isinstance(value, Symbol) else value, cls.stands_for)


def number_type(kind: type) -> type:
    return _NumberType(kind.__name__, (), {"stands_for": kind})


def _extreme(plain: Function, choose: Callable[[Value, Value], Value]) -> Function:
    """Return `min` or `max` in a form that takes no branch on a symbol. `choose` picks one of two values."""

    def function(*args: Any, **options: object) -> Value:
        items = list(args[0]) if len(args) == 1 else args
        return reduce(choose, items) if has_symbols(items) and not options else plain(items, **options)

    return function


BUILT_INS = vars(builtins) | {
    "float": number_type(float),
    "int": number_type(int),
    "max": _extreme(max, lambda a, b: where(a < b, b, a)),
    "min": _extreme(min, lambda a, b: where(b < a, b, a)),
}
