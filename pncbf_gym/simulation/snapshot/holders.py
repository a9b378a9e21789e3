"""Objects that hold others out of pickle's sight: caches, weak references, views of dictionaries and the like.

Pickle would refuse these, or write them by name, and a copy would then reach the real env through them. Each public
function here returns the reduction of one kind.
"""

import ast
import gc
import itertools
import threading
import weakref
from collections.abc import Callable
from functools import lru_cache, update_wrapper
from operator import methodcaller
from types import MappingProxyType
from typing import Any

import numpy as np

from pncbf_gym.simulation.snapshot.contents import Contents, Reduction
from pncbf_gym.simulation.snapshot.world.outlets import Outlet


def same(value: object) -> Any:
    return value


class _Primed:
    """Calls `function`, unless it has been given the `answers` that a cache is being filled with."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.answers: list[Any] = []

    def __call__(self, /, *arguments: object, **options: object) -> Any:
        return self.answers.pop() if self.answers else self.function(*arguments, **options)


def _new_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    primed = _Primed(function)
    cached: Any = update_wrapper(lru_cache(**parameters)(primed), function, updated=())
    cached.primed = primed
    return cached


def _fill_cache(cached: Any, calls: list[tuple[Any, Any, Any]]) -> None:
    for arguments, options, result in calls:
        cached.primed.answers = [result]
        cached(*arguments, **options)
    cached.primed.answers = []


def _entries(cached: Any) -> list[tuple[Any, Any]]:
    """Return a cache's keys and results, the oldest first. Only the garbage collector is shown them."""
    referents = gc.get_referents(cached)
    table = [each for each in referents if type(each) is dict and each is not vars(cached)][-1]
    if not table or cached.cache_parameters()["maxsize"] is None:
        return list(table.items())
    link = type(next(iter(table.values())))
    triples = zip(referents, referents[1:], referents[2:], strict=False)
    return [(key, result) for key, result, kind in triples if kind is link][: len(table)]


def _call_of(key: object, is_typed: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments and the keywords of the call that has this key in a cache.

    A key has the arguments, then a marker and each keyword with its value, and then perhaps the types of all.
    """
    if type(key) is not tuple:
        return (key,), {}
    marker = next((index for index, item in enumerate(key) if type(item) is object), None)
    if marker is None:
        return key[: len(key) // 2] if is_typed else key, {}
    rest = key[marker + 1 :]
    if is_typed:
        rest = rest[: (len(rest) - marker) // 3 * 2]
    return key[:marker], dict(zip(rest[::2], rest[1::2], strict=True))


def cached_function(contents: Contents, cached: Any) -> Reduction:
    """The copy's cache has the same entries, since a function may do more than return its result."""
    parameters = cached.cache_parameters()
    calls = [(*_call_of(key, parameters["typed"]), result) for key, result in _entries(cached)]
    return _new_cache, (cached.__wrapped__, parameters), calls, None, None, _fill_cache


def ufunc(contents: Contents, value: Any) -> Reduction:
    """Share a ufunc, unless `np.frompyfunc` or `np.vectorize` made it. Then the Python function inside is copied."""
    if not value.__name__.endswith("(vectorized)"):
        return contents.share(value)
    return np.frompyfunc, (next(filter(callable, gc.get_referents(value))), value.nin, value.nout)


def _dead_reference() -> Any:
    return weakref.ref(set())


def weak_reference(contents: Contents, reference: weakref.ref[object]) -> Reduction:
    """Refer to the copy of the target, and leave out any callback."""
    target = reference()
    if target is None:
        return _dead_reference, ()
    return weakref.WeakMethod if isinstance(reference, weakref.WeakMethod) else weakref.ref, (target,)


def weak_proxy(contents: Contents, proxy: Any) -> Reduction:
    try:
        return same, (proxy.__repr__.__self__,)
    except ReferenceError:
        return Outlet, ("a weak reference that has died",)


def weak_dictionary(contents: Contents, dictionary: Any) -> Reduction:
    return type(dictionary), (), None, None, iter(list(dictionary.items()))


def dictionary_view(contents: Contents, view: object) -> Reduction:
    dictionary = gc.get_referents(view)[0]
    if type(view) is MappingProxyType:
        return MappingProxyType, (dictionary,)
    return methodcaller(type(view).__name__.partition("_")[2]), (dictionary,)


def _fill_local(local: threading.local, attributes: dict[str, Any]) -> None:
    vars(local).update(attributes)


def thread_local(contents: Contents, local: threading.local) -> Reduction:
    return threading.local.__new__, (type(local),), dict(vars(local)), None, None, _fill_local


def counter(contents: Contents, value: object) -> Reduction:
    """Rebuild an `itertools.count` from its `repr`, since Python 3.14 no longer pickles one."""
    return itertools.count, tuple(ast.literal_eval(f"[{repr(value)[6:-1]}]"))


def lock(contents: Contents, value: object) -> Reduction:
    return threading.RLock if hasattr(value, "_is_owned") else threading.Lock, ()
