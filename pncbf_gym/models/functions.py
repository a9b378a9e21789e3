"""A system's functions by name, compiled at first use, and what users must be told about them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.errors import ModelError, PncbfWarning

# The functions that kernels call. They compile together, so that one warning covers them.
_CORE = ("f", "g", "h", "features", "step")


class FunctionTable:
    """Holds a user's functions, and compiles each at its first use. The compiled code is checked on the `examples`.

    Attributes:
        scales: The size of a large change in each state, and in each control.
        paired: Whether every function takes both, as `step` always does.
        parts: The tables whose functions these call.
        allows_threads: Whether several threads may call those that run in Python.
    """

    def __init__(
        self,
        system: str,
        functions: dict[str, Callable[..., Any]],
        examples: tuple[Array, Array],
        scales: tuple[Array, Array],
        paired: bool = False,
    ) -> None:
        self.system = system
        self.examples = examples
        self.scales = scales
        self._plain = functions
        self._compiled: dict[str, UserFunction] = {}
        self._calls_back = False
        self.paired = paired
        self.h_has_changed = False
        self.parts: tuple[FunctionTable, ...] = ()
        self.allows_threads = False

    @property
    def in_python(self) -> bool:
        """Whether any function could not be compiled."""
        return self._calls_back or (bool(self.parts) and any(part.in_python for part in self.parts))

    def callbacks(self) -> list[Callback]:
        """Return the callback of each of the functions that have been left in Python so far."""
        own = [function.callback for function in self._compiled.values() if function.callback is not None]
        return own + [callback for part in self.parts for callback in part.callbacks()]

    @contextmanager
    def allowing_threads(self) -> Iterator[None]:
        """Let threads share a batch, for as long as other processes answer the `callbacks`."""
        self.allows_threads = True
        try:
            yield
        finally:
            self.allows_threads = False

    def __contains__(self, key: str) -> bool:
        return key in self._plain

    def __getitem__(self, key: str) -> UserFunction:
        if key not in self._compiled:
            wanted = dict.fromkeys((*_CORE, key))
            self._compile([name for name in wanted if name in self and name not in self._compiled])
        return self._compiled[key]

    def _function(self, key: str, compiles: bool = True) -> UserFunction:
        count = 2 if key == "step" or self.paired else 1  # This is the number of its arguments.
        return UserFunction(self._plain[key], self.examples[:count], self.scales[:count], compiles=compiles)

    def _compile(self, keys: list[str]) -> None:
        for key in keys:
            self._compiled[key] = self._function(key)
        slow = [f"{key}: {self._compiled[key].obstacle}" for key in keys if self._compiled[key].obstacle]
        if slow:
            self._calls_back = True
            warnings.warn(
                f"{self.system}: pncbf_gym cannot compile {'; '.join(slow)}. It runs in Python instead, which makes "
                "training and the shield many times slower. Write that line with math, NumPy and plain functions.",
                PncbfWarning,
                stacklevel=5,
            )

    def adopt(self, key: str, function: UserFunction) -> None:
        """Take in a function that was compiled elsewhere, so that what it raises is passed on."""
        self._compiled[key] = function
        self._calls_back |= function.callback is not None

    def raise_pending(self) -> None:
        """Raise what a function that runs in Python raised inside the last kernel."""
        for part in self.parts:
            part.raise_pending()
        for key, function in self._compiled.items():
            try:
                if function.callback is not None:
                    function.callback.raise_pending()
            except Exception as error:
                raise ModelError(f"{self.system}: {key} raised {error!r}. Make it defined for every state.") from error

    def plain(self, key: str) -> Callable[..., Any]:
        """Return a function as its user wrote it."""
        return self._plain[key]

    def follow_h(self) -> bool:
        """Rebuild h if it reads something that has changed, and return whether that has ever happened.

        From then on h runs in Python, since it may change again at every step.
        """
        if "h" in self._compiled and not self.h_has_changed:
            # Every part must be asked, so this is a list.
            part_has_changed = bool(self.parts) and any([part.follow_h() for part in self.parts])
            if part_has_changed or self._compiled["h"].change():
                self.h_has_changed = True
                self.adopt("h", self._function("h", compiles=part_has_changed))
        return self.h_has_changed

    def warn_of_changes(self) -> None:
        """Warn, once, if a function other than h reads something that has changed since it was compiled."""
        for part in self.parts:
            part.warn_of_changes()
        for key, function in self._compiled.items():
            is_frozen = key != "h" and function.callback is None and not (key == "features" and self.follow_h())
            if is_frozen and (name := function.change()):
                warnings.warn(
                    f"{self.system}: {key} reads {name}, which changed after {key} was compiled. The filter still "
                    "uses the old value, so it may be wrong. Make what changes a part of the state, as "
                    "docs/own-system.md shows, or build a new System.",
                    PncbfWarning,
                    stacklevel=4,
                )

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process.
        return FunctionTable, (self.system, self._plain, self.examples, self.scales, self.paired)
