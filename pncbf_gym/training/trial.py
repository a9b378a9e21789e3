"""The last step of training: try the filter as its users will get it, and say what is wrong if it is poor."""

from dataclasses import dataclass, field

import numpy as np

from pncbf_gym.agents.named import HOSTILE
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import is_endless
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.untrained.barrier import simple_barrier
from pncbf_gym.errors import BarrierError, ErrorsTooLarge
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.plans.plan import NEVER
from pncbf_gym.training.attack import attack_steps, hostile_episodes
from pncbf_gym.training.context import Context
from pncbf_gym.training.rounds import Improver

_LENGTH = 5  # The trial's episodes are this many times as long as an attack's.
_FEWEST_STEPS = 50
_FEWEST_STATES = 256
_BY_CHANCE = 0.02  # Two filters' shares of so few states may differ by this much.
_POOR_COVERAGE = 0.8  # The trial warns if less than this share of the savable states is certified.
_SMALL_SET = 0.02  # It warns if less than this share of the sampled states is certified.
_POOR_SHARE = 0.5  # It warns below this share of the resets, or of the savable states with no shield.
_POOR_WITHOUT_SHIELD = 0.05  # It warns if more than this share of hostile episodes leak with no shield.


@dataclass
class Verdict:
    """How the shielded filter did.

    Attributes:
        safe_set: The share of sampled states in its safe set.
        coverage: The same, as a share of the states that it or a short search can save.
        plan_steps: The mean steps of a plan from the sampled states.
        untrained: The `safe_set` and the `plan_steps` of the filter with no training, if it was compared.
        search: What was tried on some of the other states, and how many of them it saved.
        leaks: How many of the hostile `episodes`, of `steps` each and from safe starts, broke a limit.
        problems: What is poor about it, each with its likely cause and remedy.
    """

    safe_set: float = 0.0
    coverage: float = 0.0
    plan_steps: float = 0.0
    untrained: dict[str, float] | None = None
    search: str = ""
    episodes: int = 0
    steps: int = 0
    leaks: int = 0
    problems: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        text = f"With the shield it certifies {self.safe_set:.1%} of the sampled states"
        if self.untrained is not None:
            text += (
                f", by plans of {self.plan_steps:.1f} steps. With no training that is "
                f"{self.untrained['safe_set']:.1%}, by plans of {self.untrained['plan_steps']:.1f}"
            )
        leaks = f"{self.leaks} of {self.episodes} hostile episodes of {self.steps} steps broke a limit."
        return f"{text}. {self.search}{leaks}"


def _why_lost(improver: Improver, barrier: NeuralBarrier, lost: Array, savable: bool) -> str:
    """Return the likely cause of the backup policy's losing these states, and its remedy."""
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
    """Return how the barrier's settings did without the shield."""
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
    lost = x[~certified]
    cause = _why_lost(improver, barrier, lost, bool(improver.rescue(context, barrier.backup, lost[:8]).any()))
    return [f"certifies only {certified.mean():.0%} of the env's resets. {cause}"]


def _leaking(barrier: NeuralBarrier, leaks: int, episodes: int) -> str:
    if barrier.disturbance:
        cause = "The shield tries only some disturbances. Train with a larger disturbance than the one that you expect."
    else:
        cause = "Some danger builds up for longer than the shield looks ahead. Give the system a longer horizon."
    cause = barrier.system.model.cause_of_leaks(cause)
    return f"let hostile agents break a limit in {leaks} of {episodes} episodes, with the shield on. {cause}"


def _admitted(safety: SafetyFilter, x: Array) -> tuple[Array, float]:
    """Return which of the states a filter certifies, and the mean steps of the plans that it makes from them."""
    _, certified, plans = safety.core.assess(Request(x, x, x))
    if plans is None:  # It has no shield.
        return certified, 0.0
    return certified, float(plans.steps.mean())


def _untrained(barrier: NeuralBarrier, x: Array) -> dict[str, float] | None:
    """Return how the filter with no training does from the states x, if there is one whose plans end alike."""
    if not barrier.record.deep_steps:
        return None
    try:
        safety = SafetyFilter(simple_barrier(barrier.system))
    except BarrierError:
        return None
    certified, plan_steps = _admitted(safety, x)
    return {"safe_set": float(certified.mean()), "plan_steps": plan_steps}


def _worse_than_untrained(verdict: Verdict, remedy: str) -> list[str]:
    untrained = verdict.untrained
    if untrained is None:
        return []
    advice = f"Raise {remedy} and value_steps, or use no barrier."
    if verdict.safe_set < untrained["safe_set"] - _BY_CHANCE:
        shares = f"{verdict.safe_set:.0%} against {untrained['safe_set']:.0%}"
        return [f"certifies fewer states than one with no training, {shares}. {advice}"]
    if verdict.plan_steps > untrained["plan_steps"]:
        steps = f"{verdict.plan_steps:.0f} steps against {untrained['plan_steps']:.0f}"
        return [f"is slower than one with no training, since a plan takes {steps}. {advice}"]
    return []


def _episode_steps(context: Context, episodes: int, plan_steps: float) -> int:
    """Return the length of the hostile episodes. Where steps are costly, they get a share of what the value got."""
    steps = _LENGTH * attack_steps(context.system)
    affordable = context.system.model.effort.trial * context.settings.value_steps / max(episodes * plan_steps, 1)
    return int(np.clip(affordable, min(_FEWEST_STEPS, steps), steps))


def _poor_coverage(
    context: Context, improver: Improver, barrier: NeuralBarrier, verdict: Verdict, lost: Array, savable: Array
) -> list[str]:
    """Say whether too few states are certified. `savable` says which of some `lost` ones a search could save."""
    needed = _POOR_COVERAGE
    # Less is asked where the search knows no errors but the filter does, and where the value is bound to be rough.
    if context.pushes.any() or not improver.holds_alone:
        needed /= 2
    is_poor = verdict.coverage < needed
    if not is_poor and verdict.safe_set >= _SMALL_SET:
        return []
    found = "no sampled state"
    if verdict.safe_set:
        found = f"only {verdict.safe_set:.1%} of the sampled states, {verdict.coverage:.0%} of those found savable"
    missed = lost[savable] if is_poor and savable.any() else lost
    return [f"certifies {found}. {_why_lost(improver, barrier, missed, bool(savable.any()))}"]


def trial(context: Context, improver: Improver, barrier: NeuralBarrier, tuning: list[dict[str, float]]) -> Verdict:
    """Try the shielded filter on fresh states and hostile episodes. This changes nothing."""
    count = context.settings.hostile_episodes
    try:
        safety = SafetyFilter(barrier)
    except ErrorsTooLarge as error:
        return Verdict(problems=[f"is of no use. {error.cause}. Train for smaller errors, or widen the limits."])
    x = context.system.sample(context.rng, max(2 * count, _FEWEST_STATES))
    certified, plan_steps = _admitted(safety, x)
    share = float(certified.mean())
    verdict = Verdict(safe_set=share, coverage=share, plan_steps=plan_steps, untrained=_untrained(barrier, x))

    lost = x[~certified][: max(1, count // 4)]
    savable = improver.rescue(context, barrier.backup, lost)
    if len(lost):
        verdict.search = f"{improver.rescuer} saved {savable.sum()} of {len(lost)} others. "
    if len(lost) and share:
        verdict.coverage = float(share / (share + (1 - share) * savable.mean()))
    verdict.problems += _poor_coverage(context, improver, barrier, verdict, lost, savable)

    starts = x[certified][: max(len(HOSTILE), count // 8)]
    verdict.episodes = len(starts)
    verdict.steps = _episode_steps(context, len(starts), plan_steps)
    if len(starts):
        verdict.leaks = int(hostile_episodes(context, safety, starts, steps=verdict.steps).violated.sum())
    if verdict.leaks:
        verdict.problems.append(_leaking(barrier, verdict.leaks, len(starts)))

    if not verdict.problems:
        verdict.problems = _poor_at_resets(context, improver, safety, barrier)
    if not verdict.problems and improver.holds_alone:
        verdict.problems = _poor_without_shield(chosen_row(barrier, tuning))
    verdict.problems += _worse_than_untrained(verdict, improver.remedy)
    return verdict
