"""One round of training: improve the policy, then learn its value."""

from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL, BackupPolicy, when_settled
from pncbf_gym.barriers.file import UNTRUSTED, Record
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.training.calibration import default_alpha
from pncbf_gym.training.collect import Episodes, collect
from pncbf_gym.training.context import Context
from pncbf_gym.training.first_policy import Policy
from pncbf_gym.training.fitting import ANNEALING, ValueFit
from pncbf_gym.training.hostile import visit
from pncbf_gym.training.iteration import distil, filtered
from pncbf_gym.training.optimiser import random_network
from pncbf_gym.training.polish import polish
from pncbf_gym.training.settings import Settings

# Few labels are spent on states whose value is above this.
_HOPELESS = 0.7
# A round that lowers the policy's risk by less than this is the last of its kind.
_LEAST_GAIN = {"iterate": 0.01, "polish": 0.002}
# The first polishing round's rate, and the factor on it for each of the next three.
_POLISH_RATE, _POLISH_DECAY = 0.025, 0.6


def remaining_rounds(settings: Settings, done: list[dict[str, Any]], *, from_nothing: bool) -> list[str]:
    """The kind of each round that may still come, given the metrics of those that are `done`."""
    most = {"first": int(from_nothing), "iterate": from_nothing * settings.iteration_rounds}
    most |= {"polish": settings.polish_rounds, "refine": 1}
    for metrics in done:
        kind = metrics["kind"]
        most[kind] = 0 if metrics.get("gain", 1.0) < _LEAST_GAIN.get(kind, 0.0) else most[kind] - 1
    return [kind for kind, count in most.items() for _ in range(count)]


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
        depth=UNTRUSTED,
        correction=context.correction,
    )


def _future(context: Context, backup: BackupPolicy, x: Array) -> Array:
    """The labels (N, n_h): the largest levels in real rollouts, followed until they settle."""
    return backup.future_levels(x, when_settled(context.system), context.pushes)


def risk(context: Context, backup: BackupPolicy, x: Array) -> float:
    """The share of x that the policy loses, and a little for how badly and how soon, which shows early progress."""
    system = context.system
    peaks = _future(context, backup, x).max(axis=1)
    soon = np.exp(-backup.roll_out(x[:512], when_settled(system, 0.0)).violation / system.horizon)
    return float((peaks > 0).mean() + 0.05 * peaks.clip(0).mean() / LOST_LEVEL + 0.05 * soon.mean())


def episodes_with_tails(
    context: Context, policy: Policy, backup: BackupPolicy, starts: Array
) -> tuple[Episodes, Array]:
    """Episodes of `policy`, and the largest levels that `backup` meets after those that were cut off.

    The network's own value would be cheaper there, but with no discount it keeps any overestimate at a state of
    rest or on a loop.
    """
    episodes = collect(context.envs, context.system, policy, starts, context.rng)
    tails = np.full((len(episodes.lengths), context.system.n_h), -np.inf)
    tails[episodes.cut_off] = _future(context, backup, episodes.last_states[episodes.cut_off])
    return episodes, tails


def _learn_from_episodes(context: Context, record: Record, policy: Policy) -> Record:
    """The value of a policy that may be far from the last one, with the discount annealed to zero."""
    system, settings = context.system, context.settings
    episodes = episodes_with_tails(
        context, policy, BackupPolicy(system, record.backup), system.sample(context.rng, settings.episodes)
    )
    fit = ValueFit(context, record.value, settings.updates)
    for rate, share in ANNEALING:
        fit.run([fit.from_episodes(*episodes, rate)], share)
    return replace(record, value=fit.network())


def _learn_under_attack(context: Context, record: Record, updates: int, passes: int) -> Record:
    """The backup's value. Between passes, hostile agents attack the network, and what they reach is labelled.

    Most labels come from one compiled rollout each: states of one episode are too alike to teach as much.
    """
    system, settings, rng = context.system, context.settings, context.rng
    barrier, fit = NeuralBarrier(record, system), ValueFit(context, record.value, updates)
    starts = context.starts(max(1, settings.episodes // 6), record.visited)
    episodes, tails = episodes_with_tails(context, barrier.backup.act, barrier.backup, starts)
    if context.pushes.any():  # One episode's future is not the worst, so its states are relabelled.
        parts = [fit.from_labels(episodes.states[:, 1], _future(context, barrier.backup, episodes.states[:, 1].copy()))]
    else:
        parts = [fit.from_episodes(episodes, tails)]
    for index in range(passes):
        if index:
            barrier = NeuralBarrier(replace(record, value=fit.network()), system)
            record = replace(record, visited=visit(context, barrier, record.visited, long=False)[0])
        # A robust label takes a rollout for each sampled error.
        count = settings.labels / (1 if passes > 1 else 2) / np.sqrt(len(context.pushes))
        x = context.starts(int(np.ceil(count)), record.visited)
        x = x[(barrier(x) < _HOPELESS) | (rng.random(len(x)) < 0.2)]
        parts.append(fit.from_labels(x, _future(context, barrier.backup, x)))
        fit.run(parts, 1 / passes)
    return replace(record, value=fit.network())


def _improved(context: Context, kind: str, barrier: NeuralBarrier, policy: Policy, done: int) -> BackupPolicy:
    """The policy that a round of this kind proposes, after `done` such rounds."""
    if kind == "polish":
        return polish(context, barrier.backup, barrier.record.visited, _POLISH_RATE * _POLISH_DECAY ** min(done, 3))
    teacher = filtered(barrier, policy, barrier.alpha) if kind == "iterate" else policy
    return distil(context, teacher, barrier.backup.network, context.settings.updates)


def run_round(
    context: Context, kind: str, record: Record, first_policy: Policy | None, probes: Array, done: list[dict[str, Any]]
) -> tuple[Record, dict[str, Any]]:
    """Advance `record` by one round, and return it with the round's metrics. `done` are those of the earlier rounds.

    `first_policy` is given while the record's value is still that of the first policy. `probes` are the starts
    on which every round is judged. Nothing is trained on them.
    """
    system, settings, metrics = context.system, context.settings, dict[str, Any]()
    if kind in ("polish", "refine"):
        visited, metrics["hostile_violations"] = visit(
            context, NeuralBarrier(record, system), record.visited, long=True
        )
        record = replace(record, visited=visited)
    barrier = NeuralBarrier(record, system)
    backup, policy = barrier.backup, first_policy or barrier.backup.act
    if kind != "refine":
        backup = _improved(context, kind, barrier, policy, sum(other["kind"] == kind for other in done))
    if kind in _LEAST_GAIN:
        judges = np.concatenate([probes, context.starts(len(probes), record.visited)])
        metrics["gain"] = risk(context, barrier.backup, judges) - risk(context, backup, judges)
        metrics["improved"] = metrics["gain"] >= 0

    if metrics.get("improved", True):
        record = replace(record, backup=backup.network)
        if kind == "refine":
            record = _learn_under_attack(context, record, settings.final_updates, settings.final_passes)
        elif kind == "polish":
            record = _learn_under_attack(context, record, settings.updates, 1)
        else:
            record = _learn_from_episodes(context, record, policy if kind == "first" else backup.act)
    return record, metrics | measured(context, NeuralBarrier(record, system), probes)


def measured(context: Context, barrier: NeuralBarrier, probes: Array) -> dict[str, float]:
    values, peaks = barrier(probes), _future(context, barrier.backup, probes).max(axis=1)
    errors = np.abs(values - peaks)[np.abs(peaks) < 0.3]
    metrics = {"unsafe_fraction": float((peaks > 0).mean()), "safe_set": float((values <= 0).mean())}
    return metrics | {"fit_error": float(errors.mean()) if len(errors) else 0.0}
