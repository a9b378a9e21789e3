"""One round of training: improve the policy, then learn its value."""

from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.evaluation.episodes import run_episodes
from pncbf_gym.training.collect import Policy, collect
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import fit_value
from pncbf_gym.training.hostile import default_alpha, trusted_depth, tune, visit
from pncbf_gym.training.iteration import distil, filtered
from pncbf_gym.training.optimiser import random_network
from pncbf_gym.training.polish import polish
from pncbf_gym.training.settings import Settings

# Until it is measured, the depth is one that no barrier reaches, so the shield rolls out its whole horizon.
_UNTRUSTED_DEPTH = 1000.0


def plan(settings: Settings, *, from_nothing: bool) -> list[str]:
    """The kind of each round."""
    opening = ["first"] + ["iterate"] * settings.iteration_rounds if from_nothing else []
    return opening + ["polish"] * settings.polish_rounds + ["refine"] * settings.refine_rounds


def untrained(context: Context) -> Record:
    system, settings, rng = context.system, context.settings, context.rng
    return Record(
        Identity.of(system),
        value=random_network(rng, (system.n_features, *settings.hidden, system.n_h), settings.activation, -2.0),
        backup=random_network(rng, (system.n_features, *settings.backup_hidden, system.n_u), "relu"),
        h_scale=system.h_scale.tolist(),
        alpha=default_alpha(system),
        margin=0.05,
        disturbance=settings.disturbance,
        horizon=system.horizon,
        depth=_UNTRUSTED_DEPTH,
    )


def _unsafe_fraction(context: Context, policy: Policy, starts: Array) -> float:
    outcome = run_episodes(
        context.system, None, lambda x, step: policy(x), starts, disturbance=context.settings.disturbance
    )
    return float(outcome.violated.mean())


def run_round(
    context: Context, kind: str, record: Record, first_policy: Policy | None, probes: Array, *, last: bool
) -> tuple[Record, dict[str, Any]]:
    """Advance `record` by one round, and return it with the round's metrics.

    `first_policy` is given while the record's value is still that of the first policy. `probes` are the starts
    on which every round's policy is judged.
    """
    system, settings = context.system, context.settings
    barrier = NeuralBarrier(replace(record, depth=_UNTRUSTED_DEPTH), system)
    backup, metrics = barrier.backup, dict[str, Any]()
    visited = np.empty((0, system.n_x), np.float32) if record.visited is None else record.visited
    if kind in ("polish", "refine"):
        reached, metrics["hostile_violations"] = visit(context, barrier, visited)
        visited = np.concatenate([visited, reached])

    policy = first_policy or backup.act
    if kind == "first":
        backup = distil(context, policy, backup.network, settings.updates)
    elif kind == "iterate":
        backup = distil(context, filtered(barrier, policy, barrier.alpha / 2), backup.network, settings.updates)
    elif kind == "polish":
        backup = polish(context, backup, visited, settings.polish_steps)
    else:
        context.tick(1)
    policy = policy if kind == "first" else backup.act
    metrics["unsafe_fraction"] = _unsafe_fraction(context, policy, probes)
    if kind == "iterate" and (before := _unsafe_fraction(context, barrier.backup.act, probes)) < metrics["unsafe_fraction"]:
        # Iteration improves an exact value's policy. With a learned value it can fail, and is then undone.
        metrics["rejected_unsafe_fraction"], metrics["unsafe_fraction"] = metrics["unsafe_fraction"], before
        backup, policy = barrier.backup, barrier.backup.act

    count = settings.episodes * (3 if last else 1)
    robust = bool(settings.disturbance) and kind in ("polish", "refine")
    episodes = collect(context.envs, system, policy, context.starts(count, visited), context.rng)
    floor = None
    if robust:
        episodes = replace(episodes, times=episodes.times[:, :2].copy(), states=episodes.states[:, :2].copy())
        floor = backup.peak_levels(episodes.states.reshape(-1, system.n_x), system.horizon, settings.disturbance)
    updates = settings.final_updates if last else settings.updates
    anneal = kind in ("first", "iterate")
    value, metrics["fit_error"] = fit_value(context, record.value, episodes, updates, anneal=anneal, floor=floor)
    record = replace(barrier.record, value=value, backup=backup.network, visited=visited)
    metrics["safe_set"] = float((NeuralBarrier(record, system)(probes) <= 0).mean())
    return record, metrics


def calibrate(context: Context, record: Record) -> tuple[Record, list[dict[str, float]]]:
    """Choose alpha, the margin and the shield's depth on fresh rollouts. Also return what was tried."""
    barrier = NeuralBarrier(record, context.system)
    trials = tune(context, barrier)
    visited = np.empty((0, context.system.n_x)) if record.visited is None else record.visited
    record = replace(record, depth=trusted_depth(context, barrier, visited), visited=None)
    if trials:
        best = max(trials, key=lambda trial: trial.score)
        record = replace(record, alpha=best.alpha, margin=best.margin)
    return record, [vars(trial) for trial in trials]
