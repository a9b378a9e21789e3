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
from tqdm.auto import tqdm

from pncbf_gym.arrays import Array, require_count
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.loading import load_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.evaluation.failures import failure_states
from pncbf_gym.evaluation.policies import as_policy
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
        device: The torch device of the fits. Rollouts always run on the CPU.
        progress: Show a bar, and a line of metrics per round, on standard error.
        on_round: Called with the barrier as it stands after each round.
        settings: Fields of `Settings`, such as `disturbance`, or `hidden=(256, 256, 256), activation="tanh"`.
    """
    # These import torch and SciPy, which a program that only filters never needs.
    from pncbf_gym.training.context import Context, checked_device, single_threaded_algebra
    from pncbf_gym.training.first_policy import first_policy
    from pncbf_gym.training.rounds import calibrate, plan, run_round, untrained

    system = resolve_system(env)
    chosen = Settings.for_system(system, **settings)
    seed, checkpoint = require_count("seed", seed, least=0), Checkpoint(output)
    envs = env if isinstance(env, VectorEnv) else SystemVectorEnv(system, min(chosen.episodes, 2048), -1)
    context = Context(system, envs, chosen, checked_device(device), np.random.default_rng([seed, 0]))
    if policy is not None and initial is not None:
        raise InputError("Training starts from either policy or initial. Pass one of them.")
    policy = (
        first_policy(system) if policy is None and vec_normalize is None else as_policy(policy, system, vec_normalize)
    )
    record = _starting_record(untrained(context), system, chosen, initial, failures)
    probes = system.sample(context.rng, min(chosen.episodes, 4096))
    inputs = _digest(policy(probes[:64]).round(4), record.value.packed[0], record.visited)
    recipe = json.loads(json.dumps({"seed": seed, "settings": asdict(chosen), "inputs": inputs}))
    record = checkpoint.resume(system, recipe) or replace(record, report=recipe | {"rounds": []})
    report, kinds = dict(record.report), plan(chosen, from_nothing=initial is None)

    def say(line: str) -> None:
        if progress:
            tqdm.write(line, sys.stderr)

    done = len(report["rounds"])
    if done:
        say(f"Resuming after round {done} of {len(kinds)}, from {checkpoint.path}")
    bar = tqdm(
        desc=f"Training {system.name}",
        total=2 * len(kinds) + 1,
        initial=2 * done,
        disable=None if progress else True,
        bar_format="{l_bar}{bar}| {elapsed}",
    )
    context.tick = lambda share: bar.update(min(share, 2 * len(kinds) + 1 - bar.n))
    with bar, single_threaded_algebra():
        for index in range(done, len(kinds)):
            # Each round has its own generator, so that a resumed run ends exactly as an unbroken one.
            context.rng, began = np.random.default_rng([seed, index + 1]), time.perf_counter()
            given = policy if initial is None and index < 2 else None
            record, metrics = run_round(context, kinds[index], record, given, probes)
            metrics = {"kind": kinds[index], **metrics, "seconds": round(time.perf_counter() - began, 2)}
            report = report | {"rounds": [*report["rounds"], metrics]}
            checkpoint.save(record, report)
            say(f"Round {index + 1}/{len(kinds)}  {_describe(metrics)}")
            if on_round is not None:
                on_round(NeuralBarrier(replace(record, report=report, visited=NOTHING_VISITED), system))
        context.rng, began = np.random.default_rng([seed, len(kinds) + 1]), time.perf_counter()
        record, trials = calibrate(context, record)
    seconds = sum(metrics["seconds"] for metrics in report["rounds"]) + time.perf_counter() - began
    report |= {"tuning": trials, "seconds": round(seconds, 1), "cores": available_cores()}
    barrier = NeuralBarrier(replace(record, report=report), system)
    on, off = ("alpha {:.3g}, margin {:.3g}".format(*barrier.tuning(shield)) for shield in (True, False))
    say(f"Chose {on} with the shield, and {off} without. {seconds:.0f} s in all.")
    if output is not None:
        barrier.save(output)
    checkpoint.remove()
    _warn_if_poor(barrier)
    return barrier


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
    if "hostile_violations" in metrics:
        line += f"  (hostile agents broke the last barrier in {metrics['hostile_violations']:.1%})"
    return line


def _warn_if_poor(barrier: NeuralBarrier) -> None:
    chosen = [t for t in barrier.report["tuning"] if (t["alpha"], t["margin"]) == (barrier.alpha, barrier.margin)]
    if not chosen:
        message = "calls no sampled state safe. Narrow state_box, pass a better policy, or train for longer."
    elif chosen[0]["leaked"] > 0.05:
        message = (
            f"let hostile agents break a limit in {chosen[0]['leaked']:.0%} of episodes without the shield. "
            "Keep the shield on, and try a longer horizon or more episodes and updates."
        )
    else:
        return
    warnings.warn(f"The barrier for {barrier.system.name} {message}", PncbfWarning, stacklevel=3)
