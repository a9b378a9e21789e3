"""The options and the tables that the benchmarks share."""

import argparse
import csv
import hashlib
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pncbf_gym import load_barrier
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.commands.shared import add_workers
from pncbf_gym.compiled.cache import source_version
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.episodes.jobs import Job, Workers, fingerprint, run_jobs


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_workers(parser, available_cores())
    parser.add_argument("--output", type=Path, default=Path("results"))
    return parser


def parser_for_envs(description: str | None) -> argparse.ArgumentParser:
    parser = parser_for(description)
    parser.add_argument("--envs", nargs="+", help="ids, in place of the usual ones")
    parser.add_argument("--barrier", help="a barrier file, in place of the shipped one")
    parser.add_argument("--share", type=float, default=1.0, help="run only this share of the episodes and steps")
    return parser


def parse_parts(parser: argparse.ArgumentParser, parts: list[str]) -> argparse.Namespace:
    """The options, with the `parts` that were named, or else all."""
    parser.add_argument("parts", nargs="*", default=parts)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; use {', '.join(parts)}")
    return options


def barrier_version(barrier: str) -> str:
    """An argument that makes a job a new one when this barrier is trained again."""
    return hashlib.sha256(load_barrier(barrier).record.value.packed.tobytes()).hexdigest()


def _with_needs(jobs: Sequence[Job]) -> list[Job]:
    return [each for job in jobs for each in (*_with_needs(job.needs), job)]


def _folder(options: argparse.Namespace) -> Path:
    """Work is kept apart for each version of the package and of the benchmarks."""
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
    return Path(options.output, "jobs", f"{source_version()}-{own.hexdigest()[:8]}")


def checkpoint_of(env_id: str, steps: int, seed: int, barrier: str, options: argparse.Namespace) -> Path:
    """For a learner behind a barrier. As an argument, it makes a job a new one when the barrier is trained again."""
    return _folder(options) / f"{fingerprint((env_id, steps, seed, barrier_version(barrier)))}.learner"


def results_of(jobs: Sequence[Job], options: argparse.Namespace) -> dict[str, Any]:
    """The result of every job, by key."""
    os.environ["PNCBF_GYM_THREADS"] = "1"  # One thread a job keeps times comparable.
    folder = _folder(options)
    try:
        results = run_jobs(jobs := _with_needs(jobs), Workers(options.workers, options.ray), folder, unit=" jobs")
    except KeyboardInterrupt:
        print(f"Interrupted. Finished jobs are kept in {folder}; run the same command to resume.", file=sys.stderr)
        sys.exit(130)
    return {job.key: result for job, result in zip(jobs, results, strict=True)}


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(rows[0]) if rows else [], lineterminator="\n")
        writer.writeheader()
        writer.writerows({k: round(v, 5) if isinstance(v, float) else v for k, v in row.items()} for row in rows)


def write_tables(prefix: str, parts: Mapping[str, Sequence[Job]], options: argparse.Namespace) -> None:
    """Run jobs that each return a row, and print and save a table for each part, as PREFIX_PART.md."""
    results = results_of([job for jobs in parts.values() for job in jobs], options)
    for part, jobs in parts.items():
        text = table([results[job.key] for job in jobs]) + "\n"
        (options.output / f"{prefix}_{part}.md").write_text(text, encoding="utf-8")
        print(text)
