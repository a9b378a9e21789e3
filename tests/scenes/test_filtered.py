"""A few cheap scenes behind the filter, and the benchmark that runs many."""

import importlib
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from scenes import Record, run, scene

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "generated_scenes.py"


@pytest.mark.parametrize("number", [0, 1, 3, 4, 8, 13, 17, 19, 20], ids=lambda number: scene(number).kind)
def test_the_filter_keeps_the_limit_and_lets_the_agent_near_it(number):
    record = run(number)
    assert record.refusal is None
    assert record.steps == scene(number).world.steps
    assert record.violations == 0
    assert record.best_effort == 0
    assert record.changed > 0
    assert record.nearness > 0.7


def test_the_benchmark_reports_a_scene_that_runs_out_of_time():
    command = [sys.executable, SCRIPT, "--seeds", "0:1", "--way", "env", "--timeout", "0.01"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "seed 0" in result.stdout
    assert "timed out" in result.stdout
    assert result.returncode == 3


@pytest.mark.parametrize(
    ("fields", "status", "finding"),
    [
        ({"violations": 2, "first_violation": 7}, 1, "2 violations from step 7"),
        ({"best_effort": 1}, 1, "1 steps of best effort"),
        ({"refusal": "No backup policy holds"}, 0, "refused: No backup policy holds"),
    ],
)
def test_the_benchmark_names_leaks_and_refusals_and_fails_on_leaks(fields, status, finding, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    benchmark = importlib.import_module(SCRIPT.stem)
    outcome = benchmark.Outcome(replace(Record.before(scene(0)), **fields))
    assert benchmark.findings(outcome) == [finding]
    assert benchmark.exit_status([outcome]) == status
