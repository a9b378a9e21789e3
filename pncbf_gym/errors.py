"""The package's exceptions and its warning class."""

import sys
import warnings
from collections.abc import Iterable


class PncbfError(Exception):
    """Root of every error that the package raises on purpose."""

    def __init__(self, cause: object = "", remedy: str = "") -> None:
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause = cause  # For a caller that has a better remedy.


class InputError(PncbfError, ValueError):
    """An argument, action or state cannot be used."""


class ModelError(PncbfError, ValueError):
    """A system's definition is wrong, or one of its functions failed."""


class BarrierError(PncbfError, ValueError):
    """A barrier is missing, damaged or made for another system."""


class ErrorsTooLarge(BarrierError):
    """A barrier cannot allow for the declared disturbance, noise and delay."""


class PncbfWarning(UserWarning):
    """Work goes on, but more slowly or less safely than it could."""


def warn(message: str) -> None:
    """Give a PncbfWarning that points at the line which called this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("pncbf_gym."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, PncbfWarning, stacklevel=level)


def cause_of(error: Exception) -> str:
    """Say what went wrong in reading a file, with no remedy."""
    return f"it lacks {error}" if isinstance(error, KeyError) else str(getattr(error, "cause", error))


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise an error that lists the valid names unless `value` is one of them."""
    names = list(choices)
    if value not in names:
        raise InputError(f"Unknown {what} {value!r}", f"Use one of: {', '.join(names)}.")
