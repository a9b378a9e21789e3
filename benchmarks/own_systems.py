"""Train filters for systems as users write them, with default settings, and attack each.

    python benchmarks/own_systems.py [SYSTEM ...]

Repeat the command to resume. Exits 1 if a target is missed. The time limits are for two cores of a 2.6 GHz
Xeon; pass --slowdown for a slower machine.
"""

import argparse
import json
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from grid import GridSolution
from user_systems import SYSTEMS

from pncbf_gym import NeuralBarrier, SafetyFilter, System, train
from pncbf_gym.agents.named import AGENT_NAMES, mixed
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.compiled.cache import source_version
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.improvers.planner import plan_peaks

EPISODES, LENGTH = 200, 10


def timed_training(system: System, seed: int) -> tuple[NeuralBarrier, float, float, list[str]]:
    """The barrier, the seconds that it took, the cores that were busy, and any warnings."""
    began, used = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        barrier = train(system, seed=seed)
    seconds = time.perf_counter() - began
    return barrier, seconds, (time.process_time() - used) / seconds, [str(warning.message) for warning in caught]


def measure(system: System, seed: int, grid: GridSolution | None) -> dict[str, Any]:
    barrier, seconds, cores, said = timed_training(system, seed)
    safety, rng = SafetyFilter(barrier), np.random.default_rng([seed, 0x0B5])
    x = system.sample(rng, 500 if grid is None else 4000)
    saved = plan_peaks(barrier.backup, x) <= 0 if grid is None else grid.saves(x, system.episode_steps)
    starts, agent = safe_starts(safety, system.sample, rng, EPISODES), mixed(AGENT_NAMES, system, rng, barrier)
    outcome = run_episodes(system, safety, agent, starts, steps=LENGTH * system.episode_steps)
    return {
        "states": system.n_x,
        "seconds": seconds,
        "cores": cores,
        "saved": float(saved.mean()),
        "covered": float(safety.in_safe_set(x)[saved].mean()),
        "violations": int(outcome.violated.sum()),
        "warnings": said,
    }


def row_of(name: str, seed: int, result: dict[str, Any], slowdown: float) -> dict[str, Any]:
    states = result["states"]
    least, most_seconds = 0.97 if states <= 3 else 0.9, slowdown * (45 if states <= 2 else 180 if states <= 6 else 600)
    return {
        "system": name,
        "states": states,
        "seed": seed,
        "seconds": round(result["seconds"]),
        "cores busy": f"{result['cores']:.1f}",
        "reference saves": f"{result['saved']:.1%} ({'grid' if states <= 3 else 'planner'})",
        "of that, certified": f"{result['covered']:.1%}",
        "violations": result["violations"],
        "warnings": len(result["warnings"]),
        "met": result["covered"] >= least and result["seconds"] <= most_seconds and not result["violations"],
    }


def example_ratio() -> float:
    car = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_system.py"))["car"]
    return timed_training(car, 0)[1] / timed_training(built_in("DoubleIntegrator"), 0)[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", default=[*SYSTEMS, "example"])
    parser.add_argument("--slowdown", type=float, default=1.0, help="a factor on the time limits")
    parser.add_argument("--seed", type=int, default=0, help="the first of a system's seeds")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.systems) - {*SYSTEMS, "example"}:
        parser.error(f"unknown system {unknown.pop()}; use {', '.join(SYSTEMS)} or example")
    folder, rows = options.output / "own_systems" / source_version(), []
    folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():  # The kernels are compiled before the clock runs.
        warnings.simplefilter("ignore")
        train(
            "DoubleIntegrator",
            progress=False,
            episodes=48,
            labels=500,
            updates=9,
            final_updates=9,
            polish_steps=2,
            hostile_episodes=9,
        )
    for name in (name for name in options.systems if name in SYSTEMS):
        system, grid = SYSTEMS[name](), None
        for seed in range(options.seed, options.seed + (2 if system.n_x <= 3 else 1)):
            if not (file := folder / f"{name}-{seed}.json").exists():
                grid = grid or (GridSolution(system) if system.n_x <= 3 else None)
                file.write_text(json.dumps(measure(system, seed, grid)))
            rows.append(row_of(name, seed, json.loads(file.read_text()), options.slowdown))
            print(table(rows[-1:]), file=sys.stderr, flush=True)
    print(table(rows))
    ratio = example_ratio() if "example" in options.systems else 0.0
    if ratio:
        print(f"\nexamples/own_system.py trains in {ratio:.2f} times the double integrator's time (at most 2).")
    return int(ratio > 2 or not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
