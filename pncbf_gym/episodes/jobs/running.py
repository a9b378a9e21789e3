"""Run jobs, and keep each result on disk so that an interrupted run resumes."""

import hashlib
import json
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from tqdm.auto import tqdm

from pncbf_gym.compiled.cache import cache_folder
from pncbf_gym.errors import InputError, PncbfError
from pncbf_gym.files import write_atomically
from pncbf_gym.inputs import require_count
from pncbf_gym.packing import packed

# This machine's workers may die this many times in a row with no job finished.
_RETRIES = 3

_Call = tuple[Callable[..., object], tuple[object, ...]]  # It is a function and its arguments.


def _plain(value: object) -> object:
    """Convert a value that JSON cannot hold into one that it can."""
    if is_dataclass(value):
        return [type(value).__name__, *(getattr(value, item.name) for item in fields(value) if item.compare)]
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def fingerprint(*values: object) -> str:
    """Return a digest of numbers, text, arrays, dataclasses and any nesting of them. Others count by their `repr`."""
    text = json.dumps(values, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    """A call of `function(*arguments, *results of needs)`. A change of its arguments or needs makes it a new job.

    `weight` is its share of the progress bar.
    """

    name: str
    function: Callable[..., object]
    arguments: tuple[object, ...]
    needs: tuple["Job", ...] = ()
    weight: int = field(default=1, kw_only=True)

    @property
    def key(self) -> str:
        name = self.name.replace(" ", "_").replace("/", "_")
        return f"{name}-{fingerprint(self.arguments, [need.key for need in self.needs])}"


@dataclass(frozen=True)
class Workers:
    """Where jobs run: in `count` processes on this machine, or on the Ray cluster at the address `ray`.

    A single worker is this process itself.
    """

    count: int = 1
    ray: str | None = None

    def __post_init__(self) -> None:
        require_count("workers", self.count, most=1024)
        if not isinstance(self.ray, str | None) or self.ray in ("", "local"):
            raise InputError(f'ray is {self.ray!r}. Pass the address of a running cluster: "ray://HOST:10001".')


def _work(key: str, job: bytes) -> tuple[str, object]:
    """Run a packed call in a worker, and return its key with its result."""
    os.environ["PNCBF_GYM_THREADS"] = "1"  # The other cores have jobs of their own.
    function, arguments = pickle.loads(job)
    return key, function(*arguments)


def _finished(calls: dict[str, _Call], workers: Workers, backend: object) -> Iterator[tuple[str, object]]:
    """Run the calls, and yield the key and the result of each as it finishes."""
    if workers.count == 1 and backend is None:
        yield from ((key, function(*arguments)) for key, (function, arguments) in calls.items())
        return
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting = dict(calls)
    deaths = 0
    while waiting:
        try:
            with parallel_config(backend) if backend else parallel_config("loky", inner_max_num_threads=1):
                parallel = Parallel(workers.count, return_as="generator_unordered", batch_size=1)
                for key, result in parallel(delayed(_work)(key, packed(call)) for key, call in list(waiting.items())):
                    del waiting[key]
                    deaths = 0
                    yield key, result
        except TerminatedWorkerError as error:
            deaths += 1
            if deaths > _RETRIES:
                raise PncbfError(
                    f"Workers died {deaths} times in a row. They may lack memory: use fewer. Finished jobs are kept."
                ) from error


def _kept(keys: Iterable[str], folder: Path | None) -> dict[str, object]:
    """Return those results that an earlier run has left in the folder."""
    return {key: pickle.loads((folder / key).read_bytes()) for key in keys if folder and (folder / key).exists()}


def _ready(jobs: dict[str, Job], results: dict[str, object]) -> dict[str, _Call]:
    """Return the call of each job that is not done, and whose needs are."""
    return {
        key: (job.function, (*job.arguments, *(results[need.key] for need in job.needs)))
        for key, job in jobs.items()
        if key not in results and all(need.key in results for need in job.needs)
    }


def run_jobs(jobs: Sequence[Job], workers: Workers, folder: Path | None, **bar: Any) -> list[Any]:
    """Return the result of each job. `jobs` must include each one's needs, and earlier ones start first.

    Results are kept in `folder` as pickles, so point it only at your own runs. `bar` are options of tqdm.
    """
    keyed = {job.key: job for job in jobs}
    results = _kept(keyed, folder)
    if results:
        print(f"Resuming: {len(results)} of {len(keyed)} jobs are done.", file=sys.stderr)
    connection: Any = nullcontext()
    if workers.ray is not None:
        from pncbf_gym.episodes.jobs.cluster import ray_backend

        connection = ray_backend(workers.ray)
    total = sum(job.weight for job in keyed.values())
    done = sum(keyed[key].weight for key in results)
    with connection as backend, tqdm(total=total, initial=done, **bar) as progress:
        while calls := _ready(keyed, results):
            for key, result in _finished(calls, workers, backend):
                results[key] = result
                if folder is not None:
                    folder.mkdir(parents=True, exist_ok=True)  # The same run in another process may remove it.
                    # A user's function comes back from a worker as a copy, which plain pickle refuses.
                    write_atomically(folder / key, cloudpickle.dumps(result))
                progress.update(keyed[key].weight)
    return [results[job.key] for job in jobs]


def _repeats(jobs: Sequence[Job], folder: Path) -> bool:
    """Return whether the last job that is kept in a folder has the same result when it runs again."""
    kept = _kept((job.key for job in jobs), folder)
    last = next((job for job in reversed(jobs) if job.key in kept), None)
    return last is not None and fingerprint(last.function(*last.arguments)) == fingerprint(kept[last.key])


def run_resumably(jobs: Sequence[Job], workers: Workers, run: str, resume: bool, **bar: Any) -> list[Any]:
    """Run jobs that have no needs, and keep their results in the package's cache until all are in.

    `run` names what they share, but no name can cover all that a user's code reads. So an earlier run's results
    are taken over only if its last job still gives the same result.
    """
    cache = cache_folder()
    if cache is None:
        return run_jobs(jobs, workers, None, **bar)
    name = f"jobs-{run}-{fingerprint([job.key for job in jobs])}"
    folder = cache / f"{name}-{uuid.uuid4().hex[:8]}"
    for earlier in list(cache.glob(f"{name}-*")):
        if resume and _repeats(jobs, earlier):
            folder = earlier
            break
        if resume:
            print("An unfinished run had other results than this one, so it is not resumed.", file=sys.stderr)
        shutil.rmtree(earlier, ignore_errors=True)
    results = run_jobs(jobs, workers, folder, **bar)
    shutil.rmtree(folder, ignore_errors=True)
    return results
