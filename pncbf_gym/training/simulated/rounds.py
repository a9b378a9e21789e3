"""The rounds of training on a simulator: search for a backup policy, then learn its value."""

from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import BackupPolicy
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.training.context import Context
from pncbf_gym.training.first_policy import Policy
from pncbf_gym.training.iteration import distil
from pncbf_gym.training.rounds import measured, risk
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.simulated.search import search
from pncbf_gym.training.simulated.value import learn_value, visit

# A round that lowers the policy's risk by less than this is the last search.
_LEAST_GAIN = 0.005
# The share of `value_steps` and `final_updates` for the value after a search, which only guides hostile agents.
_INTERIM = 0.15


def remaining_rounds(settings: Settings, done: list[dict[str, Any]], *, from_nothing: bool) -> list[str]:
    """The kind of each round that may still come, given the metrics of those that are `done`."""
    if done and done[-1]["kind"] == "refine":
        return []
    stalled = bool(done) and done[-1]["gain"] < _LEAST_GAIN
    return ["search"] * (0 if stalled else settings.polish_rounds - len(done)) + ["refine"]


def run_round(
    context: Context, kind: str, record: Record, first_policy: Policy | None, probes: Array, done: list[dict[str, Any]]
) -> tuple[Record, dict[str, Any]]:
    """As `rounds.run_round`. The first round starts from `first_policy`, if one is given."""
    system, settings, metrics = context.simulator, context.settings, dict[str, Any]()
    if first_policy is not None and not done:
        record = replace(record, backup=distil(context, first_policy, record.backup, settings.updates).network)
    if done:
        record, metrics["hostile_violations"] = visit(context, record)
    if kind == "refine":
        record = learn_value(context, record, 1.0, settings.final_passes)
    else:
        backup = search(context, record.backup, record.visited)
        judges = np.concatenate([probes, record.visited.reshape(-1, system.n_x)[-len(probes) :]])
        metrics["gain"] = risk(context, BackupPolicy(system, record.backup), judges) - risk(context, backup, judges)
        metrics["improved"] = metrics["gain"] >= 0
        if metrics["improved"] or not done:
            record = replace(record, backup=backup.network if metrics["improved"] else record.backup)
            record = learn_value(context, record, _INTERIM, 1)
    return record, metrics | measured(context, NeuralBarrier(record, system), probes)
