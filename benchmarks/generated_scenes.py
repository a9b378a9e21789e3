"""Look for leaks in the filter that needs no training, on the scenes that tests/scenes generates.

    python benchmarks/generated_scenes.py --seeds 0:300 [--family tipping lags]

Prints a line for each scene that leaks, is refused or does not finish, and then a table by family. The table counts
scenes. Nearness is the share of the way from the start to the edge of what can be saved that the agent covered.
The exit status is 1 after any violation or step of best effort, and otherwise 3 if a scene crashed or timed out.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median

from pncbf_gym import PncbfWarning
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.compiled.threads import available_cores

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from scenes import FAMILIES, WAYS, Record, Scene, records, scene

# Each scene has a process of its own, since only a kill stops a rollout in compiled code.
PROCESSES = multiprocessing.get_context("forkserver")


@dataclass
class Outcome:
    """The last record of a scene, and the reason if the episode did not finish."""

    record: Record
    unfinished: str | None = None


def send_records(scene: Scene, pipe: Connection) -> None:
    """Send the record after every step, so that a leak is still reported if the process is killed later."""
    sys.stdout = sys.stderr  # The filter prints its choice of a backup policy, which is no part of the report.
    warnings.simplefilter("ignore", PncbfWarning)
    for record in records(scene):
        pipe.send(record)


def outcome_of(scene: Scene, timeout: float) -> Outcome:
    """Play a scene in a new process, for at most `timeout` seconds."""
    receiver, sender = PROCESSES.Pipe(duplex=False)
    process = PROCESSES.Process(target=send_records, args=(scene, sender))
    with sender:
        process.start()
    deadline = time.monotonic() + timeout
    record = Record.before(scene)
    try:
        while record.refusal is None and record.steps < scene.world.steps:
            if not receiver.poll(max(deadline - time.monotonic(), 0)):
                return Outcome(record, f"timed out after {record.steps} of {scene.world.steps} steps")
            record = receiver.recv()
        return Outcome(record)
    except EOFError:
        process.join()
        return Outcome(record, f"crashed after {record.steps} steps, with exit status {process.exitcode}")
    finally:
        process.kill()
        process.join()


def findings(outcome: Outcome) -> list[str]:
    """Return a phrase for each thing that went wrong in a scene."""
    record = outcome.record
    found = []
    if record.refusal is not None:
        found.append(f"refused: {record.refusal.splitlines()[0]}")
    if record.violations:
        found.append(f"{record.violations} violations from step {record.first_violation}")
    if record.best_effort:
        found.append(f"{record.best_effort} steps of best effort")
    if outcome.unfinished:
        found.append(outcome.unfinished)
    return found


def row(name: str, outcomes: list[Outcome]) -> dict[str, object]:
    """Return a row of the table. Nearness and times are of the episodes that were played to their end."""
    seen = [outcome.record for outcome in outcomes]
    cells: dict[str, object] = {
        "family": name,
        "scenes": len(outcomes),
        "refused": sum(record.refusal is not None for record in seen),
        "unfinished": sum(outcome.unfinished is not None for outcome in outcomes),
        "violations": sum(record.violations > 0 for record in seen),
        "best effort": sum(record.best_effort > 0 for record in seen),
    }
    whole = [outcome.record for outcome in outcomes if outcome.record.steps and not outcome.unfinished]
    if not whole:
        return cells | dict.fromkeys(["median nearness", "lowest nearness", "changed", "ms a step"], "")
    farthest_off = min(whole, key=lambda record: record.nearness)
    return cells | {
        "median nearness": f"{median(record.nearness for record in whole):.2f}",
        "lowest nearness": f"{farthest_off.nearness:.2f} (seed {farthest_off.seed})",
        "changed": f"{median(record.share_changed for record in whole):.0%}",
        "ms a step": 1000 * median(record.seconds_per_step for record in whole),
    }


def exit_status(outcomes: list[Outcome]) -> int:
    if any(outcome.record.violations or outcome.record.best_effort for outcome in outcomes):
        return 1
    if any(outcome.unfinished for outcome in outcomes):
        return 3
    return 0


def seed_range(text: str) -> range:
    first, end = text.split(":")
    return range(int(first), int(end))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default="0:300", metavar="A:B", help="from A to before B")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=FAMILIES, help="skip the seeds of others")
    parser.add_argument("--way", choices=WAYS, help="in place of the seed's, where a scene can be run both ways")
    parser.add_argument("--workers", type=int, default=available_cores(), help="the number of scenes at a time")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each scene (default: %(default)s)")
    options = parser.parse_args()
    drawn = [scene(seed, options.way) for seed in options.seeds]
    chosen = [each for each in drawn if each.family in options.family]
    if not chosen:
        parser.error("no scene has such a seed and family. Pass a wider range, such as --seeds 0:300")

    os.environ["PNCBF_GYM_THREADS"] = "1"  # One thread a scene keeps times comparable.
    PROCESSES.set_forkserver_preload(["pncbf_gym", "mujoco"])
    outcomes = []
    with ThreadPoolExecutor(options.workers) as pool:
        for outcome in pool.map(partial(outcome_of, timeout=options.timeout), chosen):
            outcomes.append(outcome)
            record = outcome.record
            if found := findings(outcome):
                label = f"{record.family}, {record.kind}, {record.agent} agent, by {record.way}"
                print(f"seed {record.seed} ({label}): {'; '.join(found)}", flush=True)

    groups = {family: [each for each in outcomes if each.record.family == family] for family in FAMILIES}
    groups["all"] = outcomes
    print(table([row(name, group) for name, group in groups.items() if group]))
    return exit_status(outcomes)


if __name__ == "__main__":
    sys.exit(main())
