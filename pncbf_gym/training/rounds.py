"""The method. Each round improves the backup policy, and then learns its value: attack, label, fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.models.aliases import Json
from pncbf_gym.models.system import System
from pncbf_gym.training.attack import attack, with_needless_losses
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import ValueFit
from pncbf_gym.training.labels import Labels, risk
from pncbf_gym.training.settings import Settings


@dataclass(frozen=True)
class Round:
    """What one round plugs into `run_round`.

    Attributes:
        improve: It returns a better backup policy for the barrier as it stands. With None, the present one is kept.
        least_gain: If the new policy lowers the risk by less, no more rounds of this kind follow. With None, the new
            policy is taken untried.
        chance: A new policy that raises the risk by more than this is undone.
        label: It returns states, and the highest levels that the barrier's backup policy reaches from them.
        updates, passes: The value network's updates in all, and the batches of labels that they are spread over.
        caution: The weight of an underestimate of the value, against 1 for an overestimate.
        attack_margin: The margin of the filter that hostile agents attack, as a share of the barrier's depth at
            rest, or None for no attack.
    """

    kind: str
    improve: Callable[[Context, NeuralBarrier], BackupPolicy] | None
    least_gain: float | None
    label: Callable[[Context, NeuralBarrier], Labels]
    updates: int
    passes: int
    caution: float
    attack_margin: float | None
    chance: float = 0.0


class Improver(NamedTuple):
    """A way to a good backup policy: the part of training that depends on the model.

    Attributes:
        rounds: It plans a run's rounds, given the settings, the first policy if any, and whether there is no barrier
            to go on from.
        first_policy: It returns the policy to start from if the user names none.
        rescue: Given states that the backup policy loses, it returns which of them a short search can save.
        rescuer: The name of that search in the trial's report.
        remedy: The setting that buys a better policy.
        holds_alone: Whether its barriers can be expected to hold with no shield.
    """

    rounds: Callable[[Settings, Policy | None, bool], list[Round]]
    first_policy: Callable[[System], Policy | None]
    rescue: Callable[[Context, BackupPolicy, Array], Array]
    rescuer: str
    remedy: str
    holds_alone: bool


def run_round(context: Context, plan: Round, barrier: NeuralBarrier, probes: Array) -> tuple[NeuralBarrier, Json]:
    """Return the next barrier and the round's metrics. The `probes` are states that only judge a new policy."""
    metrics: Json = {}
    if plan.attack_margin is not None:
        barrier, metrics["hostile_violations"] = attack(context, barrier, plan.attack_margin)

    if plan.improve is not None:
        barrier = with_needless_losses(context, barrier)
        candidate = revised(barrier, backup=plan.improve(context, barrier).network)
        if plan.least_gain is not None:
            judges = np.concatenate([probes, context.starts(len(probes), barrier.record.visited)])
            metrics["gain"] = risk(context, barrier, judges) - risk(context, candidate, judges)
            metrics["improved"] = metrics["gain"] >= -plan.chance
            if not metrics["improved"]:
                return barrier, metrics
        barrier = candidate

    fit = ValueFit(context, barrier.record.value, plan.updates, plan.caution)
    for index in range(plan.passes):
        if index and plan.attack_margin is not None:
            barrier = attack(context, barrier, plan.attack_margin)[0]
        labels = plan.label(context, barrier)
        barrier = revised(barrier, value=fit.learn(labels, share=1 / plan.passes))
    return barrier, metrics


def remaining(plans: list[Round], done: list[Json]) -> list[Round]:
    """Return the rounds that may still come, given the metrics of those that are `done`."""
    for metrics in done:
        ran, *plans = plans
        if ran.least_gain is not None and metrics["gain"] < ran.least_gain:
            plans = [plan for plan in plans if plan.kind != ran.kind]
    return plans
