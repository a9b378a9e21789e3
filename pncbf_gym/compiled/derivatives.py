"""Reverse-mode differentiation of a graph."""

from collections.abc import Callable, Sequence

from pncbf_gym.compiled.elementary import where
from pncbf_gym.compiled.graph import Symbol, Value, apply, ordered


def _times(slope: Value, derivative: Value) -> Value:
    """Multiply, with 0 × inf = 0. A branch that is not taken has a slope of 0, and may have no finite derivative."""
    return where(slope == 0, 0.0, slope * derivative)


# Each rule maps the result's slope s, the result y and the arguments to the slope of each argument. An operation with
# no rule has a derivative of zero.
_RULES: dict[str, Callable[..., Sequence[Value]]] = {
    "add": lambda s, y, a, b: (s, s),
    "sub": lambda s, y, a, b: (s, -s),
    "mul": lambda s, y, a, b: (s * b, s * a),
    "div": lambda s, y, a, b: (_times(s, 1 / b), _times(s, -y / b)) if isinstance(b, Symbol) else (s / b, 0.0),
    "neg": lambda s, y, a: (-s,),
    "abs": lambda s, y, a: (where(a < 0, -s, s),),
    "copysign": lambda s, y, a, b: (where(a == y, s, -s), 0.0),
    "sqrt": lambda s, y, a: (where(y > 0, s * 0.5 / y, 0.0),),
    "sin": lambda s, y, a: (s * apply("cos", a),),
    "cos": lambda s, y, a: (-s * apply("sin", a),),
    "exp": lambda s, y, a: (_times(s, y),),
    "log": lambda s, y, a: (_times(s, 1 / a),),
    "where": lambda s, y, condition, a, b: (0.0, where(condition, s, 0.0), where(condition, 0.0, s)),
    "single": lambda s, y, a: (s,),
}


def pull_back(outputs: Sequence[Value], slopes: Sequence[Value], inputs: Sequence[Symbol]) -> list[Value]:
    """Return the derivative of sum(slopes × outputs) by each of `inputs`, with the slopes held fixed."""
    totals: dict[int, Value] = {}

    def add(values: Sequence[Value], shares: Sequence[Value]) -> None:
        for value, share in zip(values, shares, strict=True):
            if isinstance(value, Symbol):
                totals[value.index] = totals.get(value.index, 0.0) + share

    add(outputs, slopes)
    for node in reversed(ordered(outputs)):
        if node.op == "call":
            items = node.data(node.args, node.graph)
            if any(isinstance(arg, Symbol) for arg in node.args) and any(item.index in totals for item in items):
                add(node.args, node.data.pull_back(node.args, items, [totals.get(item.index, 0.0) for item in items]))
        elif node.op in _RULES and node.index in totals:
            add(node.args, _RULES[node.op](totals[node.index], node, *node.args))
    return [totals.get(value.index, 0.0) for value in inputs]
