"""The shield: let an action through only if the backup policy can still save the state that it leads to."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL, sampled_pushes
from pncbf_gym.barriers.kernels import follow_rows, network_rows
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, Proposal

# The barrier is consulted this many times in a horizon.
STAGES = 4
# From the horizon on, a rollout ends once the barrier is this far below zero, or at the last stage.
_SETTLED, _LAST_STAGE = 0.25, 3 * STAGES
# The agent's action must leave this much room, in levels, so that rounding in a real env costs no violation.
_CLEARANCE = 1e-3
# Constant disturbances are not always the worst ones, so a robust shield leaves more, per unit of disturbance.
_ROBUST_CLEARANCE = 0.25
_BISECTIONS = 3
# A barrier that training found misleading below this depth never ends a rollout before the horizon.
_MOST_TRUSTED_DEPTH = 0.5


@kernel
def _risk_rows(
    model: Array,
    weights: Array,
    layout: Array,
    backup_weights: Array,
    backup_layout: Array,
    dt: float,
    low: Array,
    high: Array,
    scale: Array,
    h_scale: Array,
    steps: int,
    depth: float,
    stop: float,
    x: Array,
    pushes: Array,
    risk: Array,
) -> None:
    """The worst level of the backup's rollout from each x. Risks above `stop` are only lower bounds."""
    ceiling, going = h_scale * np.sinh(stop), np.arange(len(x))
    x, pushes, peaks = x.copy(), pushes.copy(), np.full((len(x), len(h_scale)), -np.inf)
    values, none = np.empty((len(x), 1, len(h_scale))), np.empty((len(x), 0, 0))
    previous = np.full(len(x), np.inf)
    for stage in range(1, _LAST_STAGE + 1):
        follow_rows(model, backup_weights, backup_layout, dt, low, high, ceiling, steps, x, pushes, peaks)
        network_rows(model, weights, layout, scale, h_scale, x, none, values)
        kept = 0
        for n in range(len(x)):
            peak, end, within = -np.inf, -np.inf, True
            for i in range(len(h_scale)):
                peak, within = max(peak, peaks[n, i] / h_scale[i]), within and peaks[n, i] <= ceiling[i]
                end = max(end, np.inf if np.isnan(values[n, 0, i]) else values[n, 0, i])
            risk[going[n]] = min(max(np.arcsinh(peak), end if stage == _LAST_STAGE else -np.inf), LOST_LEVEL)
            # One low value can be the network's error, in a state unlike any that it was trained on.
            finished = end <= -_SETTLED if stage >= STAGES else max(end, previous[going[n]]) <= -depth
            previous[going[n]] = end
            if within and not finished:
                going[kept], x[kept], pushes[kept], peaks[kept] = going[n], x[n], pushes[n], peaks[n]
                kept += 1
        if not kept:
            break
        x = x[:kept]


class Shield:
    """Checks actions by rolling out the barrier's backup policy on the model.

    A rollout passes if it is within the limits at every step, and the barrier, consulted at each quarter of the
    horizon, lets it end: below -depth twice in a row before the horizon, below -0.25 from the horizon on, or at
    most 0 at three horizons.
    """

    def __init__(self, barrier: NeuralBarrier) -> None:
        self.barrier, self.system = barrier, barrier.system
        self._steps = -(-barrier.record.horizon // STAGES)
        self._depth = barrier.record.depth if barrier.record.depth <= _MOST_TRUSTED_DEPTH else np.inf
        self._pushes = sampled_pushes(self.system, barrier.disturbance)
        self._clearance = _CLEARANCE + _ROBUST_CLEARANCE * barrier.disturbance
        self._h_scale = np.array(barrier.record.h_scale)

    def _roll_out(self, x: Array, pushes: Array, stop: float) -> Array:
        system, record, risk = self.system, self.barrier.record, np.empty(len(x))
        networks = (system.model, *record.value.packed, *record.backup.packed)
        scales = (system.dt, system.control_low, system.control_high, system.state_scale, self._h_scale)
        shared = (*networks, *scales, self._steps, self._depth, stop)
        system.run(_risk_rows, shared, (x, pushes, risk), self._steps * record.backup.cost)
        return risk

    def risk(self, x: Array, u: Array | None = None, stop: float = 0.0) -> Array:
        """The worst level that the backup policy meets from x, after the action u if one is given. (N,)."""
        count, cases = len(x), len(self._pushes)
        if cases == 1:
            start = x if u is None else self.system.step_rows(x, u)
            return self._roll_out(start, np.zeros((count, self.system.n_u)), stop)
        start, pushes = np.repeat(x, cases, axis=0), np.tile(self._pushes, (count, 1))
        if u is not None:
            start = self.system.step_rows(start, np.repeat(u, cases, axis=0) + pushes)
        return self._roll_out(start, pushes, stop).reshape(count, cases).max(axis=1)

    def guard(self, x: Array, proposal: Proposal) -> None:
        """Replace, in place, each proposed action that the backup policy could not follow up safely."""
        risk = self.risk(x, proposal.action) if self.barrier.disturbance else self.risk(proposal.after)
        (index,) = (risk > -self._clearance).nonzero()
        if not len(index):
            return
        start, wanted = x[index], proposal.action[index]
        action = self.barrier.backup.act(start)
        risk = self.risk(start, action)
        roomy, lost = risk <= -self._clearance, risk > 0
        if roomy.any():
            action[roomy] = self._bisect(start[roomy], action[roomy], wanted[roomy])
        if lost.any():
            action[lost], risk[lost] = self._least_bad(start[lost], action[lost], wanted[lost])
        after = self.system.step_rows(start, action)
        proposal.action[index], proposal.after[index] = action, after
        proposal.values[index] = self.barrier.evaluate(after)
        proposal.status[index] = np.where(risk <= 0, BACKUP, BEST_EFFORT)

    def _bisect(self, x: Array, safe: Array, unsafe: Array) -> Array:
        """The checked action nearest to `unsafe` on the line from `safe`."""
        for _ in range(_BISECTIONS):
            middle = ((safe + unsafe) / 2).astype(np.float32).astype(np.float64)
            passes = (self.risk(x, middle) <= -self._clearance)[:, None]
            safe, unsafe = np.where(passes, middle, safe), np.where(passes, unsafe, middle)
        return safe

    def _least_bad(self, x: Array, backup: Array, wanted: Array) -> tuple[Array, Array]:
        """The least risky of the backup's action, the wanted one, and the backup's with one control at a limit."""
        n_u, rows = self.system.n_u, np.arange(len(x))
        options = np.repeat(backup[:, None], 2 + 2 * n_u, axis=1)
        options[:, 1] = wanted
        for j in range(n_u):
            options[:, 2 + 2 * j, j], options[:, 3 + 2 * j, j] = self.system.control_low[j], self.system.control_high[j]
        risks = self.risk(np.repeat(x, options.shape[1], axis=0), options.reshape(-1, n_u), LOST_LEVEL)
        risks = risks.reshape(len(x), -1)
        best = risks.argmin(axis=1)
        return options[rows, best], risks[rows, best]
