"""The last step of training: try the filter as its users will get it, and say what is wrong if it is poor."""

from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import when_settled
from pncbf_gym.barriers.ending import NEVER
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.trust import shield_ending
from pncbf_gym.episodes.agents import mixed
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.planning.manoeuvres import best_manoeuvres
from pncbf_gym.planning.planner import plan_peaks
from pncbf_gym.training.context import Context
from pncbf_gym.training.hostile import attack

_LENGTH = 5  # Of the trial's episodes, in usual ones.
_POOR_COVERAGE, _SMALL_SET, _POOR_WITHOUT_SHIELD, _POOR_QP = 0.8, 0.02, 0.05, 0.5


@dataclass(frozen=True)
class Verdict:
    """How the shielded filter did.

    Attributes:
        safe_set: The share of sampled states that it vouches for.
        coverage: That, as a share of those which it or a short run of the offline planner can save.
        search: What was tried on some of the other states, and how many of them it saved.
        leaks: How many of the hostile `episodes`, of `steps` each and from vouched starts, broke a limit.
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
            f"With the shield it vouches for {self.safe_set:.1%} of the sampled states. {self.search}"
            f"{self.leaks} of {self.episodes} hostile episodes of {self.steps} steps broke a limit."
        )


def _leaks(context: Context, barrier: NeuralBarrier, starts: Array, steps: int) -> int:
    if not len(starts):
        return 0
    agent = mixed(("sweep", "erratic", "gradient", "bang-bang"), context.system, context.rng, barrier)
    return int(
        attack(SafetyFilter(barrier), agent, starts, int(context.rng.integers(2**31)), steps=steps).violated.sum()
    )


def _savable(context: Context, barrier: NeuralBarrier, lost: Array) -> Array:
    """Which of the states a short run of the planner saves. With no gradient, it tries only opening manoeuvres."""
    system = context.system
    if not system.simulated:
        return plan_peaks(barrier.backup, lost, restarts=2, iterations=12) <= 0
    pushes = np.zeros((len(lost), system.n_u + system.n_x))
    return best_manoeuvres(barrier.backup, lost, when_settled(system, 0.0), pushes, context.rng, 8)[1] <= 0


def _why_lost(barrier: NeuralBarrier, lost: Array, savable: bool) -> str:
    """The likely cause of the backup policy's losing these states, and its remedy."""
    system = barrier.system
    rollouts = barrier.backup.roll_out(lost, shield_ending(barrier))
    failed = rollouts.violation < NEVER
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
        more = "search_steps" if system.simulated else "polish_steps"
        return (
            f"Its backup policy breaks the limit {limit} where a planner does not. Raise {more}, pass a first "
            "policy that is safe from some states, or give features, such as the sine and cosine of each angle."
        )
    return (
        f"No control was found that holds the limit {limit}. Check the sign of that entry of h and control_limits, "
        "narrow state_box to where the controls suffice, or pass a first policy that is safe from some states."
    )


def _problems_without_shield(record: Record, tuning: list[dict[str, float]]) -> list[str]:
    chosen = [trial for trial in tuning if (trial["alpha"], trial["margin"]) == (record.alpha, record.margin)]
    remedy = "Its value network fits poorly: raise labels and final_updates, or check that h_scale suits h."
    if not chosen or chosen[0]["covered"] < _POOR_QP:
        return [f"calls few states safe by its barrier alone, so it will change more actions than it must. {remedy}"]
    if (leaked := chosen[0]["leaked"]) > _POOR_WITHOUT_SHIELD:
        return [f"needs its shield: without it, hostile agents broke a limit in {leaked:.0%} of episodes. {remedy}"]
    return []


def _problems_at_resets(context: Context, barrier: NeuralBarrier) -> list[str]:
    x = context.system.sample_start(context.rng, context.settings.hostile_episodes)
    vouched = SafetyFilter(barrier).in_safe_set(x)
    if vouched.mean() >= _POOR_QP:
        return []
    cause = _why_lost(barrier, x[~vouched], bool(_savable(context, barrier, x[~vouched][:8]).any()))
    return [f"vouches for only {vouched.mean():.0%} of the env's resets. {cause}"]


def final_trial(context: Context, record: Record, tuning: list[dict[str, float]]) -> tuple[Record, Verdict]:
    """Try the filter."""
    system, count = context.system, context.settings.hostile_episodes
    barrier, x = NeuralBarrier(record, system), system.sample(context.rng, 2 * count)
    try:
        vouched = SafetyFilter(barrier).in_safe_set(x)
    except ErrorsTooLarge as error:
        reason = str(error).split(". Train")[0]
        return record, Verdict(
            0.0, 0.0, "", 0, 0, 0, [f"is of no use. {reason}. Train for smaller errors, or widen the limits."]
        )
    lost = x[~vouched][: max(1, count // 4)]
    savable = _savable(context, barrier, lost)
    share = float(vouched.mean())
    coverage = share / (share + (1 - share) * savable.mean()) if share and len(lost) else share

    starts, steps = x[vouched][: max(4, count // 8)], _LENGTH * system.episode_steps
    if system.simulated:
        starts, steps = x[vouched][: max(4, count // 2)], system.episode_steps
    leaks = _leaks(context, barrier, starts, steps)
    problems = []
    # The planner knows no errors, so a robust filter is bound to cover less of what it saves.
    poor = coverage < _POOR_COVERAGE / (2 if context.pushes.any() or system.simulated else 1)
    if share < _SMALL_SET or poor:
        found = (
            f"only {share:.1%} of the sampled states, {coverage:.0%} of those found savable"
            if share
            else "no sampled state"
        )
        missed = lost[savable] if poor and savable.any() else lost
        problems.append(f"vouches for {found}. {_why_lost(barrier, missed, bool(savable.any()))}")
    if leaks:
        cause = (
            "The shield tries only some disturbances. Train with a larger disturbance than the one that you expect."
            if record.disturbance
            else "Some danger builds up for longer than the shield looks ahead. Give the system a longer horizon."
        )
        problems.append(
            f"let hostile agents break a limit in {leaks} of {len(starts)} episodes, with the shield on. {cause}"
        )
    if system.simulated and not problems:
        problems = _problems_at_resets(context, NeuralBarrier(record, system))
    elif not problems:  # A simulator's barrier is not expected to hold by itself.
        problems = _problems_without_shield(record, tuning)
    searcher = "A few manoeuvres" if system.simulated else "A planner"
    search = f"{searcher} saved {savable.sum()} of {len(lost)} others. " if len(lost) else ""
    return record, Verdict(share, float(coverage), search, len(starts), steps, leaks, problems)
