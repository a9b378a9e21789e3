"""Choose a simulator's filter settings, with few of its steps."""

from dataclasses import replace

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.trust import shield_ending
from pncbf_gym.episodes.agents import mixed
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.proposal import BEST_EFFORT, STATUS_NAMES
from pncbf_gym.training.calibration import Candidate, default_alpha
from pncbf_gym.training.context import Context
from pncbf_gym.training.hostile import attack
from pncbf_gym.training.simulated.recoveries import Stretch
from pncbf_gym.training.simulated.value import AGENTS, recoveries_for

# The steps between the shield's looks at the network, on a costly simulator. It takes two looks at least.
_STAGE = 4
# The share of `value_steps` for episodes that the network has not seen, and how much deeper than its worst error in
# those it must be to end a rollout.
_UNSEEN, _SPARE, _LEAST_DEPTH = 0.1, 0.15, 0.3
# The depths to try on a costly simulator, as shares of the barrier's at rest. Its rollouts end soonest, and hostile
# agents find errors that so few episodes do not show, so the first is large.
_DEPTHS = (0.6, 0.5, 0.4, 0.32, 0.25)
# A margin within this share of the barrier's depth at rest leaves an agent free enough.
_FREE = 0.33
_LEAST_MARGIN, _AFFORDABLE_STEPS = 0.1, 14
# The margins to try without the shield, as shares of how deep the barrier is at rest.
_MARGINS = (0.15, 0.35, 0.55, 0.75)


def _deepest_error(barrier: NeuralBarrier, stretch: Stretch, stage: int, age: int) -> float:
    """The lowest that the barrier was at two looks in a row, from `age` on, in any episode that failed afterwards."""
    values, doomed = barrier(stretch.x), stretch.levels.max(axis=2) > 0
    for step in range(len(doomed) - 2, -1, -1):
        doomed[step] |= doomed[step + 1] & ~stretch.ended[step]
    counted = doomed[stage:] & (stretch.age[:-stage] >= age) & (stretch.age[stage:] == stretch.age[:-stage] + stage)
    return float(np.maximum(values[:-stage], values[stage:])[counted].min(initial=0.0))


def _affordable_margin(barrier: NeuralBarrier, stretch: Stretch, rest: float) -> float:
    """The least margin at which the shield's rollouts are short. An agent keeps the state where the QP stops it."""
    x = stretch.x.reshape(-1, stretch.x.shape[-1])
    values, ending = barrier(x), shield_ending(barrier)
    for margin in np.linspace(_LEAST_MARGIN, max(_MARGINS[-1] * rest, _LEAST_MARGIN), 10).tolist():
        nearest = x[np.argsort(np.abs(values + margin))[:96]]
        rollouts = barrier.backup.roll_out(nearest, ending)
        # One that fails may be short, but then the shield needs others.
        if (
            np.where(rollouts.worst > 0, rollouts.steps + 3 * _AFFORDABLE_STEPS, rollouts.steps).mean()
            <= _AFFORDABLE_STEPS
        ):
            break
    return margin


def _is_misled(context: Context, barrier: NeuralBarrier, starts: Array) -> bool:
    """Whether hostile agents bring the shield to a state that the backup policy cannot save."""
    system, safety = context.system, SafetyFilter(barrier)
    agent, steps = mixed(AGENTS, system, context.rng, barrier), max(2 * system.horizon, system.episode_steps // 3)
    outcome = attack(safety, agent, starts, steps=steps, record=True)
    lost = outcome.violated | (outcome.statuses == STATUS_NAMES[BEST_EFFORT]).any(axis=0)
    return bool((lost & outcome.vouched).any())


def _with_freedom(context: Context, record: Record, stretch: Stretch, starts: Array, rest: float) -> Record:
    """`record` with its margin for the shield. While that would hold the agent still, the network is trusted sooner."""
    system = context.system
    record = replace(record, shielded_margin=_affordable_margin(NeuralBarrier(record, system), stretch, rest))
    for depth in (share * rest for share in _DEPTHS if _LEAST_DEPTH <= share * rest < record.depth):
        if record.shielded_margin <= _FREE * rest:
            break
        bolder = replace(record, depth=depth)
        bolder = replace(bolder, shielded_margin=_affordable_margin(NeuralBarrier(bolder, system), stretch, rest))
        if _is_misled(context, NeuralBarrier(bolder, system), starts):
            break
        record = bolder
    return record


def _unshielded(context: Context, barrier: NeuralBarrier, margin: float, starts: Array) -> Candidate:
    system, rng = context.system, context.rng
    safety, agent = SafetyFilter(barrier, shield=False, margin=margin), mixed(AGENTS, system, rng, barrier)
    outcome = attack(safety, agent, starts)
    return Candidate(barrier.alpha, margin, float(outcome.vouched.mean()), float(outcome.violated.mean()))


def calibrate(context: Context, record: Record) -> tuple[Record, list[dict[str, float]]]:
    """`record` with its settings chosen, and the margins that were tried without the shield."""
    system, settings, costly = context.simulator, context.settings, context.system.model.costly
    record = replace(record, alpha=default_alpha(system))
    barrier, stage = NeuralBarrier(record, system), _STAGE if costly else -(-system.horizon // 4)
    recoveries, steps = recoveries_for(context, _UNSEEN * settings.value_steps)
    recoveries.given = record.visited
    stretch = recoveries.run(barrier.backup.act, steps)
    starts, trials = system.sample_start(context.rng, settings.hostile_episodes), list[Candidate]()
    rest = max(-float(np.median(barrier(starts))), 0.0)
    least = max(_LEAST_DEPTH, costly * _DEPTHS[0] * rest)
    depth = max(least, _SPARE - _deepest_error(barrier, stretch, stage, stage))
    record = replace(record, depth=depth, visited=NOTHING_VISITED)
    for share in reversed(_MARGINS):
        trials.append(_unshielded(context, barrier, share * rest, starts))
        if trials[-1].leaked > min(trial.leaked for trial in trials):
            break
    best = min(trials, key=lambda trial: (trial.leaked, trial.margin))
    record = replace(record, margin=best.margin, shielded_alpha=2 * record.alpha, shielded_margin=_LEAST_MARGIN)
    if costly:
        record = _with_freedom(context, record, stretch, starts, rest)
    return record, [vars(trial) for trial in trials]
