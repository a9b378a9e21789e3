"""One round of training: improve the policy, then learn its value."""

from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.training.collect import Policy, collect
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import ANNEALING, ValueFit
from pncbf_gym.training.hostile import default_alpha, trusted_depth, tune, visit
from pncbf_gym.training.iteration import distil, filtered
from pncbf_gym.training.optimiser import random_network
from pncbf_gym.training.polish import polish
from pncbf_gym.training.settings import Settings

# Until it is measured, the depth is one that no barrier reaches, so the shield rolls out its whole horizon.
_UNTRUSTED_DEPTH = 1000.0
# Few labels are spent on states whose value is above this.
_HOPELESS = 0.7
# With the shield on, the QP may be so bold that this share of hostile episodes needs the shield.
_LEFT_TO_SHIELD = 0.2


def plan(settings: Settings, *, from_nothing: bool) -> list[str]:
    """The kind of each round."""
    opening = ["first"] + ["iterate"] * settings.iteration_rounds if from_nothing else []
    return opening + ["polish"] * settings.polish_rounds + ["refine"]


def untrained(context: Context) -> Record:
    system, settings, rng = context.system, context.settings, context.rng
    return Record(
        Identity.of(system),
        value=random_network(rng, (system.n_features, *settings.hidden, system.n_h), settings.activation, -2.0),
        backup=random_network(rng, (system.n_features, *settings.backup_hidden, system.n_u), "relu"),
        h_scale=system.h_scale.tolist(),
        alpha=default_alpha(system),
        margin=0.05,
        shielded_alpha=default_alpha(system),
        shielded_margin=0.05,
        disturbance=settings.disturbance,
        horizon=system.horizon,
        depth=_UNTRUSTED_DEPTH,
    )


def _peaks(context: Context, policy: Policy, starts: Array) -> Array:
    """The worst level of an episode from each start, with no filter and no disturbance."""
    system, x, peaks = context.system, starts.copy(), np.full(len(starts), -np.inf)
    going = np.arange(len(starts))
    for _ in range(system.episode_steps):
        x = system.step_rows(x, policy(x))
        peaks[going] = np.maximum(peaks[going], np.nan_to_num((system.h(x) / system.h_scale).max(axis=1), nan=np.inf))
        x, going = x[peaks[going] < 1], going[peaks[going] < 1]
    return np.arcsinh(peaks)


def _learn_from_episodes(context: Context, record: Record, policy: Policy) -> Record:
    """The value of a policy that may be far from the last one, with the discount annealed to zero."""
    system, settings = context.system, context.settings
    episodes = collect(context.envs, system, policy, system.sample(context.rng, settings.episodes), context.rng)
    fit = ValueFit(context, record.value, settings.updates)
    for rate, share in ANNEALING:
        fit.run([fit.from_episodes(episodes, rate)], share)
    return replace(record, value=fit.network())


def _learn_under_attack(context: Context, record: Record, updates: int, passes: int) -> Record:
    """The backup's value. Between passes, hostile agents attack the network, and what they reach is labelled.

    Most labels come from one compiled rollout each: states of one episode are too alike to teach as much.
    """
    system, settings, rng = context.system, context.settings, context.rng
    barrier, fit, parts = NeuralBarrier(record, system), ValueFit(context, record.value, updates), []
    starts = context.starts(max(1, settings.episodes // 4), record.visited)
    episodes = collect(context.envs, system, barrier.backup.act, starts, rng)
    for index in range(passes):
        if index:
            barrier = NeuralBarrier(replace(record, value=fit.network()), system)
            record = replace(record, visited=visit(context, barrier, record.visited)[0])
        x = context.starts(settings.labels, record.visited)
        x = x[(barrier(x) < _HOPELESS) | (rng.random(len(x)) < 0.2)]
        if settings.disturbance and not index:  # One episode's future is not the worst, so its states are relabelled.
            x = np.concatenate([x, episodes.states[:, 1]])
        parts.append(fit.from_labels(x, barrier.backup.peak_levels(x, system.horizon, settings.disturbance)))
        fit.run(parts if settings.disturbance else [*parts, fit.from_episodes(episodes)], 1 / passes)
    return replace(record, value=fit.network())


def run_round(
    context: Context, kind: str, record: Record, first_policy: Policy | None, probes: Array
) -> tuple[Record, dict[str, Any]]:
    """Advance `record` by one round, and return it with the round's metrics.

    `first_policy` is given while the record's value is still that of the first policy. `probes` are the starts
    on which every round is judged. Nothing is trained on them.
    """
    system, settings = context.system, context.settings
    barrier, metrics = NeuralBarrier(record, system), dict[str, Any]()
    backup, policy = barrier.backup, first_policy or barrier.backup.act
    if kind == "first":
        backup = distil(context, policy, backup.network, settings.updates)
    elif kind == "iterate":
        student = distil(context, filtered(barrier, policy, barrier.alpha), backup.network, settings.updates)
        # Iteration improves on a policy whose exact value is known. With a learned one it can fail.
        before, after = (_peaks(context, candidate.act, probes) > 0 for candidate in (backup, student))
        metrics["improved"] = bool(after.sum() <= before.sum())
        backup = student if metrics["improved"] else backup
    else:
        visited, metrics["hostile_violations"] = visit(context, barrier, record.visited)
        record = replace(record, visited=visited)
        if kind == "polish":
            backup = polish(context, backup, visited, settings.polish_steps)
        else:
            context.tick(1)

    record, policy = replace(record, backup=backup.network), policy if kind == "first" else backup.act
    if kind == "refine":
        record = _learn_under_attack(context, record, settings.final_updates, settings.final_passes)
    elif kind == "polish":
        record = _learn_under_attack(context, record, settings.updates, 1)
    else:
        record = _learn_from_episodes(context, record, policy)
    values = NeuralBarrier(record, system)(probes)
    if settings.disturbance and kind in ("polish", "refine"):
        peaks = backup.peak_levels(probes, system.episode_steps, settings.disturbance).max(axis=1)
    else:
        peaks = _peaks(context, policy, probes)
    errors = np.abs(values - np.maximum(peaks, system.levels(probes).max(axis=1)))[np.abs(peaks) < 0.3]
    metrics |= {"unsafe_fraction": float((peaks > 0).mean()), "safe_set": float((values <= 0).mean())}
    return record, metrics | {"fit_error": float(errors.mean()) if len(errors) else 0.0}


def calibrate(context: Context, record: Record) -> tuple[Record, list[dict[str, float]]]:
    """Choose alpha, the margin and the shield's depth on fresh rollouts. Also return what was tried."""
    barrier = NeuralBarrier(record, context.system)
    trials = tune(context, barrier)
    record = replace(record, depth=trusted_depth(context, barrier, record.visited), visited=NOTHING_VISITED)
    if trials:
        best = max(trials, key=lambda trial: trial.score)
        # A robust shield only samples its disturbances, so it is given no extra work.
        light = [trial for trial in trials if trial.leaked <= _LEFT_TO_SHIELD and not record.disturbance]
        bold = max([best, *light], key=lambda trial: np.log2(trial.alpha) - 20 * trial.margin)
        record = replace(
            record, alpha=best.alpha, margin=best.margin, shielded_alpha=bold.alpha, shielded_margin=bold.margin
        )
    return record, [vars(trial) for trial in trials]
