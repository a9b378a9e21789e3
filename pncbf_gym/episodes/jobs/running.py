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

# How often in a row this machine's workers may die with no job finished.
_RETRIES = 3


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return [type(value).__name__, *(getattr(value, item.name) for item in fields(value) if item.compare)]
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def fingerprint(*values: Any) -> str:
    """A digest of numbers, text, arrays, dataclasses and any nesting of them. Other objects count by their `repr`."""
    text = json.dumps(values, default=_plain)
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
        require_count("workers", self.count, most=1024)
        if not isinstance(self.ray, str | None) or self.ray in ("", "local"):
            raise InputError(f'ray is {self.ray!r}. Pass the address of a running cluster: "ray://HOST:10001".')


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


def _kept(keys: Iterable[str], folder: Path | None) -> dict[str, Any]:
    return {key: pickle.loads((folder / key).read_bytes()) for key in keys if folder and (folder / key).exists()}


def run_jobs(jobs: Sequence[Job], workers: Workers, folder: Path | None, **bar: Any) -> list[Any]:
    """The result of each job. `jobs` must include each one's needs, and earlier ones start first.

    Results are kept in `folder` as pickles, so point it only at your own runs. `bar` are options of tqdm.
    """
    keyed = {job.key: job for job in jobs}
    if results := _kept(keyed, folder):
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
                    folder.mkdir(parents=True, exist_ok=True)  # A like run, beside this one, may have cleared it.
                    # A user's function comes back from a worker as a copy, which plain pickle refuses.
                    write_atomically(folder / key, cloudpickle.dumps(results[key]))
                progress.update(keyed[key].weight)
    return [results[job.key] for job in jobs]


def _repeats(jobs: Sequence[Job], folder: Path) -> bool:
    """Whether the last job that is kept in a folder has the same result when it runs again."""
    kept = _kept((job.key for job in jobs), folder)
    last = next((job for job in reversed(jobs) if job.key in kept), None)
    return last is not None and fingerprint(last.function(*last.arguments)) == fingerprint(kept[last.key])


def run_resumably(jobs: Sequence[Job], workers: Workers, run: str, resume: bool, **bar: Any) -> list[Any]:
    """`run_jobs` for jobs with no needs, with the results in a folder of the package's cache until all are in.

    `run` identifies what they share, but no name can cover all that a user's code reads. So an earlier run's folder
    is taken over only if it `_repeats`.
    """
    if (cache := cache_folder()) is None:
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
