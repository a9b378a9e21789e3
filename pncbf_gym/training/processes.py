"""Spread the steps of a model that runs in Python over the cores.

Compiled loops already split their rows among threads, but Python runs on one thread at a time. So each thread passes
its calls on to a process of its own, and waits. A step depends on its arguments alone, so no result depends on this.
"""

import pickle
import queue
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection

import cloudpickle
import numpy as np
from joblib.externals.loky.backend import get_context

from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.errors import InputError
from pncbf_gym.models.system import System
from pncbf_gym.packing import packed
from pncbf_gym.simulation.snapshot import Turn

_WORTH_PROCESSES = 10.0  # In seconds. Less work than this is done before they have started.
_SLOW_STEP = 2e-4  # In seconds. To pass a quicker step to another process and back costs about as much as it saves.
# A request begins with the index of a function, and a reply with one of these.
_RESULT = b"r"
_ERROR = b"e"


def _serve(connection: Connection, payload: bytes) -> None:
    """Answer requests until the connection is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the process that trains, which then ends this one.
    functions = pickle.loads(payload)
    with suppress(EOFError, ConnectionError), Turn():  # Within one turn, a copy of an env is quicker to enter.
        while True:
            request = connection.recv_bytes()
            try:
                reply = _RESULT + functions[request[0]](request[1:])
            except Exception as error:
                reply = _ERROR + cloudpickle.dumps(error)
            connection.send_bytes(reply)


def _ask(idle: "queue.SimpleQueue[Connection]", index: int, request: bytes) -> bytes:
    """Have an idle process call one of the functions."""
    connection = idle.get()
    try:
        connection.send_bytes(bytes([index]) + request)
        reply = connection.recv_bytes()
    finally:
        idle.put(connection)
    if reply.startswith(_ERROR):
        raise pickle.loads(reply[1:])
    return reply[1:]


@contextmanager
def _process(payload: bytes) -> Iterator[Connection]:
    # Unlike the standard library's processes, loky's do not run the user's script again.
    context = get_context("loky")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, payload), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.terminate()
        process.join()
        ours.close()


def _seconds_a_step(system: System) -> float:
    """Time the steps that training takes. Random ones run in Python even where the usual step is traced."""
    x, u = system.examples
    seeds = np.arange(float(len(x)))
    system.model.sampled_steps(x[:1], u[:1], seeds[:1])  # This compiles.
    began = time.thread_time()
    system.model.sampled_steps(x, u, seeds)
    return (time.thread_time() - began) / len(x)


def _is_worth_processes(system: System, steps: int) -> bool:
    seconds = _seconds_a_step(system)
    return system.model.functions.in_python and seconds >= _SLOW_STEP and steps * seconds >= _WORTH_PROCESSES


@contextmanager
def on_every_core(system: System, steps: int) -> Iterator[None]:
    """Run the system's Python functions in a process for each core, if that pays for a run of about `steps` steps."""
    functions = system.model.functions
    cores = available_cores()
    if cores == 1 or not _is_worth_processes(system, steps):
        yield
        return
    _ = system.model.compiled  # This makes the callbacks of all the functions that kernels call.
    callbacks = functions.callbacks()
    try:
        payload = packed([callback.function for callback in callbacks])
    except InputError as error:
        raise InputError(
            f"{system.name} cannot be sent to other processes: {error.__cause__}",
            "Set the environment variable PNCBF_GYM_THREADS=1 to train it in this one.",
        ) from error
    with ExitStack() as stack:
        idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        for _core in range(cores):
            idle.put(stack.enter_context(_process(payload)))
        for index, callback in enumerate(callbacks):
            stack.enter_context(callback.answered_by(partial(_ask, idle, index)))
        stack.enter_context(functions.allowing_threads())
        yield
