"""How deep a barrier must be before it may end a rollout. That is found by simulation, never taken on its word."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import when_settled
from pncbf_gym.barriers.ending import LONGEST, NEAR, STAGES, Ending
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.network import feature_bounds
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import Rollouts
from pncbf_gym.models.model import CHEAP
from pncbf_gym.models.system import System

# In levels. The depth is at least the first, and twice the worst error seen, for the errors that were not seen. A
# barrier that would need more than the second knows too little, and ends no rollout.
LEAST_DEPTH, _MOST_DEPTH = 0.25, 1.0
_BISECTIONS = 6
_GLANCE = 32  # The rollouts that show how most end.
# Each shield tries its barrier again, on as many rollouts as it can afford at so many horizons each, up to a number.
_AUDIT_HORIZONS, _MOST_AUDITS = 8, 4096
_AUDITED = WeakKeyDictionary[NeuralBarrier, float]()


def ending_at(barrier: NeuralBarrier, depth: float, screens: bool = False) -> Ending:
    """The shield's rule if this depth is trusted. A rollout stops at its first violation.

    One that only `screens` an agent's action may also be given up.
    """
    record, h_scale = barrier.record, np.array(barrier.record.h_scale)
    stage = min(-(-record.horizon // STAGES), max(record.stage, barrier.system.model.effort.stage))
    effort = barrier.system.model.effort if record.shield_first else CHEAP
    data, tried = record.value.bounds, feature_bounds(barrier.system, lenient=False)
    ending = Ending(
        0 * h_scale,
        h_scale,
        stage,
        max(LONGEST * stage, record.horizon),
        values=barrier.program.address,
        parameters=record.value.parameters,
        depth=max(float(depth), effort.depth),
        looks=max(NEAR, 1 + -(-effort.deep_steps // stage)),
        lost=effort.lost if screens else math.inf,
        fence=np.array([np.maximum(data[0], tried[0]), np.minimum(data[1], tried[1])]),
    )
    return ending._replace(fewest=-(-record.horizon // stage), reach=0.0) if barrier.system.model.random else ending


def across_edge(
    is_inside: Callable[[Array], Array], inside: Array, outside: Array, bisections: int
) -> tuple[Array, Array]:
    """Pairs of states, each (N, n_x), moved together to either side of a set's edge."""
    for _ in range(bisections):
        within = is_inside(middle := (inside + outside) / 2)[:, None]
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside, outside


def needed_depth(barrier: NeuralBarrier, x: Array, pushes: Array | None = None) -> float:
    """A depth at which the barrier would end no rollout that goes on to fail, or as few as the model can afford.

    It is tried from x, and from states between those that only just fail: a hostile agent keeps the state there. The
    trend counts for half as much as in the shield. Errors that get past the whole of it can lie in a sliver that no
    sample hits, but those that get past half of it lie all round that sliver.
    """
    ending, quick = ending_at(barrier, math.inf)._replace(near=NEAR / 2), when_settled(barrier.system, 0.0)
    quick = quick._replace(most_steps=min(quick.most_steps, ending.most_steps))

    def roll_out(x: Array, ending: Ending) -> Rollouts:
        return barrier.backup.roll_out(
            x, ending, None if pushes is None else np.resize(pushes, (len(x), pushes.shape[1]))
        )

    rollouts = roll_out(x, ending)
    safe, failed = x[rollouts.worst <= 0][: len(x) // 2], x[rollouts.worst > 0][: len(x) // 2]
    deepest = rollouts.deepest[rollouts.worst > 0]
    if len(safe) and len(failed):
        safe, failed = (np.resize(side, (len(x) // 2, x.shape[1])) for side in (safe, failed))
        rollouts = roll_out(across_edge(lambda x: roll_out(x, quick).worst <= 0, safe, failed, _BISECTIONS)[1], ending)
        deepest = np.concatenate([deepest, rollouts.deepest[rollouts.worst > 0]])
    pardoned = int(barrier.system.model.effort.misjudged * len(x))
    depth = max(LEAST_DEPTH, -2 * float(np.sort(deepest)[pardoned:].min(initial=0.0)))
    return depth if depth <= _MOST_DEPTH else UNTRUSTED


def is_endless(barrier: NeuralBarrier, x: Array) -> bool:
    """Whether the barrier is too unreliable to end a rollout, and most of the safe ones from x do not settle either.

    The shield then runs each until it is cut off, and passes hardly any action. A robot seldom comes wholly to rest.
    """
    if barrier.record.depth < UNTRUSTED:
        return False
    rollouts = barrier.backup.roll_out(x[:_GLANCE], shield_ending(barrier))
    respites = rollouts.respite[rollouts.worst <= 0]
    return bool(2 * np.isfinite(respites).sum() > len(respites))


def stretched(system: System, x: Array, rng: np.random.Generator) -> Array:
    """The states, with half of the entries of every other one moved away from their mean.

    An entry that the box holds fixed, such as an engine's power, stays as it is. Nothing says what it can be.
    """
    moved = (np.arange(len(x))[:, None] % 2) * (rng.random(x.shape) < 0.5) * (system.state_low < system.state_high)
    return x.mean(axis=0) + system.model.effort.stretch ** (moved * rng.random(x.shape)) * (x - x.mean(axis=0))


def shield_ending(barrier: NeuralBarrier, screens: bool = False) -> Ending:
    """The rule at the depth that training found, or a greater one if a few rollouts show that this is needed.

    A file can be older than the rule, or come from a training too thin to have met the barrier's errors.
    """
    if barrier not in _AUDITED:
        system, depth, rng = barrier.system, barrier.record.depth, np.random.default_rng(0)
        count = int(system.model.effort.audit / (_AUDIT_HORIZONS * barrier.record.horizon * barrier.backup.cost))
        if count and depth < UNTRUSTED:
            depth = max(
                depth, needed_depth(barrier, stretched(system, system.sample(rng, min(count, _MOST_AUDITS)), rng))
            )
        _AUDITED[barrier] = depth
    return ending_at(barrier, _AUDITED[barrier], screens)
