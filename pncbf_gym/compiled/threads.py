"""Spread the rows of a large batch over the cores that the process may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

# Handing work to a thread takes about 50 µs, so smaller shares run on the caller's thread.
_SMALLEST_SHARE_MICROSECONDS = 250


def available_cores() -> int:
    """The cores of this process, or fewer if PNCBF_GYM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("PNCBF_GYM_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pncbf_gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def over_rows(loop: Callable[..., Any], shared: tuple[Any, ...], rows: tuple[Any, ...], cost: float) -> None:
    """Call `loop(*shared, *rows)`, splitting each array of `rows` along its first axis.

    `cost` estimates the microseconds per row. Rows are independent, so no result depends on the split.
    """
    count = len(rows[0])
    shares = int(count * cost) // _SMALLEST_SHARE_MICROSECONDS
    if shares < 2 or (shares := min(shares, count, available_cores())) < 2:
        loop(*shared, *rows)
        return
    parts = [[array[count * i // shares : count * (i + 1) // shares] for array in rows] for i in range(shares)]
    futures = [_pool().submit(loop, *shared, *part) for part in parts[1:]]
    loop(*shared, *parts[0])
    for future in futures:
        future.result()
