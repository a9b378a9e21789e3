"""Run independent jobs on several cores, keeping each result on disk so that an interrupted run resumes."""

import hashlib
import json
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from pncbf_gym.files import write_atomically
from pncbf_gym.reporting.tables import table


@dataclass(frozen=True)
class Job:
    """`function(*arguments, *results of needs)`. A change of arguments, or of a need, makes it a new job."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    needs: tuple["Job", ...] = ()

    @property
    def key(self) -> str:
        described = json.dumps([self.arguments, [need.key for need in self.needs]], default=repr)
        return f"{self.name.replace(' ', '_').replace('/', '_')}-{hashlib.sha256(described.encode()).hexdigest()[:10]}"


def _execute(job: Job, folder: Path) -> None:
    inputs = [pickle.loads((folder / need.key).read_bytes()) for need in job.needs]
    write_atomically(folder / job.key, pickle.dumps(job.function(*job.arguments, *inputs)))


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run_jobs(jobs: Sequence[Job], folder: Path, workers: int) -> Mapping[str, Any]:
    """The result of every job, by key. `jobs` must include each one's needs; earlier ones start first.

    Results are pickles, so point `folder` only at your own runs.
    """
    folder.mkdir(parents=True, exist_ok=True)
    waiting = [job for job in jobs if not (folder / job.key).exists()]
    running: dict[Future[None], Job] = {}
    # One thread a job keeps times comparable, and the cores busy with whole jobs.
    os.environ.update(dict.fromkeys(("PNCBF_GYM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _ignore_interrupts)
    try:
        with tqdm(total=len(jobs), initial=len(jobs) - len(waiting), unit=" jobs") as bar:
            while waiting or running:
                ready = [job for job in waiting if all((folder / need.key).exists() for need in job.needs)]
                for job in ready[: workers - len(running)]:
                    running[pool.submit(_execute, job, folder)] = job
                    waiting.remove(job)
                bar.set_postfix_str("; ".join(job.name for job in running.values()))
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    future.result()
                    del running[future]
                    bar.update()
    except KeyboardInterrupt:
        print(f"Interrupted. Finished jobs are kept in {folder}; run the same command to resume.", file=sys.stderr)
        sys.exit(130)
    finally:
        for child in multiprocessing.active_children() if running else ():
            child.terminate()
        pool.shutdown(cancel_futures=True)
    return {job.key: pickle.loads((folder / job.key).read_bytes()) for job in jobs}


def write_tables(prefix: str, parts: Mapping[str, Sequence[Job]], folder: Path, workers: int) -> None:
    """Run jobs that each return a row, and print and save a table for each part, as PREFIX_PART.md."""
    results = run_jobs([job for jobs in parts.values() for job in jobs], folder / "jobs", workers)
    for part, jobs in parts.items():
        text = table([results[job.key] for job in jobs]) + "\n"
        (folder / f"{prefix}_{part}.md").write_text(text, encoding="utf-8")
        print(text)
