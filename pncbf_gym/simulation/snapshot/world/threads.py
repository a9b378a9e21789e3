"""What a copy calls in place of the functions that start, or wait for, threads and programs.

Another thread would be outside the guard. So work that a copy waits for is done in its own thread, and work that it
does not wait for is dropped. Each function takes the real one first.
"""

from concurrent.futures import Executor, Future
from queue import Queue
from threading import Condition, Thread
from time import monotonic
from typing import Any

from pncbf_gym.simulation.snapshot.refusals import refusal_of_act
from pncbf_gym.simulation.snapshot.world.callers import INSIDE, frames_inside
from pncbf_gym.simulation.snapshot.world.diversions import Real
from pncbf_gym.simulation.snapshot.world.outlets import Process

DEFERRED = "_is_deferred"  # The attribute that marks a thread which a copy believes it has started.
_PATIENCE = 5.0  # The seconds for which one call may go on sleeping, before it counts as waiting for another thread.


def start(real: Real, thread: Thread) -> None:
    setattr(thread, DEFERRED, True)


def join(real: Real, thread: Thread, timeout: float | None = None) -> None:
    if getattr(thread, DEFERRED, False):
        setattr(thread, DEFERRED, False)
        thread.run()


def submit(real: Real, executor: Executor, function: Real, /, *arguments: object, **options: object) -> Future[Any]:
    future = Future[Any]()
    try:
        future.set_result(function(*arguments, **options))
    except Exception as error:
        future.set_exception(error)
    return future


def wait(real: Real, condition: Condition, timeout: float | None = None) -> bool:
    if timeout is None:
        raise refusal_of_act("wait for another thread")
    sleep(real, timeout)
    return False


def put(real: Real, queue: Queue[object], item: object, block: bool = True, timeout: float | None = None) -> None:
    """No thread empties a copy's queue, so an item that would wait for room is dropped."""
    if not (block and queue.full()):
        real(queue, item, block, timeout)


def sleep(real: Real, seconds: float) -> None:
    """Return at once, since a copy need not keep to real time."""
    own = (__package__ or "", "threading", "queue")
    caller = next((frame for frame in frames_inside() if not frame.f_globals.get("__name__", "").startswith(own)), None)
    if caller is not INSIDE.sleeper:
        INSIDE.sleeper = caller
        INSIDE.asleep_since = monotonic()
    elif monotonic() - INSIDE.asleep_since > _PATIENCE:
        raise refusal_of_act("sleep until another thread has done something")


def run_program(real: Real, args: object, *arguments: object, **options: object) -> Process:
    label = f"the program {str(args)[:80]}"
    INSIDE.copy.drafts.skipped_program = label
    return Process(label)


def run_command(real: Real, command: str) -> int:
    return run_program(real, command).wait()
