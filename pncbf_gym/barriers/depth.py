"""How deep a barrier must be before it may end a plan. That is found by simulation, never taken on its word."""

import math
from collections.abc import Callable

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.compiled.routines import LANES
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, after_steps, when_settled
from pncbf_gym.plans.plan import OUT_OF_STEPS, Plan
from pncbf_gym.plans.terminal import TerminalSet

# In levels. The depth is at least the first, and twice the worst error seen, for the errors that were not seen. A
# barrier that would need more than the second knows too little, and ends no plan.
_LEAST_DEPTH, _MOST_DEPTH = 0.25, 1.0
_BISECTIONS = 6
_GLANCE = 32  # The rollouts that show how most end.
# Each shield tries its barrier again, on as many rollouts as it can afford at so many horizons each, up to a number.
_AUDIT_HORIZONS, _MOST_AUDITS = 8, 4096


def across_edge(
    is_inside: Callable[[Array], Array], inside: Array, outside: Array, bisections: int
) -> tuple[Array, Array]:
    """Pairs of states, each (N, n_x), moved together to either side of a set's edge."""
    for _ in range(bisections):
        within = is_inside(middle := (inside + outside) / 2)[:, None]
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside, outside


def _fails(backup: Backup, terminal: TerminalSet, plans: Plan) -> Array:
    """Which break a limit. Of those that ran out of steps, the nearest to one and the deepest are followed on."""
    fails, unfinished = plans.worst > 0, np.flatnonzero(plans.ending == OUT_OF_STEPS)
    rows = np.unique([unfinished[key[unfinished].argsort()[: LANES // 2]] for key in (plans.time_left, plans.deepest)])
    if further := int(min(backup.system.model.checks.audit / backup.cost / LANES, terminal.creep)):
        fails[rows] = backup.roll_out(plans.last[rows], after_steps(backup.system, further, 0.0)).worst > 0
    return fails


def needed_depth(backup: Backup, terminal: TerminalSet, x: Array, pushes: Array | None = None) -> float:
    """A depth at which the barrier would end no rollout that goes on to fail, or as few as the model can afford.

    It is tried from x, and from states between those that only just fail: a hostile agent keeps the state there. The
    trend counts for half as much as in the shield. Errors that get past the whole of it can lie in a sliver that no
    sample hits, but those that get past half of it lie all round that sliver.
    """
    terminal, quick = terminal._replace(depth=math.inf, near=terminal.near / 2), when_settled(backup.system, 0.0)
    quick = quick._replace(most_steps=min(quick.most_steps, terminal.most_steps))

    def roll_out(x: Array, terminal: TerminalSet) -> Plan:
        return backup.roll_out(x, terminal, None if pushes is None else np.resize(pushes, (len(x), pushes.shape[1])))

    plans = roll_out(x, terminal)
    safe, failed = x[plans.worst <= 0][: len(x) // 2], x[plans.worst > 0][: len(x) // 2]
    deepest = plans.deepest[_fails(backup, terminal, plans)]
    if len(safe) and len(failed):
        safe, failed = (np.resize(side, (len(x) // 2, x.shape[1])) for side in (safe, failed))
        plans = roll_out(across_edge(lambda x: roll_out(x, quick).worst <= 0, safe, failed, _BISECTIONS)[1], terminal)
        deepest = np.concatenate([deepest, plans.deepest[plans.worst > 0]])
    pardoned = int(backup.system.model.checks.misjudged * len(x))
    depth = max(_LEAST_DEPTH, -2 * float(np.sort(deepest)[pardoned:].min(initial=0.0)))
    return depth if depth <= _MOST_DEPTH else UNTRUSTED


def audited(backup: Backup, terminal: TerminalSet, horizon: int) -> TerminalSet:
    """With a greater depth, if a few rollouts show that this is needed.

    A file can be older than the terminal set, or come from a training too thin to have met the barrier's errors.
    """
    system, rng = backup.system, np.random.default_rng(0)
    count = int(system.model.checks.audit / (_AUDIT_HORIZONS * horizon * backup.cost))
    if terminal.depth >= UNTRUSTED or not count:
        return terminal
    x = stretched(system, system.sample(rng, min(count, _MOST_AUDITS)), rng)
    return terminal._replace(depth=max(terminal.depth, needed_depth(backup, terminal, x)))


def is_endless(backup: Backup, terminal: TerminalSet, x: Array) -> bool:
    """Whether most of the safe rollouts from x reach no terminal set. A robot seldom comes wholly to rest.

    The shield then runs each until it is out of steps, and certifies hardly any action.
    """
    plans = backup.roll_out(x[:_GLANCE], terminal)
    endings = plans.ending[plans.worst <= 0]
    return bool(2 * (endings == OUT_OF_STEPS).sum() > len(endings))


def stretched(system: System, x: Array, rng: np.random.Generator) -> Array:
    """The states, with half of the entries of every other one moved away from their mean.

    An entry that the box holds fixed, such as an engine's power, stays as it is. Nothing says what it can be.
    """
    moved = (np.arange(len(x))[:, None] % 2) * (rng.random(x.shape) < 0.5) * (system.state_low < system.state_high)
    return x.mean(axis=0) + system.model.checks.stretch ** (moved * rng.random(x.shape)) * (x - x.mean(axis=0))
