"""Context managers from generators, whose `finally` runs even if Ctrl-C strikes at the start of `__exit__`.

With `contextlib` alone, such a generator stays suspended for as long as the traceback lives. A copy that it has entered
would then still absorb what the handler of the KeyboardInterrupt writes.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def _leave(context: "_Context", *exception: object) -> bool | None:
    try:
        return context.manager.__exit__(*exception)
    finally:
        context.close()
        context.token = None


class _Exit:
    """A `with` statement drops the bound `__exit__` however it ends, and that closes the generator."""

    def __get__(self, context: "_Context | None", owner: type | None = None) -> Callable[..., bool | None]:
        if context is None:
            return _leave
        bound = partial(_leave, context)
        context.token = weakref.ref(bound, context.close)
        return bound


class _Context:
    def __init__(self, manager: Any) -> None:
        self.manager = manager
        self.token: Any = None

    def close(self, dropped: object = None) -> None:
        self.manager.gen.close()

    def __enter__(self) -> Any:
        return self.manager.__enter__()

    __exit__ = _Exit()


def contextmanager(
    function: Callable[Arguments, Iterator[Value]],
) -> Callable[Arguments, contextlib.AbstractContextManager[Value]]:
    """Use this in place of `contextlib.contextmanager` for a generator that enters a copy or holds `TURN`."""
    plain = contextlib.contextmanager(function)

    @wraps(function)
    def make(*arguments: Arguments.args, **options: Arguments.kwargs) -> Any:
        return _Context(plain(*arguments, **options))

    return make
