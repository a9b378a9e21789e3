"""No part of a copy has a finaliser, which could close, flush or delete what the real env still uses."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")

IMMUTABLE_TYPE = 1 << 8  # The flag of a class whose attributes cannot be assigned, as is usual for an extension's.


def per_class(function: Callable[[type], Result]) -> Callable[[type], Result]:
    """Cache a function of a class. This is `functools.cache`, whose annotation takes a class to be unhashable."""
    return cache(function)  # type: ignore[return-value]


def _do_nothing(value: object) -> None:
    pass


def has_finaliser(kind: type) -> bool:
    """Return whether the class has a `__del__` that is written in Python and does something."""
    finaliser = getattr(kind, "__del__", _do_nothing)
    return finaliser is not _do_nothing and hasattr(finaliser, "__code__")


@per_class
def harmless(kind: type) -> type:
    """Return the class itself, or a subclass without its finaliser."""
    if not has_finaliser(kind):
        return kind
    members = {"__del__": _do_nothing, "__slots__": (), "__module__": kind.__module__}
    # Its metaclass is not called, since that could make its members anew.
    return type.__new__(type(kind), kind.__name__, (kind,), members)


def disarm(value: object) -> None:
    """Take the finaliser from an object that belongs to a copy."""
    if has_finaliser(type(value)):
        object.__setattr__(value, "__class__", harmless(type(value)))


def construct(real: Callable[..., None], value: object, /, *arguments: object, **options: object) -> None:
    """A copy calls this in place of the `__init__` of a class with a finaliser, which could run at any later time."""
    disarm(value)
    if real is not object.__init__:
        real(value, *arguments, **options)
