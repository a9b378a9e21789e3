"""See each frame of an env's own step. MuJoCo has no callback for that, so its step functions are wrapped meanwhile."""

import sys
from collections.abc import Callable, Iterator
from functools import lru_cache

import mujoco

from pncbf_gym.simulation.snapshot import TURN, contextmanager

# What to call before a frame, if anything, and what to call after it.
Listener = tuple[Callable[[], None] | None, Callable[[], None]]
# It returns the listener for an MjData that is about to be stepped, or None if that data is not its env's.
Watcher = Callable[[mujoco.MjData], Listener | None]
_WATCHERS: list[Watcher] = []


def _wrapped(function: Callable[..., None]) -> Callable[..., None]:
    def step(m: mujoco.MjModel, d: mujoco.MjData, nstep: int = 1) -> None:
        before = after = None
        for watcher in _WATCHERS:
            if listener := watcher(d):
                before, after = listener
        for _ in range(nstep):
            if before:
                before()
            function(m, d)
            if after:
                after()

    return step


# Each of these ends a frame. A wrapper that a Ctrl-C has left in place changes no result, and is known again here.
_WRAPPERS = {id(function): _wrapped(function) for function in (mujoco.mj_step, mujoco.mj_step2)}
_WRAPPERS |= {id(wrapper): wrapper for wrapper in _WRAPPERS.values()}


@lru_cache(maxsize=64)
def _names_of_steps(classes: tuple[type, ...]) -> list[tuple[dict[str, object], str]]:
    """Return each namespace and name under which the code of these classes can find a function that ends a frame."""
    bases = [base for kind in classes for base in kind.__mro__]
    modules = [mujoco, *(sys.modules.get(base.__module__) for base in bases)]
    namespaces = [vars(module) for module in modules if module]
    namespaces += [getattr(method, "__globals__", {}) for base in bases for method in vars(base).values()]
    distinct = {id(namespace): namespace for namespace in namespaces}.values()
    return [(namespace, name) for namespace in distinct for name, value in namespace.items() if id(value) in _WRAPPERS]


@contextmanager
def each_frame(classes: tuple[type, ...], watcher: Watcher) -> Iterator[None]:
    """Call the `watcher`'s listener around each frame that an env and wrappers of these `classes` run."""
    with TURN:
        places = [(namespace, name, namespace[name]) for namespace, name in _names_of_steps(classes)]
        try:
            _WATCHERS.append(watcher)
            for namespace, name, function in places:
                namespace[name] = _WRAPPERS.get(id(function), function)
            yield
        finally:
            if watcher in _WATCHERS:
                _WATCHERS.remove(watcher)
            for namespace, name, function in places:
                namespace[name] = function


_TIME = mujoco.MjData.time


@contextmanager
def clock_readings() -> Iterator[list[float]]:
    """Collect each time that Python code reads from any MjData meanwhile."""
    readings: list[float] = []

    def read(data: mujoco.MjData) -> float:
        readings.append(_TIME.fget(data))
        return readings[-1]

    with TURN:
        try:
            mujoco.MjData.time = property(read, _TIME.fset)
            yield readings
        finally:
            mujoco.MjData.time = _TIME
