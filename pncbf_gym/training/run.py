"""A run of training on a model: its rounds, the calibration and the trial, with a checkpoint and a progress bar."""

import hashlib
import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from tqdm.auto import tqdm

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.correction import Correction
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.systems.system import System
from pncbf_gym.training import calibration, rounds
from pncbf_gym.training.checkpoint import Checkpoint
from pncbf_gym.training.context import Context
from pncbf_gym.training.first_policy import Policy
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.simulated import calibration as simulated_calibration
from pncbf_gym.training.simulated import rounds as simulated_rounds
from pncbf_gym.training.trial import final_trial


@dataclass(frozen=True)
class Run:
    """The arguments of `train`, checked. `failures` are states (N, n_x)."""

    system: System
    settings: Settings
    seed: int
    policy: Policy | None
    initial: NeuralBarrier | None
    failures: Array
    device: Any
    progress: bool
    on_round: Callable[[NeuralBarrier], object] | None
    checkpoint: Checkpoint
    envs: VectorEnv | None = None
    correction: Correction | None = None

    def say(self, line: str) -> None:
        if self.progress:
            tqdm.write(line, sys.stderr)

    def _first_record(self, context: Context) -> Record:
        record, states = rounds.untrained(context), self.failures
        if self.initial is not None:
            old = self.initial.record
            record = replace(record, value=old.value, backup=old.backup, alpha=old.alpha)
        # A few failures must not vanish among the thousands of states that hostile agents add each round.
        share = max(len(states), 4 * self.settings.hostile_episodes) if len(states) else 0
        return replace(record, visited=np.resize(states, (share, self.system.n_x)).astype(np.float32))

    def learn(self) -> NeuralBarrier:
        system = self.system if self.correction is None else self.correction.applied_to(self.system)
        settings, seed, fresh = self.settings, self.seed, self.initial is None
        envs = self.envs or SystemVectorEnv(system, min(max(1, settings.episodes // 6), 2048), -1)
        context = Context(
            system, envs, settings, self.device, np.random.default_rng([seed, 0]), correction=self.correction
        )
        record, probes = self._first_record(context), system.sample(context.rng, min(settings.episodes, 4096))
        first = probes[:0] if self.policy is None else self.policy(probes[:64]).round(4)
        course, calibrator = (simulated_rounds, simulated_calibration) if system.simulated else (rounds, calibration)
        inputs = _digest(first, record.value.packed, record.visited)
        recipe = json.loads(json.dumps({"seed": seed, "settings": asdict(settings), "inputs": inputs}))
        record = self.checkpoint.resume(system, recipe) or replace(record, report=recipe | {"rounds": []})
        report = dict(record.report)
        if report["rounds"]:
            self.say(f"Resuming after round {len(report['rounds'])}, from {self.checkpoint.path}")
        else:
            self.say(_describe_controls(system) + _expected_time(system, settings, probes))
        shown = None if self.progress else True
        with tqdm(desc=f"Training {system.name}", disable=shown, bar_format="{l_bar}{bar}| {elapsed}") as bar:
            context.tick = lambda share: bar.update(min(share, bar.total - bar.n))
            while True:
                index, kinds = (
                    len(report["rounds"]),
                    course.remaining_rounds(settings, report["rounds"], from_nothing=fresh),
                )
                bar.n, bar.total = 2 * index, 2 * (index + len(kinds) + 1)
                # Each round has its own generator, so that a resumed run ends exactly as an unbroken one.
                context.rng, began = np.random.default_rng([seed, index + 1]), time.perf_counter()
                if not kinds:
                    break
                given = self.policy if fresh and index < 2 else None
                record, metrics = course.run_round(context, kinds[0], record, given, probes, report["rounds"])
                metrics = {"kind": kinds[0], **metrics, "seconds": round(time.perf_counter() - began, 2)}
                report = report | {"rounds": [*report["rounds"], metrics]}
                self.checkpoint.save(record, report)
                self.say(f"Round {index + 1}/{index + len(kinds)}  {_describe(metrics)}")
                if self.on_round is not None:
                    self.on_round(NeuralBarrier(replace(record, report=report, visited=NOTHING_VISITED), system))
            record, tuning = calibrator.calibrate(context, record)
            record, trial = final_trial(context, record, tuning)
        seconds = sum(metrics["seconds"] for metrics in report["rounds"]) + time.perf_counter() - began
        report |= {"tuning": tuning, "trial": vars(trial), "seconds": round(seconds, 1), "cores": available_cores()}
        barrier = NeuralBarrier(replace(record, report=report), system)
        on, off = ("alpha {:.3g}, margin {:.3g}".format(*barrier.tuning(shield)) for shield in (True, False))
        leaks = next((row["leaked"] for row in tuning if (row["alpha"], row["margin"]) == barrier.tuning(False)), None)
        off += " without" + ("" if leaks is None else f", where {leaks:.1%} of hostile episodes broke a limit")
        self.say(f"Chose {on} with the shield, and {off}.\n{trial} {seconds:.0f} s in all.")
        return barrier


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def _describe(metrics: dict[str, Any]) -> str:
    line = (
        f"{metrics['kind']:7}  policy unsafe {metrics['unsafe_fraction']:6.1%}  safe set {metrics['safe_set']:6.1%}"
        f"  fit error {metrics['fit_error']:.3f}  {metrics['seconds']:4.0f} s"
    )
    if metrics.get("improved") is False:
        line += "  (no better, so undone)"
    if "hostile_violations" in metrics:
        line += f"  (hostile agents broke the last barrier in {metrics['hostile_violations']:.1%})"
    return line


def _expected_time(system: System, settings: Settings, x: Array) -> str:
    """Simulators differ a thousandfold in the time that their steps take."""
    if not system.model.costly:
        return ""
    u = np.tile(system.control_centre, (len(x), 1))
    system.step_rows(x[:1], u[:1])
    began = time.perf_counter()
    system.step_rows(x, u)
    steps = 1.5 * (settings.polish_rounds * settings.search_steps + 1.4 * settings.value_steps)
    return (
        f"\nAt this simulator's speed, expect some {steps * (time.perf_counter() - began) / len(x) / 60:.0f} minutes."
    )


def _describe_controls(system: System) -> str:
    """Each control's range, since (low, high) is easily mistaken for a pair for each control."""
    limits = enumerate(zip(system.control_low, system.control_high, strict=True))
    return f"{system.name}'s controls: " + ", ".join(
        f"u[{j}] from {low:.6g} to {high:.6g}" for j, (low, high) in limits
    )
