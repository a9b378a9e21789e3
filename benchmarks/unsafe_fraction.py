"""Compare no filter, the baselines and the PNCBF, on the same starts under the same agents.

    python benchmarks/unsafe_fraction.py [ENV ...] [--quick]

Writes unsafe_fraction.csv, unsafe_fraction.md and baseline_search.csv. Repeat the command to resume.
"""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from contenders import ALL_METHODS, NO_FILTER, Subject, file_digest, make_filter, tuning_jobs
from jobs import parser_for, results_of

from pncbf_gym import InputError, PncbfError
from pncbf_gym.arrays import Array, require_count
from pncbf_gym.baselines.tuning import AGENTS, METHODS, Tuned
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import Outcome, run_episodes
from pncbf_gym.evaluation.metrics import interval, summarise
from pncbf_gym.jobs import Job
from pncbf_gym.planning.planner import plan_peaks
from pncbf_gym.reporting.tables import summary_cells, table
from pncbf_gym.systems.catalogue import BUILT_IN

# The predictive filter solves a nonlinear program at most steps, so it runs on the first fifth of the starts.
SLOW_SHARE = 5


def starts_of(subject: Subject, count: int, seed: int) -> Array:
    return subject.system().sample(np.random.default_rng([seed, 0xBE7C]), count)


def run_cell(
    subject: Subject, method: str, agent: str, normalize: str | None, count: int, seed: int, _: str, tuned: Any = None
) -> Outcome | str:
    if isinstance(tuned, str):
        return tuned
    system, x = subject.system(), starts_of(subject, count, seed)
    safety = make_filter(subject, method, tuned)
    inner = resolve_agent(agent, system, None, seed, None if agent in AGENTS else normalize)
    used = max(1, count // SLOW_SHARE) if method == "MPC" else count

    def acting(states: Array, step: int) -> Array:
        """The agent sees all rows, so that a method on fewer starts meets the same random actions."""
        return inner(np.concatenate([states, x[used:]]), step)[:used]

    if safety is not None:
        safety(x[:2], np.tile(system.control_centre, (len(x[:2]), 1)))  # Loading compiled code is not timed.
    return run_episodes(system, safety, acting, x[:used])


def run_planner(subject: Subject, count: int, seed: int, restarts: int, _: str) -> Array:
    return plan_peaks(subject.barrier().backup, starts_of(subject, count, seed), restarts=restarts, seed=seed) <= 0


def rows_of(name: str, planned: Array, cells: dict[tuple[str, str], Outcome | str]) -> list[dict[str, Any]]:
    """A row for each cell that ran. The floor counts a start as savable if the planner or any cell saved it."""
    outcomes = {key: cell for key, cell in cells.items() if isinstance(cell, Outcome)}
    saved = planned.copy()
    for outcome in outcomes.values():
        saved[: len(outcome.peak)] |= ~outcome.violated
    rows = []
    for (method, agent), outcome in outcomes.items():
        savable = saved[: len(outcome.peak)]
        extra = {
            "floor": float(1 - savable.mean()),
            "savable": int(savable.sum()),
            "lost": int((savable & outcome.violated).sum()),
        }
        rows.append({"system": name, "agent": agent, "method": method, **summarise(outcome), **extra})
    return rows


def markdown(name: str, rows: list[dict[str, Any]], notes: set[str]) -> str:
    whole = max(rows, key=lambda row: row["episodes"])
    low, high = interval(whole["episodes"] - whole["savable"], whole["episodes"])
    cells = [
        {"agent": row["agent"], "method": row["method"], "savable lost": f"{row['lost']} of {row['savable']}"}
        | summary_cells(row, filtered=row["method"] != NO_FILTER)
        for row in rows
    ]
    floor = (
        f"Floor: {whole['floor']:.1%} ({low:.1%} to {high:.1%}) of {whole['episodes']} starts were saved by nothing."
    )
    return "\n\n".join([f"### {name}", " ".join([floor, *sorted(notes)]), table(cells)])


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(rows[0]) if rows else [], lineterminator="\n")
        writer.writeheader()
        writer.writerows({k: round(v, 5) if isinstance(v, float) else v for k, v in row.items()} for row in rows)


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
    parser.add_argument("--starts", type=int, help="default: 500, or 20 with --quick")
    parser.add_argument("--quick", action="store_true", help="a smoke run: baselines train for seconds only")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    options = parse()
    if (options.barrier or options.model) and len(options.envs) != 1:
        raise InputError("--barrier and --model belong to one env. Name exactly one.")
    count = require_count("--starts", (20 if options.quick else 500) if options.starts is None else options.starts)
    agents, seed = [*AGENTS, *filter(None, [options.model])], options.seed
    plans = []
    for subject in (Subject(env, options.barrier) for env in options.envs):
        name, fingerprint = subject.system().name, subject.fingerprint()
        resolve_agent(agents[-1], subject.system(), None, seed, options.vec_normalize)
        tunings = tuning_jobs(subject, options.methods, seed, options.quick)
        cells = {}
        for agent in agents:
            for method in options.methods:
                needs = (tunings[method],) if method in METHODS else ()
                version = file_digest(agent) + file_digest(options.vec_normalize) + ("" if needs else fingerprint)
                arguments = (subject, method, agent, options.vec_normalize, count, seed, version)
                cells[method, Path(agent).stem] = Job(f"{name} {method} {Path(agent).stem}", run_cell, arguments, needs)
        planner = Job(f"{name} planner", run_planner, (subject, count, seed, 1 if options.quick else 4, fingerprint))
        plans.append((name, tunings, cells, planner))
    jobs = [job for _, tunings, _, _ in reversed(plans) for job in tunings.values()]
    jobs += [job for _, _, cells, planner in reversed(plans) for job in (planner, *cells.values())]
    results = results_of(jobs, options)

    rows, searches, sections = [], [], []
    for name, tunings, cells, planner in plans:
        outcomes = {key: results[job.key] for key, job in cells.items()}
        own = rows_of(name, results[planner.key], outcomes)
        rows += own
        if own:
            sections.append(markdown(name, own, {note for note in outcomes.values() if isinstance(note, str)}))
        for method, job in tunings.items():
            searches += search_rows(name, method, results[job.key]) if isinstance(results[job.key], Tuned) else []
    text = "\n\n".join(sections) + "\n"
    write_csv(options.output / "unsafe_fraction.csv", rows)
    write_csv(options.output / "baseline_search.csv", searches)
    (options.output / "unsafe_fraction.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    try:
        main()
    except PncbfError as error:
        sys.exit(str(error))
