"""NumPy arrays whose entries may be symbols, so that array code records the same graph as scalar code."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled import elementary
from pncbf_gym.compiled.elementary import LIBRARY, exp, log, maximum, minimum, sqrt, where
from pncbf_gym.compiled.graph import Symbol, Untraceable, Value, apply, logical, power

# Larger arrays of numbers are tables: they can be read, but take no symbols.
_MOST_ENTRIES = 4096

_OPERATION_OF = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "negative": "neg",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
    "not_equal": "ne",
}
# These stand for NumPy's ufuncs of the same names, on scalars that may be symbols.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{op: partial(apply, op) for op in ("sqrt", "floor", "trunc", "rint", "copysign", "sin", "cos", "exp", "log")},
    **{name: partial(apply, op) for name, op in _OPERATION_OF.items()},
    **{f"bitwise_{op}": partial(logical, op) for op in ("and", "or")},
    **{f"logical_{op}": lambda a, b, op=op: apply(op, a != 0, b != 0) for op in ("and", "or")},
    **{name.replace("a", "arc", 1) if name[0] == "a" else name: function for name, function in LIBRARY.items()},
    **dict.fromkeys(("absolute", "fabs"), abs),
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
    **dict.fromkeys(("power", "float_power"), power),
    **{name: getattr(elementary, name) for name in ("clip", "maximum", "minimum", "sign", "tanh")},
    "arcsinh": elementary.asinh,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "remainder": operator.mod,
    "floor_divide": operator.floordiv,
    "invert": partial(logical, "not"),
    "logical_not": lambda x: x == 0,
    "fmax": lambda a, b: where(a != a, b, where(a < b, b, a)),
    "fmin": lambda a, b: where(a != a, b, where(b < a, b, a)),
    "fmod": lambda a, b: a - b * apply("trunc", a / b),
    "ceil": lambda x: -apply("floor", -x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: apply("copysign", power(abs(x), 1 / 3), x),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": lambda a, b: maximum(a, b) + LIBRARY["log1p"](exp(minimum(a, b) - maximum(a, b))),
    "heaviside": lambda x, middle: where(x == 0, middle, x > 0),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
}


def has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, np.asarray(value).flat))
    return isinstance(value, Symbol) or (isinstance(value, list | tuple) and any(map(has_symbols, value)))


def objects(value: object) -> Array:
    """Return a plain array of Python objects."""
    return np.asarray(value, dtype=object)


def numeric(value: Any) -> Any:
    """Return a value that holds no symbols as NumPy itself would have made it."""
    if isinstance(value, SymbolArray):
        return np.asarray(value, dtype=float if value.dtype == object else None)
    return type(value)(map(numeric, value)) if type(value) in (list, tuple) else value


def lifted(value: Any) -> Any:
    """Return `value` with its arrays made ready to take symbols, as entries or as indices."""
    if type(value) in (list, tuple):
        return type(value)(map(lifted, value))
    if type(value) is not np.ndarray or value.dtype.kind not in "fiubO":
        return value
    return (objects(value) if value.dtype == float and value.size <= _MOST_ENTRIES else value).view(SymbolArray)


def elementwise(function: Callable[..., Value], *inputs: object) -> Any:
    """Apply a function of scalars to each entry of some arrays, with NumPy's broadcasting."""
    return lifted(np.frompyfunc(function, len(inputs), 1)(*map(objects, inputs)))


def apply_ufunc(
    ufunc: np.ufunc, method: str, *inputs: object, out: tuple[Array] | None = None, **options: object
) -> Any:
    """Do what `ufunc.method(*inputs)` would, where the inputs may hold symbols."""
    if not has_symbols(inputs):
        result = getattr(ufunc, method)(*numeric(inputs), **options)
    elif ufunc is np.matmul:
        result = np.matmul(*map(objects, inputs))
    elif ufunc.__name__ in FUNCTIONS and options.get("where", True) is True:
        kept = {key: options[key] for key in ("axis", "keepdims", "initial") if key in options}
        general = np.frompyfunc(FUNCTIONS[ufunc.__name__], ufunc.nin, 1, identity=None)
        result = getattr(general, method)(*map(objects, inputs), **kept)
    else:
        raise Untraceable(f"np.{ufunc.__name__}")
    if out is not None:
        if out[0].dtype != object and has_symbols(result):
            raise Untraceable("a change in place of an array of plain numbers")
        out[0][...] = result
        return out[0]
    return np.asmatrix(result) if any(isinstance(item, np.matrix) for item in inputs) else lifted(result)


Symbol.__array_ufunc__ = lambda _, *arguments, **options: apply_ufunc(*arguments, **options)  # type: ignore[attr-defined]


def _position(index: Symbol, length: int) -> Value:
    """Return an index as Python reads it. Out of range, where Python raises, the traced function gives NaN."""
    index.graph.conditions.append((index >= -length) & (index < length))
    return where(index < 0, index + length, index)


def _pick(position: Symbol, options: Array) -> Value:
    """Return options[position]. Options that are evenly spaced lookups in one table become a single lookup."""
    first = options[0]
    last = len(options) - 1
    graph = position.graph
    if last and all(
        isinstance(item, Symbol) and item.op == "lookup" and item.args[0] is first.args[0] for item in options
    ):
        table, start, highest = first.data
        stride = options[1].data[1] - start
        if stride > 0 and all(item.data == (table, start + i * stride, highest) for i, item in enumerate(options)):
            return graph.node("lookup", [first.args[0] + stride * position], (table, start, highest + stride * last))
    for i in range(1, last + 1):
        first = where(position == i, options[i], first)
    return first


def _take(array: Array, axis: int, index: Symbol) -> Array:
    """Return `array.take(index, axis)` for an index that is a symbol."""
    array = np.moveaxis(np.asarray(array), axis, 0)
    position = _position(index, len(array))
    rest = array.shape[1:]
    if has_symbols(array):
        entries = [_pick(position, options) for options in array.reshape(len(array), -1).T]
    else:
        table = array.astype(float).tobytes()
        stride = math.prod(rest)
        start = position * stride
        highest = (len(array) - 1) * stride
        entries = [index.graph.node("lookup", [start], (table, offset, highest)) for offset in range(stride)]
    return objects(entries).reshape(rest)


class SymbolArray(np.ndarray):
    """An array that takes part in a trace. Its dtype is object, unless it is a table or holds whole numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if not has_symbols(keys):
            return super().__getitem__(key)
        if not all(isinstance(item, Symbol | slice | int | np.integer) for item in keys):
            raise Untraceable("a mask or an array of indices that depends on the state")
        result = np.asarray(self)[tuple(slice(None) if isinstance(item, Symbol) else item for item in keys)]
        axis = 0
        for item in keys:
            if isinstance(item, Symbol):
                result = _take(result, axis, item)
            elif isinstance(item, slice):
                axis += 1
        return lifted(result[()])

    def astype(self, dtype: object, *args: object, **options: object) -> Any:
        return converted(self, dtype)


def converted(value: Any, dtype: Any) -> Any:
    """Return `np.array(value, dtype)` for a value that may hold symbols."""
    dtype = getattr(dtype, "stands_for", dtype)
    if not has_symbols(value):
        return lifted(np.array(numeric(value), dtype))
    kind = np.dtype(float if dtype is None else dtype)
    if kind == np.float32:
        return elementwise(partial(apply, "single"), value)
    change = {"i": FUNCTIONS["trunc"], "u": FUNCTIONS["trunc"], "b": lambda x: x != 0}.get(kind.kind, operator.pos)
    return elementwise(change, value)
