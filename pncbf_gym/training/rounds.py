"""The method. Each round improves the backup policy, and then learns its value: attack, label, fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.neural import NeuralBarrier, revised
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
        improve: From the barrier as it stands to a better backup policy, or None to keep the present one.
        least_gain: A new policy that lowers the risk by less is the last of its kind, and one that raises it by
            more than `chance` is undone. With None it is taken untried.
        label: From the barrier to states, and the highest levels that its backup policy reaches from them.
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
        rounds: Those of a run, given its settings, its first policy if any, and whether it starts from nothing.
        first_policy: The one to start from if the user names none.
        rescue, rescuer: Which of some states that the backup policy loses a short search can save, and its name.
        remedy: The setting that buys a better policy.
        holds_alone: Whether its barriers can be expected to hold with no shield.
    """

    rounds: Callable[[Settings, Policy | None, bool], list[Round]]
    first_policy: Callable[[System], Policy | None]
    rescue: Callable[[Context, BackupPolicy, Array], Array]
    rescuer: str
    remedy: str
    holds_alone: bool


def run_round(
    context: Context, plan: Round, barrier: NeuralBarrier, probes: Array
) -> tuple[NeuralBarrier, dict[str, Any]]:
    """The next barrier, and what was seen on the way. Nothing is trained on the `probes`, which judge a new policy."""
    metrics = dict[str, Any]()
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


def remaining(plans: list[Round], done: list[dict[str, Any]]) -> list[Round]:
    """The rounds that may still come, given the metrics of those that are `done`."""
    for metrics in done:
        ran, *plans = plans
        if ran.least_gain is not None and metrics["gain"] < ran.least_gain:
            plans = [plan for plan in plans if plan.kind != ran.kind]
    return plans
