"""Compare no filter, the baselines and the PNCBF, on the same starts under the same agents.

    python benchmarks/unsafe_fraction.py [ENV ...] [--quick]

Writes every figure to unsafe_fraction.csv, short tables to unsafe_fraction.md, a chart for each of those, and the
baselines' trials to baseline_search.csv. Repeat the command to resume.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from contenders import ALL_METHODS, ERRORS, Actor, Subject, make_filter, retuning_jobs, tuning_jobs
from headlines import write_headlines
from jobs import parser_for, results_of, write_csv

from pncbf_gym import InputError, PncbfError
from pncbf_gym.arrays import Array
from pncbf_gym.baselines.tuning import AGENT_UNDER_ERRORS, AGENTS, Tuned
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.metrics import summarise
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.inputs import require_count
from pncbf_gym.systems.catalogue import BUILT_IN
from pncbf_gym.training.improvers.planner import plan_peaks

Cell = tuple[str, str, bool]  # The method, the agent, and whether there are model errors.
_STARTS, _QUICK_STARTS = 250, 20


def starts_of(subject: Subject, count: int, seed: int) -> Array:
    return subject.system().sample(np.random.default_rng([seed, 0xBE7C]), count)


def run_cell(
    subject: Subject, cell: Cell, actor: Actor, count: int, seed: int, _version: str, tuned: Any = None
) -> Outcome | str:
    """The episodes, or why the method does not apply."""
    if isinstance(tuned, str):
        return tuned
    (method, _, uncertain), system, x = cell, subject.system(), starts_of(subject, count, seed)
    errors = ERRORS if uncertain else {}
    try:
        safety = make_filter(subject, method, tuned, **errors)
    except ErrorsTooLarge as error:
        return str(error).splitlines()[0]
    if safety is not None:
        safety(x[:2], np.tile(system.control_centre, (len(x[:2]), 1)))  # Loading compiled code is not timed.
    return run_episodes(system, safety, actor.fresh(seed), x, **errors)


def run_planner(subject: Subject, count: int, seed: int, restarts: int, _: str) -> Array:
    return plan_peaks(subject.barrier().backup, starts_of(subject, count, seed), restarts=restarts, seed=seed) <= 0


def rows_of(name: str, planned: Array, cells: dict[Cell, Outcome | str]) -> list[dict[str, Any]]:
    """A row for each cell that ran. A start counts as savable if the planner or any cell saved it."""
    outcomes = {cell: outcome for cell, outcome in cells.items() if isinstance(outcome, Outcome)}
    savable = np.any([planned, *(~outcome.violated for outcome in outcomes.values())], axis=0)
    return [
        {"system": name, "model_error": uncertain, "agent": Path(agent).stem, "method": method}
        | summarise(outcome)
        | {"floor": float(1 - savable.mean()), "savable": int(savable.sum())}
        | {"lost": int((savable & outcome.violated).sum())}
        for (method, agent, uncertain), outcome in outcomes.items()
    ]


def search_rows(name: str, method: str, tuned: Tuned) -> list[dict[str, Any]]:
    rows = []
    for trial in tuned.trials:
        figures = {key: trial[key] for key in ("unsafe", "leaked", "correction")}
        settings = {key: value for key, value in trial.items() if key not in figures}
        rows.append(
            {
                "system": name,
                "method": method,
                "settings": json.dumps(settings),
                **figures,
                "chosen": settings == tuned.chosen,
            }
        )
    return rows


def parse() -> argparse.Namespace:
    parser = parser_for(__doc__)
    parser.add_argument(
        "envs", nargs="*", default=list(BUILT_IN), help="ids, or FILE.py:ID (default: the built-in four)"
    )
    parser.add_argument("--barrier", help="a barrier file, for one env")
    parser.add_argument("--model", help="an SB3 model's file, as one more agent, for one env")
    parser.add_argument("--vec-normalize", help="its VecNormalize statistics")
    parser.add_argument("--methods", nargs="+", choices=ALL_METHODS, default=list(ALL_METHODS), metavar="METHOD")
    parser.add_argument("--starts", type=int, help=f"default: {_STARTS}, or {_QUICK_STARTS} with --quick")
    parser.add_argument("--quick", action="store_true", help="a smoke run: baselines train for seconds only")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def jobs_of(subject: Subject, count: int, options: argparse.Namespace) -> tuple[dict[str, Job], dict[Cell, Job], Job]:
    """Those that tune the baselines, those of the cells, and the planner's."""
    name, seed, actors = subject.system().name, options.seed, [Actor(subject, agent) for agent in AGENTS]
    if options.model:
        actors.append(Actor(subject, options.model, options.vec_normalize))
    tunings = tuning_jobs(subject, options.methods, seed, options.quick)
    retunings, cells = retuning_jobs(tunings, seed, options.quick), {}
    for actor, uncertain in [*((actor, False) for actor in actors), (Actor(subject, AGENT_UNDER_ERRORS), True)]:
        used, tuned = (subject.robust(), retunings) if uncertain else (subject, tunings)
        for method in options.methods:
            cell, needs = (method, actor.agent, uncertain), (tuned[method],) if method in tuned else ()
            version = actor.fingerprint() + ("" if needs else used.fingerprint())
            arguments = (subject if needs else used, cell, actor, count, seed, version)
            cells[cell] = Job(f"{name} {method} {Path(actor.agent).stem}", run_cell, arguments, needs)
    planner = Job(
        f"{name} planner", run_planner, (subject, count, seed, 1 if options.quick else 4, subject.fingerprint())
    )
    return tunings | {f"{method}, model error": job for method, job in retunings.items()}, cells, planner


def main() -> None:
    options = parse()
    if (options.barrier or options.model) and len(options.envs) != 1:
        raise InputError("--barrier and --model belong to one env. Name exactly one.")
    default = _QUICK_STARTS if options.quick else _STARTS
    count = require_count("--starts", default if options.starts is None else options.starts)
    subjects = [Subject(env, options.barrier) for env in options.envs]
    plans = {subject.system().name: jobs_of(subject, count, options) for subject in subjects}
    jobs = [job for tunings, _, _ in reversed(plans.values()) for job in tunings.values()]
    jobs += [job for _, cells, planner in reversed(plans.values()) for job in (planner, *cells.values())]
    results = results_of(jobs, options)

    rows, searches, notes = [], [], set[str]()
    for name, (tunings, cells, planner) in plans.items():
        outcomes = {cell: results[job.key] for cell, job in cells.items()}
        rows += rows_of(name, results[planner.key], outcomes)
        notes |= {note for note in outcomes.values() if isinstance(note, str)}
        for method, job in tunings.items():
            searches += search_rows(name, method, results[job.key]) if isinstance(results[job.key], Tuned) else []
    write_csv(options.output / "unsafe_fraction.csv", rows)
    write_csv(options.output / "baseline_search.csv", searches)
    text = "\n\n".join([*write_headlines(rows, options.output), *sorted(notes)]) + "\n"
    (options.output / "unsafe_fraction.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    try:
        main()
    except PncbfError as error:
        sys.exit(str(error))
