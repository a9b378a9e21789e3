"""Enter and leave copies, so that a KeyboardInterrupt at any moment leaves nothing behind.

Each thread has a list of its open `with` statements. `settle` makes the process agree with that list. Every part of
it can be repeated, so an interrupted call is finished by the next. Python may even be interrupted before the first line
of `__exit__`. But it then drops the bound `__exit__` that the statement held, and a weak reference to that settles.
"""

import inspect
import sys
import threading
import weakref
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

from pncbf_gym.simulation.snapshot.world.callers import INSIDE
from pncbf_gym.simulation.snapshot.world.guard import GUARD

TURN: Any = threading.RLock()  # Copies take turns, since the names that they rebind belong to the whole process.


class _Stay:
    """One `with` statement, whose `manager` is a copy or a `Turn`.

    `token` refers weakly to the statement's bound `__exit__`. It is None if `__enter__` was called by hand.
    """

    def __init__(self, manager: Any, frame: FrameType, token: Any) -> None:
        self.manager = manager
        self.frame = frame
        self.token = token
        self.has_ended = False

    def is_open(self) -> bool:
        return not self.has_ended and (self.token is None or self.token() is not None)


class _Swap:
    """Puts a copy's values of its bindings in place of those that are there."""

    def __init__(self, copy: Any) -> None:
        self.copy = copy
        self.is_whole = False
        self._outer = copy.bound.read()

    def apply(self) -> None:
        self.copy.bound.assign(self.copy.stored)
        self.is_whole = True

    def undo(self) -> None:
        if self.is_whole:
            self.copy.stored = self.copy.bound.read()
            self.is_whole = False
        self.copy.bound.assign(self._outer)


class _State(threading.local):
    """Each thread has its own.

    Attributes:
        swaps: The swaps that are in force, the innermost last.
        token: The weak reference to the bound `__exit__` that was last looked up.
        takes_turn: Whether the outermost `with` acquires `TURN`, as it does unless its caller already holds it.
        is_guarded: Whether the guard may be up.
    """

    def __init__(self) -> None:
        self.stays: list[_Stay] = []
        self.swaps: list[_Swap] = []
        self.token: Any = None
        self.takes_turn = False
        self.is_guarded = False


_STATE = _State()


def _nesting(stays: list[_Stay]) -> list[Any]:
    """Return the copies whose bindings are to be in place. To re-enter a copy suspends those that are inside it."""
    copies: list[Any] = []
    for stay in stays:
        if stay.manager in copies:
            del copies[copies.index(stay.manager) :]
        copies.append(stay.manager)
    return copies


def _swap_to(copies: list[Any]) -> None:
    swaps = _STATE.swaps
    while swaps and not (swaps[-1].is_whole and [swap.copy for swap in swaps] == copies[: len(swaps)]):
        swaps[-1].undo()
        swaps.pop()
    for copy in copies[len(swaps) :]:
        swaps.append(_Swap(copy))
        swaps[-1].apply()


def settle(dropped: object = None) -> None:
    """Bring the lock, the guard and the bindings into line with this thread's open `with` statements."""
    state = _STATE
    stays = [stay for stay in state.stays if stay.is_open()]
    in_copies = [stay for stay in stays if type(stay.manager) is not Turn]
    if stays and not TURN._is_owned():
        state.takes_turn = True
        TURN.acquire()
    if in_copies:
        if not state.is_guarded:
            state.is_guarded = True
            GUARD.apply()
        GUARD.notice_imports()
        _swap_to(_nesting(in_copies))
        INSIDE.frame = in_copies[-1].frame
        INSIDE.copy = in_copies[-1].manager
    else:
        INSIDE.copy = INSIDE.frame = INSIDE.sleeper = None
        _swap_to([])
        if state.is_guarded and not stays:
            GUARD.undo()
            state.is_guarded = False
    if state.takes_turn and not stays:
        if TURN._is_owned():
            TURN.release()
        state.takes_turn = False
    state.stays = stays


def is_in_place(copy: Any) -> bool:
    """Return whether this thread has the copy's bindings in place."""
    return any(swap.copy is copy for swap in _STATE.swaps)


def _is_of_a_manager(frame: FrameType) -> bool:
    """Return whether a frame is a context manager's own. Those are off the stack while the body of a `with` runs."""
    is_generator = bool(frame.f_code.co_flags & inspect.CO_GENERATOR)
    return is_generator or frame.f_code.co_name in ("__enter__", "enter_context")


def enter(manager: Any, frame: FrameType) -> None:
    """Open a stay for the `with` statement in `frame`."""
    while frame.f_back and _is_of_a_manager(frame):
        frame = frame.f_back
    token = _STATE.token
    _STATE.token = None
    stay = _Stay(manager, frame, token if token and token() else None)
    try:
        _STATE.stays.append(stay)
        settle()
    except BaseException:
        stay.has_ended = True
        settle()
        raise


def _leave(manager: Any, *exception: object) -> None:
    _STATE.token = None
    for stay in reversed(_STATE.stays):
        if stay.manager is manager and stay.is_open():
            stay.has_ended = True
            break
    settle()


class Exit:
    """The `__exit__` of a manager. A `with` statement looks it up just before it calls `__enter__`."""

    def __get__(self, manager: Any, owner: type | None = None) -> Callable[..., None]:
        if manager is None:
            return _leave
        bound = partial(_leave, manager)
        _STATE.token = weakref.ref(bound, settle)
        return bound


class Turn:
    """`with Turn()` holds `TURN`, and releases it as surely as a copy does.

    Once a copy inside it has raised the guard, that stays up until the turn ends. It absorbs nothing between two
    copies, and to raise it anew for each would take as long as a quick env's step.
    """

    def __enter__(self) -> None:
        enter(self, sys._getframe(1))

    __exit__ = Exit()
