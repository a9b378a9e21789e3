"""Spread the rows of a large batch over the cores that the process may use."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from pncbf_gym.compiled.routines import LANES

# Handing work to a thread takes about 50 µs, so smaller shares run on the caller's thread.
_SMALLEST_SHARE_MICROSECONDS = 250

Result = TypeVar("Result")


def available_cores() -> int:
    """Return how many cores this process may use, or fewer if PNCBF_GYM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("PNCBF_GYM_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


@contextmanager
def single_threaded_algebra() -> Iterator[None]:
    """Keep torch and BLAS to one thread. The matrices are small, and results then do not depend on the cores."""
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pncbf_gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def together(*tasks: Callable[[], Result]) -> list[Result]:
    """Run the tasks, at the same time if there are cores for it, and return their results."""
    if available_cores() < 2:
        return [task() for task in tasks]
    try:
        futures = [_pool().submit(task) for task in tasks[1:]]
    except RuntimeError:  # Python takes no more work for a pool once the main thread has returned.
        return [task() for task in tasks]
    try:
        first = tasks[0]()
    finally:
        wait(futures)
    return [first, *(future.result() for future in futures)]


def part(rows: Any, start: int, end: int) -> Any:
    """Return some rows of an array, or of each array of a named tuple."""
    if isinstance(rows, tuple):
        return rows._make(array[start:end] for array in rows)  # type: ignore[attr-defined]
    return rows[start:end]


def over_rows(loop: Callable[..., object], shared: tuple[object, ...], rows: tuple[Any, ...], cost: float) -> None:
    """Call `loop(*shared, *rows)`, splitting each array or named tuple of arrays in `rows` along its first axis.

    `cost` estimates the microseconds per row. Rows are independent, so no result depends on the split.
    """
    count = len(rows[0])
    shares = int(count * cost) // _SMALLEST_SHARE_MICROSECONDS
    # A share is a multiple of `unit` rows, which fills the vector lanes. Those do nothing for a very costly row.
    unit = 1 if cost >= _SMALLEST_SHARE_MICROSECONDS else LANES
    cores = shares
    if shares > 1:  # Counting the cores takes a call to the system.
        cores = min(shares, count // unit, available_cores())
    if cores < 2:
        loop(*shared, *rows)
        return
    # Rows differ in cost, so a long job is cut into more shares than cores, and each core takes the next one.
    if unit > 1:
        shares //= 4
    shares = max(cores, min(shares, count // unit, 8 * cores))
    starts = [count * i // shares // unit * unit for i in range(shares)]
    waiting = iter(list(pairwise([*starts, count])))  # Several threads may take from a list's iterator at once.

    def work() -> None:
        for start, end in waiting:
            loop(*shared, *(part(item, start, end) for item in rows))

    together(*[work] * cores)
