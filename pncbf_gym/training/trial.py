"""The last step of training: try the filter as its users will get it, and say what is wrong if it is poor."""

from dataclasses import dataclass

import numpy as np

from pncbf_gym.agents.named import HOSTILE
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import is_endless
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.plans.plan import NEVER
from pncbf_gym.training.attack import attack_steps, hostile_episodes
from pncbf_gym.training.context import Context
from pncbf_gym.training.rounds import Improver

_LENGTH = 5  # Of the trial's episodes, in those of an attack.
# The shares below which it warns: of the savable states, of the sampled ones, and of the savable ones or the resets.
_POOR_COVERAGE, _SMALL_SET, _POOR_SHARE = 0.8, 0.02, 0.5
_POOR_WITHOUT_SHIELD = 0.05  # The share of hostile episodes that leak, above which it warns.


@dataclass(frozen=True)
class Verdict:
    """How the shielded filter did.

    Attributes:
        safe_set: The share of sampled states in its safe set.
        coverage: That, as a share of those which it or a short search can save.
        search: What was tried on some of the other states, and how many of them it saved.
        leaks: How many of the hostile `episodes`, of `steps` each and from safe starts, broke a limit.
        problems: What is poor about it, each with its likely cause and remedy.
    """

    safe_set: float
    coverage: float
    search: str
    episodes: int
    steps: int
    leaks: int
    problems: list[str]

    def __str__(self) -> str:
        return (
            f"With the shield it certifies {self.safe_set:.1%} of the sampled states. {self.search}"
            f"{self.leaks} of {self.episodes} hostile episodes of {self.steps} steps broke a limit."
        )


def _why_lost(improver: Improver, barrier: NeuralBarrier, lost: Array, savable: bool) -> str:
    """The likely cause of the backup policy's losing these states, and its remedy."""
    system = barrier.system
    rollouts = barrier.backup.roll_out(lost, barrier.terminal_set)
    failed = rollouts.violation < NEVER
    if is_endless(barrier.backup, barrier.terminal_set, lost[~failed]) and failed.mean() < 0.5:
        return (
            "Its backup policy does not come to rest, and fails too often where the barrier is sure of it. Train again "
            f"with it as initial=, or raise {improver.remedy}."
        )
    if not failed.any():
        return "The errors that it must allow for leave it too little control. Train for smaller ones."
    if np.isinf(rollouts.worst[failed]).mean() > 0.5:
        return "Most rollouts reach NaN or inf while within the limits. Keep f, g and h finite there, or lower dt."
    limit = system.constraint_names[np.bincount((rollouts.peaks[failed] / system.h_scale).argmax(axis=1)).argmax()]
    if (when := int(np.median(rollouts.violation[failed]))) > system.horizon:
        return (
            f"Its backup policy drifts into the limit {limit} after some {when} steps, beyond the horizon of "
            f"{system.horizon}. Give the system a longer horizon, or drop that limit if nothing can hold it for good."
        )
    if savable:
        return (
            f"Its backup policy breaks the limit {limit} where a search does not. Raise {improver.remedy}, pass a "
            "first policy that is safe from some states, or give features, such as the sine and cosine of each angle."
        )
    return (
        f"No control was found that holds the limit {limit}. Check the sign of that entry of h and control_limits, "
        "narrow state_box to where the controls suffice, or pass a first policy that is safe from some states."
    )


def chosen_row(barrier: NeuralBarrier, tuning: list[dict[str, float]]) -> dict[str, float] | None:
    """How the barrier's settings did without the shield."""
    return next((row for row in tuning if (row["alpha"], row["margin"]) == barrier.tuning(shield=False)), None)


def _poor_without_shield(chosen: dict[str, float] | None) -> list[str]:
    remedy = "Its value network fits poorly: raise labels and final_updates, or check that h_scale suits h."
    if chosen is None or chosen["covered"] < _POOR_SHARE:
        return [f"calls few states safe by its barrier alone, so it will change more actions than it must. {remedy}"]
    if (leaked := chosen["leaked"]) > _POOR_WITHOUT_SHIELD:
        return [f"needs its shield: without it, hostile agents broke a limit in {leaked:.0%} of episodes. {remedy}"]
    return []


def _poor_at_resets(context: Context, improver: Improver, safety: SafetyFilter, barrier: NeuralBarrier) -> list[str]:
    x = context.system.sample_start(context.rng, context.settings.hostile_episodes)
    if not context.system.has_own_starts or (certified := safety.core.is_safe(x)).mean() >= _POOR_SHARE:
        return []
    cause = _why_lost(
        improver, barrier, x[~certified], bool(improver.rescue(context, barrier.backup, x[~certified][:8]).any())
    )
    return [f"certifies only {certified.mean():.0%} of the env's resets. {cause}"]


def _leaking(barrier: NeuralBarrier, leaks: int, episodes: int) -> str:
    if barrier.disturbance:
        cause = "The shield tries only some disturbances. Train with a larger disturbance than the one that you expect."
    else:
        cause = "Some danger builds up for longer than the shield looks ahead. Give the system a longer horizon."
    cause = barrier.system.model.cause_of_leaks(cause)
    return f"let hostile agents break a limit in {leaks} of {episodes} episodes, with the shield on. {cause}"


def trial(context: Context, improver: Improver, barrier: NeuralBarrier, tuning: list[dict[str, float]]) -> Verdict:
    """It changes nothing."""
    system, count = context.system, context.settings.hostile_episodes
    try:
        safety = SafetyFilter(barrier)
    except ErrorsTooLarge as error:
        problem = f"is of no use. {error.cause}. Train for smaller errors, or widen the limits."
        return Verdict(0.0, 0.0, "", 0, 0, 0, [problem])
    certified = safety.core.is_safe(x := system.sample(context.rng, 2 * count))
    lost, share = x[~certified][: max(1, count // 4)], float(certified.mean())
    savable = improver.rescue(context, barrier.backup, lost)
    coverage = float(share / (share + (1 - share) * savable.mean())) if share and len(lost) else share
    search = f"{improver.rescuer} saved {savable.sum()} of {len(lost)} others. " if len(lost) else ""
    starts, steps = x[certified][: max(len(HOSTILE), count // 8)], _LENGTH * attack_steps(system)
    leaks = int(hostile_episodes(context, safety, starts, steps=steps).violated.sum()) if len(starts) else 0

    problems = []
    # Less is asked where the search knows no errors but the filter does, and where the value is bound to be rough.
    lenient = context.pushes.any() or not improver.holds_alone
    if (poor := coverage < _POOR_COVERAGE / (1 + lenient)) or share < _SMALL_SET:
        found = (
            f"only {share:.1%} of the sampled states, {coverage:.0%} of those found savable"
            if share
            else "no sampled state"
        )
        missed = lost[savable] if poor and savable.any() else lost
        problems.append(f"certifies {found}. {_why_lost(improver, barrier, missed, bool(savable.any()))}")
    if leaks:
        problems.append(_leaking(barrier, leaks, len(starts)))
    problems = problems or _poor_at_resets(context, improver, safety, barrier)
    if not problems and improver.holds_alone:
        problems = _poor_without_shield(chosen_row(barrier, tuning))
    return Verdict(share, coverage, search, len(starts), steps, leaks, problems)
