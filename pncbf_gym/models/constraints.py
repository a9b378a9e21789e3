"""The forms that h may take: a function that returns numbers or a dict of them, a `Limit`, or a list of those."""

import inspect
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.limits.limit import Limit
from pncbf_gym.models.aliases import Function, StateFunction
from pncbf_gym.simulation.reports import Info


def h_at(h: StateFunction, x: Array) -> Array:
    """Call h in Python at one state, and return its values as floats, (n_h,)."""
    return np.ravel(np.array(h(x), float))


def h_at_each(h: StateFunction, x: Array) -> Array:
    """Call h in Python at each of the states (N, n_x), and return its values, (N, n_h)."""
    return np.array([h_at(h, row) for row in x])


def takes_info(h: Any) -> bool:
    """Return whether h is a function with two required arguments, the state and the step's info."""
    try:
        parameters = inspect.signature(h).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(item.default is item.empty and item.kind <= item.POSITIONAL_OR_KEYWORD for item in parameters) == 2


def _parts(h: object) -> list[object]:
    if isinstance(h, list | tuple):
        return list(h)
    return [h]


def needs_simulator(h: object) -> bool:
    """Return whether h, in any of its forms, reads more of a step than the state."""
    return any(isinstance(part, Limit) or takes_info(part) for part in _parts(h))


def _as_function(part: object) -> Function:
    """Return one part of h as a function of the state and the info."""
    if isinstance(part, Limit):
        return lambda x, info: info.limit(part)
    if not callable(part):
        raise ModelError(f"h is {part!r}, or holds it. Pass a function, one of pncbf_gym.limits, or a list of those.")
    if takes_info(part):
        return part
    return lambda x, info: part(x)


def _values(result: object) -> list[Value]:
    """Flatten what one part of h has returned."""
    parts = result.values() if isinstance(result, dict) else [result]
    return [value for part in parts for value in np.ravel(np.array(part))]


def _names(part: object, result: Any) -> list[str]:
    """Name each value that one part of h has returned: by its key in a dict, or else after the part."""
    if isinstance(part, Limit):
        result = {part.name: result}
    elif not isinstance(result, Mapping):
        result = {getattr(part, "__name__", "h").replace("<lambda>", "h"): result}
    names = []
    for key, value in result.items():
        if np.size(value) == 1:
            names.append(str(key))
        else:
            names += [f"{key!s}{index}" for index in range(np.size(value))]
    return names


def _numbered(names: list[str]) -> list[str]:
    """Return the names with a count after each one that occurs more than once."""
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} {seen[name]}" if names.count(name) > 1 else name)
    return distinct


class Constraints(NamedTuple):
    """A user's h as one function that returns numbers.

    Attributes:
        names: The name of each entry, or None if h was a single function that names none.
        limits: The `Limit` that each entry is, or None. It is empty where there are no names.
    """

    h: Function
    names: list[str] | None = None
    limits: tuple[Limit | None, ...] = ()

    @classmethod
    def of(cls, h: object, x: Array, info: Info | None = None) -> "Constraints":
        """Find out the form of h by calling it at the state x, with the `info` of a simulated step if there is one."""
        parts = _parts(h)
        functions = [_as_function(part) for part in parts]
        needs_info = needs_simulator(h)
        if needs_info and info is None:
            raise ModelError("This h needs an env that can be copied. Pass it to System.from_env, or use h(x) alone.")
        try:
            with np.errstate(all="ignore"):
                results = [function(np.array(x), info) for function in functions]
        except InputError:
            raise
        except Exception:  # The error is reported later, where h is checked.
            results = [0.0] * len(parts)
        if callable(h) and not isinstance(results[0], dict):
            return cls(h)

        def with_info(x: Array, info: Info | None) -> list[Value]:
            return [value for function in functions for value in _values(function(x, info))]

        names: list[str] = []
        limits: list[Limit | None] = []
        for part, result in zip(parts, results, strict=True):
            own_names = _names(part, result)
            names += own_names
            limits += [part if isinstance(part, Limit) else None] * len(own_names)
        if needs_info:
            return cls(with_info, _numbered(names), tuple(limits))
        return cls(lambda x: with_info(x, None), _numbered(names), tuple(limits))
