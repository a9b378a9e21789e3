"""Run jobs, and keep each result on disk so that an interrupted run resumes."""

import hashlib
import json
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pncbf_gym.compiled.cache import cache_folder
from pncbf_gym.episodes.jobs.packing import packed
from pncbf_gym.errors import InputError, PncbfError
from pncbf_gym.files import write_atomically
from pncbf_gym.inputs import require_count

# How often in a row this machine's workers may die with no job finished.
_RETRIES = 3


def fingerprint(*values: Any) -> str:
    """A digest of numbers, text, arrays and any nesting of them. Other objects count by their `repr`."""
    text = json.dumps(values, default=lambda value: value.tolist() if isinstance(value, np.ndarray) else repr(value))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    """`function(*arguments, *results of needs)`. A change of arguments, or of a need, makes it a new job.

    `weight` is its share of the progress bar.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    needs: tuple["Job", ...] = ()
    weight: int = field(default=1, kw_only=True)

    @property
    def key(self) -> str:
        name = self.name.replace(" ", "_").replace("/", "_")
        return f"{name}-{fingerprint(self.arguments, [need.key for need in self.needs])}"


@dataclass(frozen=True)
class Workers:
    """`count` processes on this machine, or the Ray cluster at the address `ray`. One worker is this process."""

    count: int = 1
    ray: str | None = None

    def __post_init__(self) -> None:
        require_count("workers", self.count)
        if not isinstance(self.ray, str | None) or self.ray in ("", "local"):
            raise InputError(f'ray is {self.ray!r}. Pass the address of a running cluster, such as "10.0.0.5:6379".')


def _work(key: str, job: bytes) -> tuple[str, Any]:
    os.environ["PNCBF_GYM_THREADS"] = "1"  # The other cores have jobs of their own.
    function, arguments = pickle.loads(job)
    return key, function(*arguments)


def _finished(
    calls: dict[str, tuple[Any, tuple[Any, ...]]], workers: Workers, backend: Any
) -> Iterator[tuple[str, Any]]:
    """The key and the result of each call, as they come."""
    if workers.count == 1 and backend is None:
        yield from ((key, function(*arguments)) for key, (function, arguments) in calls.items())
        return
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting, deaths = dict(calls), 0
    while waiting:
        try:
            with parallel_config(backend) if backend else parallel_config("loky", inner_max_num_threads=1):
                parallel = Parallel(workers.count, return_as="generator_unordered", batch_size=1)
                for key, result in parallel(delayed(_work)(key, packed(call)) for key, call in list(waiting.items())):
                    del waiting[key]
                    deaths = 0
                    yield key, result
        except TerminatedWorkerError as error:
            if (deaths := deaths + 1) > _RETRIES:
                raise PncbfError(
                    f"Workers died {deaths} times in a row. They may lack memory: use fewer. Finished jobs are kept."
                ) from error


def run_jobs(jobs: Sequence[Job], workers: Workers, folder: Path | None, **bar: Any) -> list[Any]:
    """The result of each job. `jobs` must include each one's needs, and earlier ones start first.

    Results are kept in `folder` as pickles, so point it only at your own runs. `bar` are options of tqdm.
    """
    keyed, results = {job.key: job for job in jobs}, dict[str, Any]()
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        results = {key: pickle.loads((folder / key).read_bytes()) for key in keyed if (folder / key).exists()}
    if results and bar.get("disable") is not True:
        print(f"Resuming: {len(results)} of {len(keyed)} jobs are done.", file=sys.stderr)
    connection: Any = nullcontext()
    if workers.ray is not None:
        from pncbf_gym.episodes.jobs.cluster import ray_backend

        connection = ray_backend(workers.ray)
    total, done = (sum(keyed[key].weight for key in keys) for keys in (keyed, results))
    with connection as backend, tqdm(total=total, initial=done, **bar) as progress:
        while calls := {
            key: (job.function, (*job.arguments, *(results[need.key] for need in job.needs)))
            for key, job in keyed.items()
            if key not in results and all(need.key in results for need in job.needs)
        }:
            for key, results[key] in _finished(calls, workers, backend):
                if folder is not None:
                    folder.mkdir(parents=True, exist_ok=True)  # The same run, beside this one, may have cleared it.
                    write_atomically(folder / key, pickle.dumps(results[key]))
                progress.update(keyed[key].weight)
    return [results[job.key] for job in jobs]


def run_resumably(jobs: Sequence[Job], workers: Workers, run: str, **bar: Any) -> list[Any]:
    """`run_jobs`, with the results in the package's cache until all are in. `run` must identify what they share."""
    cache = cache_folder()
    folder = None if cache is None else cache / f"jobs-{run}"
    results = run_jobs(jobs, workers, folder, **bar)
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
    return results
