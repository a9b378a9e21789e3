"""Mathematical functions of symbols, built from a graph's few operations."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pncbf_gym.compiled.graph import Graph, Symbol, Value, apply, replay
from pncbf_gym.compiled.routines import LibraryFunction

where = partial(apply, "where")
sqrt = partial(apply, "sqrt")
exp = partial(apply, "exp")
log = partial(apply, "log")


def clip(x: Value, low: Value, high: Value) -> Value:
    """Keep x between `low` and `high`. NaN stays NaN."""
    x = where(x < low, low, x)
    return where(high < x, high, x)


def maximum(a: Value, b: Value) -> Value:
    """Return the larger value. NaN in either gives NaN, as in NumPy."""
    return where(apply("or", a < b, b != b), b, a)


def minimum(a: Value, b: Value) -> Value:
    return where(apply("or", b < a, b != b), b, a)


def sign(x: Value) -> Value:
    return where(x > 0, 1.0, where(x < 0, -1.0, x))


def tanh(x: Value) -> Value:
    return where(abs(x) < 1e-3, x * (1 - x * x * (1 / 3 - x * x * (2 / 15))), 1 - 2 / (exp(2 * clip(x, -20, 20)) + 1))


def asinh(x: Value) -> Value:
    size = where(x < 0, -x, x)
    far = log(where(size > 1e150, 2 * size, size + sqrt(size * size + 1)))
    return where(size < 1e-4, x - x * x * x / 6, where(x < 0, -far, far))


def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(clip(-x, -30.0, 30.0)))


def softplus(x: Value) -> Value:
    return where(x < 0, 0.0, x) + log(1 + exp(where(x < 0, x, -x)))


def _library(
    name: str, plain: Callable[..., float], derivatives: Callable[..., Sequence[Value]]
) -> Callable[..., Value]:
    """Return a function that calls the C library's `name` on symbols, and `plain` on numbers."""
    routine = LibraryFunction(name, derivatives.__code__.co_argcount, derivatives)
    return lambda *args: routine(args)[0] if any(isinstance(arg, Symbol) for arg in args) else float(plain(*args))


# Rarer functions are left to the C library, one row at a time.
LIBRARY = {
    "asin": _library("asin", np.arcsin, lambda x: [1 / sqrt(1 - x * x)]),
    "acos": _library("acos", np.arccos, lambda x: [-1 / sqrt(1 - x * x)]),
    "atan": _library("atan", np.arctan, lambda x: [1 / (1 + x * x)]),
    "atan2": _library("atan2", np.arctan2, lambda y, x: [x / (x * x + y * y + 1e-300), -y / (x * x + y * y + 1e-300)]),
    "sinh": _library("sinh", np.sinh, lambda x: [(exp(x) + exp(-x)) / 2]),
    "acosh": _library("acosh", np.arccosh, lambda x: [1 / sqrt(x * x - 1)]),
    "atanh": _library("atanh", np.arctanh, lambda x: [1 / (1 - x * x)]),
    "expm1": _library("expm1", np.expm1, lambda x: [exp(x)]),
    "log1p": _library("log1p", np.log1p, lambda x: [1 / (1 + x)]),
    "erf": _library("erf", math.erf, lambda x: [2 / math.sqrt(math.pi) * exp(-x * x)]),
}


def _polynomial(x: Value, coefficients: Sequence[Value]) -> Value:
    """Evaluate a polynomial by Estrin's scheme, whose chain of dependent operations is far shorter than Horner's."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
        coefficients = [low + high * x for low, high in pairs]
        x = x * x
    return coefficients[0]


def _remainder(x: Value, whole: float, rest: float) -> tuple[Value, Value]:
    """Split x into k × (whole + rest) and a remainder, and return k and that remainder.

    The head of `whole` has few bits, so that k × head is exact.
    """
    head = float(np.float32(whole))
    k = apply("rint", x * (1 / whole))
    return k, (x - k * head) - k * ((whole - head) + rest)


def _half_turns(x: Value) -> tuple[Value, Value]:
    """Return (s, r) such that sin x = s sin r, cos x = s cos r and |r| <= π / 2."""
    k, r = _remainder(x, math.pi, math.sin(math.pi))  # The sine of the float π is what that float lacks.
    return 1 - 2 * abs(k - 2 * apply("rint", 0.5 * k)), r


def _sin(x: Value) -> Value:
    s, r = _half_turns(x)
    return (s * r) * _polynomial(r * r, [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])


def _cos(x: Value) -> Value:
    s, r = _half_turns(x)
    return s * _polynomial(r * r, [(-1) ** n / math.factorial(2 * n) for n in range(11)])


def _times_pow2(x: Value, k: Value) -> Value:
    """Return x × 2^k. It takes two steps, since 2^k alone can be out of range."""
    half = apply("rint", 0.5 * k)
    return x * apply("pow2", half) * apply("pow2", k - half)


def _exp(x: Value) -> Value:
    k, r = _remainder(clip(x, -746.0, 710.0), math.log(2), 2.3190468138462996e-17)
    return _times_pow2(_polynomial(r, [1 / math.factorial(n) for n in range(14)]), k)


def _log(x: Value) -> Value:
    tiny = x < 1e-300  # A subnormal number's bits do not hold its exponent, so it is scaled up first.
    scaled = where(tiny, x * 2.0**100, x)
    k = apply("exponent", scaled * math.sqrt(0.5)) + 1
    near_one = _times_pow2(scaled, -k)
    z = (near_one - 1) / (near_one + 1)
    result = where(tiny, k - 100, k) * math.log(2) + z * _polynomial(z * z, [2 / (2 * n + 1) for n in range(11)])
    return where(x > 0, where(x < math.inf, result, x), where(x == 0, -math.inf, math.nan))


# The processor has no instruction for these, and the C library's take one number at a time. Their series are good
# to a few units in the last place.
SERIES: dict[str, Callable[[Value], Value]] = {"sin": _sin, "cos": _cos, "exp": _exp, "log": _log}


def lowered(formula: Callable[[list[Value], list[Value]], Sequence[Value]], widths: Sequence[int]) -> list[Value]:
    """Record `formula` on two rows of inputs, and return its outputs in operations that the processor has."""
    source = Graph()
    target = Graph()
    outputs = formula(source.inputs(0, widths[0]), source.inputs(1, widths[1]))
    return replay(outputs, target, [target.inputs(*pair) for pair in enumerate(widths)], SERIES)
