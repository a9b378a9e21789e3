"""The forms that h may take: a function that returns numbers or a dict of them, a `Limit`, or a list of those."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.limits.limit import Limit


def takes_info(h: Any) -> bool:
    try:
        parameters = inspect.signature(h).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(item.default is item.empty and item.kind <= item.POSITIONAL_OR_KEYWORD for item in parameters) == 2


def _as_function(part: Any) -> Callable[[Any, Any], Any]:
    if isinstance(part, Limit):
        return lambda x, info: info.limit(part)
    if not callable(part):
        raise ModelError(f"h is {part!r}, or holds it. Pass a function, one of pncbf_gym.limits, or a list of those.")
    return part if takes_info(part) else lambda x, info: part(x)  # type: ignore[no-any-return]


def _values(result: Any) -> list[Any]:
    parts = result.values() if isinstance(result, dict) else [result]
    return [value for part in parts for value in np.ravel(np.array(part))]


def _names(part: Any, result: Any) -> list[str]:
    own = part.name if isinstance(part, Limit) else getattr(part, "__name__", "h").replace("<lambda>", "h")
    sizes = {
        str(key): np.size(value) for key, value in (result if isinstance(result, Mapping) else {own: result}).items()
    }
    return [key if size == 1 else f"{key}{index}" for key, size in sizes.items() for index in range(size)]


class Constraints(NamedTuple):
    """h as one function that returns numbers. Its entries have `names`, and each `Limit` that it is, if h said so."""

    h: Any
    names: list[str] | None = None
    limits: tuple[Limit | None, ...] = ()

    @classmethod
    def of(cls, h: Any, x: Any, info: Any = None) -> "Constraints":
        """It is tried at one state, with the `info` of a simulator's step if there is one."""
        parts = list(h) if isinstance(h, list | tuple) else [h]
        functions, reads = list(map(_as_function, parts)), any(isinstance(p, Limit) or takes_info(p) for p in parts)
        if reads and info is None:
            raise ModelError("This h needs an env that can be copied. Pass it to System.from_env, or use h(x) alone.")
        try:
            with np.errstate(all="ignore"):
                results = [function(np.array(x), info) for function in functions]
        except InputError:
            raise
        except Exception:  # That is reported where h is checked.
            results = [0.0] * len(parts)
        if callable(h) and not isinstance(results[0], dict):
            return cls(h)

        def with_info(x: Any, info: Any) -> list[Any]:
            return [value for function in functions for value in _values(function(x, info))]

        own = list(map(_names, parts, results))
        names = [name for each in own for name in each]
        names = [
            f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name for i, name in enumerate(names)
        ]
        limits = tuple(
            part if isinstance(part, Limit) else None for part, each in zip(parts, own, strict=True) for _ in each
        )
        return cls(with_info if reads else lambda x: with_info(x, None), names, limits)
