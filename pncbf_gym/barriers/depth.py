"""How deep V must be before it may end a plan. That is found by simulation, and never taken on the network's word."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.compiled.routines import LANES
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, after_steps, when_settled
from pncbf_gym.plans.plan import OUT_OF_STEPS, Plan
from pncbf_gym.plans.terminal import TerminalSet

_LEAST_DEPTH = 0.25  # In levels.
_MOST_DEPTH = 1.0  # A barrier that would need more knows too little, and ends no plan.
_SAFETY_FACTOR = 2  # On the worst error that was seen, for those that were not.
_BISECTIONS = 6
_GLANCE = 32  # This many rollouts show how most end.
# Each shield tries its barrier again, on as many rollouts as it can afford. Each is taken to last this many horizons.
_AUDIT_HORIZONS = 8
_MOST_AUDITS = 4096


class Failures(NamedTuple):
    """The starts from which a backup policy breaks a limit.

    Attributes:
        x: The states, (N, n_x).
        pushes: The constant errors under which it does, (N, n_u + n_x).
    """

    x: Array
    pushes: Array


def across_edge(
    is_inside: Callable[[Array], Array], inside: Array, outside: Array, bisections: int
) -> tuple[Array, Array]:
    """Move pairs of states, each (N, n_x), together until they lie just on either side of a set's edge."""
    for _ in range(bisections):
        middle = (inside + outside) / 2
        within = is_inside(middle)[:, None]
        inside = np.where(within, middle, inside)
        outside = np.where(within, outside, middle)
    return inside, outside


def _fails(backup: Backup, terminal: TerminalSet, plans: Plan) -> Array:
    """Return which plans break a limit. Of those that ran out of steps, the most suspect are followed further."""
    fails = plans.worst > 0
    further = int(min(backup.system.model.checks.audit / backup.cost / LANES, terminal.creep))
    if further:
        unfinished = np.flatnonzero(plans.ending == OUT_OF_STEPS)
        keys = (plans.time_left, plans.deepest)
        rows = np.unique([unfinished[key[unfinished].argsort()[: LANES // 2]] for key in keys])
        fails[rows] = backup.roll_out(plans.last[rows], after_steps(backup.system, further, 0.0)).worst > 0
    return fails


def _unending(terminal: TerminalSet) -> TerminalSet:
    """Return the set in which V ends no rollout, and `Plan.deepest` tells at what depth it would have.

    The trend counts for half as much as in the shield. Errors that get past the whole of it can lie in a sliver that no
    sample hits, but those that get past half of it lie all round that sliver.
    """
    return terminal._replace(depth=math.inf, near=terminal.near / 2)


def find_failures(backup: Backup, terminal: TerminalSet, x: Array, pushes: Array | None = None) -> Failures:
    """Return those of the states x that fail, and others that only just do, since a hostile agent stays at the edge."""
    system = backup.system
    terminal = _unending(terminal)
    if pushes is None:
        pushes = np.zeros((1, system.n_u + system.n_x))
    pushes = np.resize(pushes, (len(x), pushes.shape[1]))
    plans = backup.roll_out(x, terminal, pushes)
    fails = _fails(backup, terminal, plans)
    safe = x[plans.worst <= 0]
    failed = x[plans.worst > 0]
    if not (len(safe) and len(failed)):
        return Failures(x[fails], pushes[fails])

    quick = when_settled(system, 0.0)
    quick = quick._replace(most_steps=min(quick.most_steps, terminal.most_steps))
    shape = (len(x) // 2, system.n_x)
    half = pushes[: len(x) // 2]

    def is_safe(x: Array) -> Array:
        return backup.roll_out(x, quick, half).worst <= 0

    edge = across_edge(is_safe, np.resize(safe, shape), np.resize(failed, shape), _BISECTIONS)[1]
    edge_fails = backup.roll_out(edge, terminal, half).worst > 0  # Under another push, a state may be safe.
    return Failures(np.concatenate([x[fails], edge[edge_fails]]), np.concatenate([pushes[fails], half[edge_fails]]))


def needed_depth(backup: Backup, terminal: TerminalSet, failures: Failures, pardoned: int = 0) -> float:
    """Return a depth at which V would end none of the rollouts that fail, but for the `pardoned` deepest."""
    deepest = backup.roll_out(failures.x, _unending(terminal), failures.pushes).deepest
    error = -float(np.sort(deepest)[pardoned:].min(initial=0.0))
    depth = max(_LEAST_DEPTH, _SAFETY_FACTOR * error)
    return depth if depth <= _MOST_DEPTH else UNTRUSTED


def audited(backup: Backup, terminal: TerminalSet, horizon: int) -> TerminalSet:
    """Return the terminal set with a greater depth, if a few rollouts show that this is needed.

    A file can be older than the terminal set, or come from a training too thin to have met the barrier's errors.
    """
    system = backup.system
    count = int(system.model.checks.audit / (_AUDIT_HORIZONS * horizon * backup.cost))
    if terminal.depth >= UNTRUSTED or not count:
        return terminal
    rng = np.random.default_rng(0)
    x = stretched(system, system.sample(rng, min(count, _MOST_AUDITS)), rng)
    depth = needed_depth(backup, terminal, find_failures(backup, terminal, x))
    return terminal._replace(depth=max(terminal.depth, depth))


def is_endless(backup: Backup, terminal: TerminalSet, x: Array) -> bool:
    """Return whether most of the safe rollouts from x reach no terminal set.

    The shield then runs each until it is out of steps, and certifies hardly any action.
    """
    plans = backup.roll_out(x[:_GLANCE], terminal)
    endings = plans.ending[plans.worst <= 0]
    return bool(2 * (endings == OUT_OF_STEPS).sum() > len(endings))


def stretched(system: System, x: Array, rng: np.random.Generator) -> Array:
    """Return the states, with half of the entries of every other one moved away from their mean.

    An entry that the box holds fixed, such as an engine's power, stays as it is. Nothing says what it can be.
    """
    is_odd = np.arange(len(x))[:, None] % 2 == 1
    is_moved = is_odd & (rng.random(x.shape) < 0.5) & (system.state_low < system.state_high)
    factors = system.model.checks.stretch ** np.where(is_moved, rng.random(x.shape), 0.0)
    return x.mean(axis=0) + factors * (x - x.mean(axis=0))
