"""The CBF-QP: the action nearest to the agent's that keeps the barrier from rising too fast."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import BarrierError
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.solvers import Solver, solve_compiled

# Outside the safe set the condition asks for a return this many times faster than alpha.
_RETURN_FACTOR = 10.0
# The most QPs that one step solves, each linearised about the last one's answer. The chosen solver takes the
# first. The later ones only refine it, and go to the compiled solver, which is far faster.
PASSES = 3


def decays(alpha: float, dt: float) -> tuple[float, float]:
    """The factors on B + margin that one step must meet, inside and outside the safe set."""
    return math.exp(-alpha * dt), math.exp(-_RETURN_FACTOR * alpha * dt)


@kernel
def ceilings_of(values: Array, margin: float, inside: float, outside: float) -> Array:
    """For each value: the highest next value allowed, then the highest accepted from a linearised solve."""
    out = np.empty((len(values), 2, values.shape[1]))
    for n in range(len(values)):
        for i in range(values.shape[1]):
            shifted = values[n, i] + margin
            allowed = shifted * (inside if shifted <= 0 else outside)
            room = min(allowed - shifted, -allowed) if shifted <= 0 else 0.0
            out[n, 0, i] = allowed - margin
            out[n, 1, i] = allowed - margin + 0.5 * room + 1e-3
    return out


@kernel
def _judge(values: Array, ceilings: Array, index: Array, good: int, status: Array) -> tuple[Array, bool]:
    """Mark the rows `index` as `good`, and return those whose values are too high, and whether all are finite."""
    failed, count, finite = np.empty(len(index), np.int64), 0, True
    for k, n in enumerate(index):
        status[n], over = good, False
        for i in range(values.shape[1]):
            over |= values[k, i] > ceilings[n, 0 if good == PASSED else 1, i]
            finite &= math.isfinite(values[k, i]) and math.isfinite(ceilings[n, 0, i])
        if over:
            failed[count] = n
            count += 1
    return failed[:count], finite


@kernel
def linear_problem(
    centre: Array, radius: Array, nominal: Array, u: Array, excess: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """The QP for excess + slopes · (new u - u) <= 0, in controls scaled to [-1, 1]: rows, bounds, targets."""
    count, n_u, m = slopes.shape
    rows, bounds, targets = np.empty((count, m, n_u)), np.empty((count, m)), np.empty((count, n_u))
    for n in range(count):
        for i in range(m):
            bounds[n, i] = -excess[n, i]
            for j in range(n_u):
                rows[n, i, j] = slopes[n, j, i] * radius[j]
                bounds[n, i] += slopes[n, j, i] * (u[n, j] - centre[j])
        for j in range(n_u):
            targets[n, j] = (nominal[n, j] - centre[j]) / radius[j]
    return rows, bounds, targets


@kernel
def to_actions(centre: Array, radius: Array, low: Array, high: Array, scaled: Array) -> Array:
    """Undo the scaling, round to float32 and clip: the action that an env would really receive."""
    out = np.empty(scaled.shape)
    for n in range(len(scaled)):
        for j in range(len(centre)):
            out[n, j] = min(max(np.float64(np.float32(centre[j] + radius[j] * scaled[n, j])), low[j]), high[j])
    return out


class BarrierQp:
    """Keeps W = B + margin within W(next) <= exp(-alpha dt) W(now), or within dW/dt <= -alpha W.

    Where no action meets the condition, the barrier's backup policy acts: for an exact value function it is
    the one that would. Without a backup, or with `use_backup` off, the QP's nearest miss acts.
    """

    def __init__(
        self, barrier: Barrier, solver: Solver, alpha: float, margin: float, condition: str, use_backup: bool = True
    ) -> None:
        self.barrier, self.system, self.solver = barrier, barrier.system, solver
        self.alpha, self.margin, self.condition = alpha, margin, condition
        self._backup = barrier.backup if use_backup else None
        self._decays = decays(alpha, self.system.dt)
        self._push = barrier.disturbance * self.system.control_radius if barrier.disturbance else None

    def correct(self, x: Array, nominal: Array) -> Proposal:
        if self.condition == "discrete":
            proposal, unmet = self._discrete(x, nominal)
        else:
            proposal, unmet = self._continuous(x, nominal)
        if len(unmet) and self._backup is None:
            proposal.status[unmet] = BEST_EFFORT
        elif len(unmet) and self._backup is not None:
            start = x.take(unmet, 0)
            self._commit(proposal, unmet, start, self._backup.act(start))
            proposal.status[unmet] = BACKUP
        return proposal

    def _solve(self, solver: Solver, nominal: Array, u: Array, excess: Array, slopes: Array) -> tuple[Array, Array]:
        """The actions nearest to `nominal` with excess + slopes · (action - u) <= 0, and which meet that."""
        system = self.system
        scaling = (system.control_centre, system.control_radius)
        scaled, met = solver(*linear_problem(*scaling, nominal, u, excess, slopes))
        return to_actions(*scaling, system.control_low, system.control_high, scaled), met

    def _commit(self, proposal: Proposal, index: Array, start: Array, action: Array) -> tuple[Array, Array]:
        after = self.system.step_rows(start, action)
        values = self.barrier.evaluate(after)
        if len(index) == len(proposal.action):
            proposal.action, proposal.after, proposal.values = action, after, values
        else:
            proposal.action[index], proposal.after[index], proposal.values[index] = action, after, values
        return after, values

    def _slopes(self, x: Array, u: Array, after: Array) -> Array:
        return self.barrier.differentiate(after, self.system.sensitivity_rows(x, u, after))[1]

    def _disturbed(self, values: Array, slopes: Array) -> Array:
        """`values` under the worst disturbance, to first order."""
        return values if self._push is None else values + self._push @ np.abs(slopes)

    def _discrete(self, x: Array, nominal: Array) -> tuple[Proposal, Array]:
        count = len(x)
        after = self.system.step_rows(x, nominal)
        both = self.barrier.evaluate(np.concatenate((x, after)))
        ceilings, values = ceilings_of(both[:count], self.margin, *self._decays), both[count:]
        proposal = Proposal(nominal.copy(), np.empty(count, np.int8), after, values)
        index, start, u, unmet = np.arange(count), x, nominal, []
        for attempt in range(PASSES + 1):
            if self._push is not None:
                values = self._disturbed(values, self._slopes(start, u, after))
            index, finite = _judge(values, ceilings, index, CORRECTED if attempt else PASSED, proposal.status)
            if not finite:
                raise not_finite(self.barrier)
            if not len(index) or attempt == PASSES:
                break
            # Taking rows is a large share of the time for one state, so it is skipped when all are pending.
            arrays = (x, nominal, proposal.action, proposal.after, proposal.values, ceilings[:, 0])
            start, wanted, u, after, values, ceiling = arrays if len(index) == count else (a[index] for a in arrays)
            slopes = self._slopes(start, u, after)
            u, met = self._solve(
                solve_compiled if attempt else self.solver, wanted, u, self._disturbed(values, slopes) - ceiling, slopes
            )
            if self._backup is not None and not met.all():
                unmet.append(index[~met])
                index, start, u = index[met], start[met], u[met]
                if not len(index):
                    break
            after, values = self._commit(proposal, index, start, u)
        return proposal, np.sort(np.concatenate([index, *unmet])) if unmet else index

    def _continuous(self, x: Array, nominal: Array) -> tuple[Proposal, Array]:
        values, rates = self.barrier.differentiate(x, self.system.vector_fields(x))
        slopes = rates[:, 1:]
        rate = self._disturbed(rates[:, 0] + np.einsum("nj,nji->ni", nominal, slopes), slopes)
        return self.meet(x, nominal, rate + self.alpha * (values + self.margin), slopes)

    def meet(self, x: Array, nominal: Array, excess: Array, slopes: Array) -> tuple[Proposal, Array]:
        """Propose actions under excess + slopes · (action - nominal) <= 0. Also return the rows that miss it."""
        if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
            raise not_finite(self.barrier)
        action, status = nominal.copy(), np.full(len(x), PASSED, np.int8)
        index = np.flatnonzero((excess > 0).any(axis=1))
        action[index], met = self._solve(self.solver, nominal[index], nominal[index], excess[index], slopes[index])
        status[index] = CORRECTED
        after = self.system.step_rows(x, action)
        return Proposal(action, status, after, self.barrier.evaluate(after)), index[~met]


def not_finite(barrier: Barrier) -> BarrierError:
    return BarrierError(
        f"The barrier is NaN or inf at this state or the next. Check that {barrier.system.name}'s f, g, h and "
        "features are finite there, and that the barrier's weights are."
    )
