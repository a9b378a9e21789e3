"""Learn the backup policy's value from its episodes on a simulator."""

from dataclasses import replace
from functools import partial

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import BackupPolicy, levels_of
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.episodes.agents import mixed
from pncbf_gym.episodes.running import run_episodes
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import ValueFit, value_loss
from pncbf_gym.training.hostile import some_states
from pncbf_gym.training.simulated.recoveries import LONGEST, Recoveries, Stretch

AGENTS = ("jitter", "erratic", "gradient", "sweep")
_MOST_ENVS, _HORIZONS = 512, 10
# The margins of the filters that are attacked, as shares of how deep the barrier is at rest.
_VISIT_MARGINS = (0.35, 0.65)
_STATES_PER_EPISODE, _LOST_ALREADY = 100, 0.0
# Contacts make a value rough, and its data are few. So the network errs far to the side of caution.
cautious_loss = partial(value_loss, underestimate_weight=12.0)


def labelled(stretch: Stretch, horizon: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Some states at which the policy was acting, and the largest level of each limit from there to the episode's end.

    Episodes settle, so early states are kept most. Those too near the end to have shown their future are not.
    """
    peaks, known = stretch.levels.copy(), stretch.ended.copy()
    for step in range(len(peaks) - 2, -1, -1):
        going = ~stretch.ended[step]
        peaks[step, going] = np.maximum(peaks[step, going], peaks[step + 1, going])
        known[step] |= known[step + 1]
    likely = (stretch.age < (LONGEST - 1) * horizon) * (horizon / 6) / (np.abs(stretch.age) + horizon / 20)
    kept = known & (stretch.age >= 0) & (rng.random(known.shape) < likely)
    return stretch.x[kept], peaks[kept]


def recoveries_for(context: Context, budget: float) -> tuple[Recoveries, int]:
    """Envs whose episodes run to their ends, and the steps of each that make up `budget`."""
    system = context.simulator
    count = int(np.clip(budget // (_HORIZONS * system.horizon), 1, _MOST_ENVS))
    steps = max(int(budget // count), (LONGEST + 1) * system.horizon)
    return Recoveries(system, count, True, context.settings.disturbance, context.rng), steps


def visit(context: Context, record: Record) -> tuple[Record, float]:
    """`record` with the states that hostile agents reach behind its unshielded filter, and how often they broke it."""
    system, rng, barrier, outcomes = context.system, context.rng, NeuralBarrier(record, context.system), []
    starts = system.sample_start(rng, context.settings.hostile_episodes)
    rest = max(-float(np.median(barrier(starts))), 0.0)
    for share in _VISIT_MARGINS:
        safety, agent = SafetyFilter(barrier, shield=False, margin=share * rest), mixed(AGENTS, system, rng, barrier)
        outcomes.append(run_episodes(system, safety, agent, starts, steps=2 * system.horizon, record=True))
    states = np.concatenate([some_states(context, outcome, _STATES_PER_EPISODE) for outcome in outcomes])
    # What the barrier already calls lost would teach it nothing.
    states = rng.permutation(states[barrier(states) < _LOST_ALREADY]).astype(np.float32)
    visited = np.concatenate([record.visited.reshape(-1, system.n_x), states])
    return replace(record, visited=visited), float(np.mean([outcome.violated for outcome in outcomes]))


def learn_value(context: Context, record: Record, share: float, passes: int) -> Record:
    """`record` with the value of its backup, from this `share` of the steps and updates that the settings allow.

    Between passes, hostile agents attack the network, and the next episodes start from what they reached.
    """
    system, settings, backup = context.system, context.settings, BackupPolicy(context.system, record.backup)
    fit, parts = ValueFit(context, record.value, max(1, round(share * settings.final_updates)), cautious_loss), []
    recoveries, steps = recoveries_for(context, share * settings.value_steps / passes)
    for index in range(passes):
        if index:
            record = visit(context, replace(record, value=fit.network()))[0]
        recoveries.given = record.visited
        x, peaks = labelled(recoveries.run(backup.act, steps), system.horizon, context.rng)
        parts.append(fit.from_labels(x, np.maximum(peaks, levels_of(system, system.h(x)))))
        fit.run(parts, 1 / passes)
    return replace(record, value=fit.network())
