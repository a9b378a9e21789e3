"""`train`: from a system to a tuned barrier."""

import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from pncbf_gym.arrays import Array, require_count
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.loading import load_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.episodes.failures import failure_states
from pncbf_gym.episodes.policies import as_policy
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.files import PathLike
from pncbf_gym.systems.system import System
from pncbf_gym.training.checkpoint import Checkpoint
from pncbf_gym.training.settings import Settings


def train(
    env: Any,
    *,
    seed: int = 0,
    policy: Any = None,
    vec_normalize: Any = None,
    initial: NeuralBarrier | PathLike | None = None,
    failures: Any = None,
    output: PathLike | None = None,
    device: Any = "cpu",
    progress: bool = True,
    on_round: Callable[[NeuralBarrier], object] | None = None,
    **settings: Any,
) -> NeuralBarrier:
    """Learn a barrier, with its backup policy, alpha and margin.

    Args:
        env: An env id, an env or a `System`; or a vector env, through which the episodes are then collected.
        seed: The same seed and settings give the same barrier on the same machine.
        policy: The first policy: a function of the state, an SB3 model or its file. The system's if omitted.
        vec_normalize: The model's `VecNormalize` or its file, if the model does not carry it.
        initial: A barrier or its file to go on from, in place of the first policy and policy iteration.
        failures: A file of failures from `verify`, or states (N, n_x), to add to the data.
        output: Where to save the barrier. Each finished round is kept in OUTPUT.checkpoint, and the same call
            resumes from it.
        device: A torch device on which to take the networks' gradients. All else runs on the CPU.
        progress: Show a bar, and a line of metrics per round, on standard error.
        on_round: Called with the barrier as it stands after each round.
        settings: Fields of `Settings`, such as `disturbance`, or `hidden=(256, 256, 256), activation="tanh"`.
    """
    # These import SciPy, which a program that only filters never needs.
    from pncbf_gym.training.calibration import calibrate
    from pncbf_gym.training.context import Context
    from pncbf_gym.training.first_policy import first_policy
    from pncbf_gym.training.rounds import remaining_rounds, run_round, untrained
    from pncbf_gym.training.trial import final_trial

    system = resolve_system(env)
    chosen = Settings.for_system(system, **settings)
    seed, checkpoint = require_count("seed", seed, least=0), Checkpoint(output)
    envs = env if isinstance(env, VectorEnv) else SystemVectorEnv(system, min(max(1, chosen.episodes // 6), 2048), -1)
    context = Context(system, envs, chosen, _checked_device(device), np.random.default_rng([seed, 0]))
    if policy is not None and initial is not None:
        raise InputError("Training starts from either policy or initial. Pass one of them.")
    policy = (
        first_policy(system) if policy is None and vec_normalize is None else as_policy(policy, system, vec_normalize)
    )
    record = _starting_record(untrained(context), system, chosen, initial, failures)
    probes = system.sample(context.rng, min(chosen.episodes, 4096))
    inputs = _digest(policy(probes[:64]).round(4), record.value.packed, record.visited)
    recipe = json.loads(json.dumps({"seed": seed, "settings": asdict(chosen), "inputs": inputs}))
    record = checkpoint.resume(system, recipe) or replace(record, report=recipe | {"rounds": []})
    report = dict(record.report)

    def say(line: str) -> None:
        if progress:
            tqdm.write(line, sys.stderr)

    def remaining() -> list[str]:
        return remaining_rounds(chosen, report["rounds"], from_nothing=initial is None)

    if done := len(report["rounds"]):
        say(f"Resuming after round {done} of at most {done + len(remaining())}, from {checkpoint.path}")
    else:
        say(_describe_controls(system))
    bar = tqdm(desc=f"Training {system.name}", disable=None if progress else True, bar_format="{l_bar}{bar}| {elapsed}")
    context.tick = lambda share: bar.update(min(share, bar.total - bar.n))
    # The matrices are small, and the cores are better spent on shares of a batch.
    with bar, threadpool_limits(1, "blas"):
        while True:
            index, kinds = len(report["rounds"]), remaining()
            bar.n, bar.total = 2 * index, 2 * (index + len(kinds) + 1)
            # Each round has its own generator, so that a resumed run ends exactly as an unbroken one.
            context.rng, began = np.random.default_rng([seed, index + 1]), time.perf_counter()
            if not kinds:
                break
            given = policy if initial is None and index < 2 else None
            record, metrics = run_round(context, kinds[0], record, given, probes, report["rounds"])
            metrics = {"kind": kinds[0], **metrics, "seconds": round(time.perf_counter() - began, 2)}
            report = report | {"rounds": [*report["rounds"], metrics]}
            checkpoint.save(record, report)
            say(f"Round {index + 1}/{index + len(kinds)}  {_describe(metrics)}")
            if on_round is not None:
                on_round(NeuralBarrier(replace(record, report=report, visited=NOTHING_VISITED), system))
        record, tuning = calibrate(context, record)
        record, trial = final_trial(context, record, tuning)
    seconds = sum(metrics["seconds"] for metrics in report["rounds"]) + time.perf_counter() - began
    report |= {"tuning": tuning, "trial": vars(trial), "seconds": round(seconds, 1), "cores": available_cores()}
    barrier = NeuralBarrier(replace(record, report=report), system)
    on, off = ("alpha {:.3g}, margin {:.3g}".format(*barrier.tuning(shield)) for shield in (True, False))
    say(f"Chose {on} with the shield, and {off} without.\n{trial} {seconds:.0f} s in all.")
    if output is not None:
        barrier.save(output)
    checkpoint.remove()
    for problem in trial.problems:
        warnings.warn(f"The filter for {system.name} {problem}", PncbfWarning, stacklevel=2)
    return barrier


def _checked_device(device: Any) -> Any:
    """The torch device, or None for the processor, on which training needs no torch."""
    if str(device) == "cpu":
        return None
    from pncbf_gym.training.autograd import checked_device

    return checked_device(device)


def _starting_record(
    record: Record, system: System, settings: Settings, initial: NeuralBarrier | PathLike | None, failures: Any
) -> Record:
    if initial is not None:
        old = (initial.bound_to(system) if isinstance(initial, NeuralBarrier) else load_barrier(initial, system)).record
        record = replace(record, value=old.value, backup=old.backup, alpha=old.alpha)
    states = np.empty((0, system.n_x)) if failures is None else failure_states(failures, system)
    # A few failures must not vanish among the thousands of states that hostile agents add each round.
    share = max(len(states), 4 * settings.hostile_episodes) if len(states) else 0
    return replace(record, visited=np.resize(states, (share, system.n_x)).astype(np.float32))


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


def _describe_controls(system: System) -> str:
    """Each control's range, since (low, high) is easily mistaken for a pair for each control."""
    limits = enumerate(zip(system.control_low, system.control_high, strict=True))
    return f"{system.name}'s controls: " + ", ".join(
        f"u[{j}] from {low:.6g} to {high:.6g}" for j, (low, high) in limits
    )
