"""The small policy whose value a neural barrier is."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.barriers.ending import NEAR, STAGES, Ending
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.rollouts import NO_ADVERSARY, Adversary, CompiledBackup, Detours, Rollouts, follow_rows
from pncbf_gym.compiled.elementary import clip, maximum, where
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.model import DICE
from pncbf_gym.models.system import System

# A state whose level, asinh(h / h_scale), has passed this is lost. Rollouts stop there and values are capped.
LOST_LEVEL = 1.5
LOST = math.sinh(LOST_LEVEL)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Knuth's multiplicative hash.


def control_corners(system: System, limit: int = 16) -> Array:
    """The corners of [-1, 1]^n_u, or `limit` fixed ones in opposite pairs if there are more."""
    if 2**system.n_u <= limit:
        return np.array(list(itertools.product((-1.0, 1.0), repeat=system.n_u)))
    half = np.random.default_rng(0).choice([-1.0, 1.0], (limit // 2, system.n_u))
    return np.concatenate([half, -half])


def sampled_pushes(system: System, disturbance: float, drift: Any = 0.0) -> Array:
    """The constant errors of the controls and of each step's state that robust training tries, (K, n_u + n_x)."""
    drifts = np.zeros((1, system.n_x))
    if not (disturbance or np.any(drift)):
        return np.hstack([np.zeros((1, system.n_u)), drifts])
    corners = control_corners(system)
    if np.any(drift):  # The joint box has too many corners, so a few random ones stand for them, in opposite pairs.
        corners = np.resize(corners, (max(8, len(corners)), system.n_u))
        half = np.random.default_rng(0).choice([-1.0, 1.0], (len(corners) // 2, system.n_x))
        drifts = np.concatenate([half, -half[::-1]]) * drift
    return np.hstack(
        [disturbance * system.control_radius * corners, np.broadcast_to(drifts, (len(corners), system.n_x))]
    )


def after_steps(system: System, steps: int, ceiling: float = LOST) -> Ending:
    """End after exactly `steps`, unless h / h_scale passes `ceiling` first."""
    return Ending(ceiling * system.h_scale, system.h_scale, steps + 1, steps)


def when_settled(system: System, ceiling: float = LOST) -> Ending:
    """End once the peak seems to be past, after one to eight horizons. It is quicker than the shield's rule."""
    stage = -(-system.horizon // STAGES)
    return Ending(ceiling * system.h_scale, system.h_scale, stage, 8 * STAGES * stage, STAGES, 2.0 * STAGES)


def levels_of(system: System, h: Array) -> Array:
    """asinh(h / h_scale), capped at LOST_LEVEL. NaN is lost."""
    with np.errstate(over="ignore"):
        return np.fmin(np.arcsinh(h / system.h_scale), LOST_LEVEL)


def dice_for(x: Array, count: int = 1) -> Array:
    """So many for each state, (N × count,). They depend on the state alone, and no env's generator has a part."""
    mixed: Array = contiguous(x).view(np.uint64) @ np.arange(1, 2 * x.shape[1], 2, dtype=np.uint64)
    mixed = (mixed[:, None] + np.arange(count, dtype=np.uint64)) * _MIXER
    return (((mixed ^ (mixed >> np.uint64(32))) * _MIXER >> np.uint64(32)) % np.uint64(DICE)).astype(float).ravel()


class Manoeuvres(NamedTuple):
    """`nudges` (N, n_u) are added to the policy's controls for the first `holds` (N,) steps."""

    nudges: Array
    holds: Array

    def over(self, steps: int) -> Array:
        """The nudge at each step, (N, steps, n_u)."""
        return (np.arange(steps) < self.holds[:, None])[:, :, None] * self.nudges[:, None]


def _in_rows(array: Array) -> Array:
    return contiguous(array).reshape(len(array), math.prod(array.shape[1:]))


@lru_cache(maxsize=16)
def _blanks(count: int) -> tuple[Array, Array]:
    return np.empty((count, 0)), np.zeros(count, np.int64)


def _best(values: range, scores: Iterator[Value]) -> Value:
    """The value with the highest of the next scores."""
    best, highest = float(values[0]), next(scores)
    for value, score in zip(values[1:], scores, strict=False):
        best, highest = where(score > highest, float(value), best), maximum(score, highest)
    return best


class BackupPolicy(Transient):
    """A network from the system's features to its controls, as `Actions.from_outputs` reads it."""

    def __init__(self, system: System, network: Network) -> None:
        if network.sizes[-1] not in (system.n_u, system.actions.n_outputs):
            raise BarrierError("This barrier's backup policy does not fit its system", "Train the barrier again.")
        self.system, self.network = system, network

    def formula(self, x: Sequence[Value]) -> list[Value]:
        """The controls, as an env would receive them: in float32 or whole, and within the limits."""
        outputs = self.network.formula(self.system.model, x)[0]
        if len(outputs) > self.system.n_u:
            scores = iter(outputs)
            return self._as_sent([_best(values, scores) for values in self.system.actions.scored])
        limits = zip(outputs, self.system.control_low.tolist(), self.system.control_high.tolist(), strict=True)
        return self._as_sent([(low + high) / 2 + (high - low) / 2 * y for y, low, high in limits])

    def _as_sent(self, u: Sequence[Value]) -> list[Value]:
        limits = zip(u, self.system.control_low.tolist(), self.system.control_high.tolist(), strict=True)
        return [clip(apply(self.system.actions.rounding, value), low, high) for value, low, high in limits]

    @cached_property
    def _program(self) -> Program:
        return self.network.program(self.system.model, "backup", self.formula)

    @cached_property
    def compiled(self) -> CompiledBackup:
        system = self.system
        return CompiledBackup(self._program.address, self.network.parameters, system.control_low, system.control_high)

    @cached_property
    def cost(self) -> float:
        """A rough time for one step of a rollout, in microseconds."""
        model = self.system.model
        return self._program.cost + model.stepper.cost + model.functions["h"].program.cost

    def act(self, x: Array) -> Array:
        """The controls (N, n_u) for contiguous float64 states (N, n_x)."""
        return self.system.model.apply(self._program, x, None, self.network.parameters)

    def __call__(self, x: Any) -> Array:
        """The controls for one state or any batch, (..., n_u)."""
        states = self.system.as_states(x)
        return self.act(states.reshape(-1, self.system.n_x)).reshape(*states.shape[:-1], self.system.n_u)

    def roll_out(
        self,
        x: Array,
        ending: Ending,
        pushes: Array | None = None,
        manoeuvre: Manoeuvres | None = None,
        plans: Array | None = None,
        attack: tuple[Adversary, Array] | None = None,
        covered: Array | None = None,
        nudges: Array | None = None,
        trail: Array | None = None,
        holds: Array | None = None,
        dice: Array | None = None,
        course: Array | None = None,
    ) -> Rollouts:
        # The options are those of `Detours`, with an axis for the steps. `attack` is (adversary, targets).
        count, model, adversary = len(x), self.system.model, attack[0] if attack else NO_ADVERSARY
        nudges = nudges if manoeuvre is None else Manoeuvres(*manoeuvre).over(int(manoeuvre[1].max(initial=0)))
        nothing, zeros = _blanks(count)
        detours = Detours(
            nothing if plans is None else _in_rows(plans),
            nothing if nudges is None else _in_rows(nudges),
            nothing if holds is None else _in_rows(holds),
            nothing if pushes is None else _in_rows(pushes),
            nothing if dice is None or not model.random else _in_rows(dice),
            attack[1] if attack else zeros,
            zeros if covered is None else covered,
            nothing if trail is None else _in_rows(trail),
            nothing if course is None else _in_rows(course),
        )
        worst, violation, steps = np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64)
        peaks = np.empty((count, self.system.n_h))
        out = Rollouts(np.empty(x.shape), peaks, worst, violation, steps, np.empty(count), np.empty(count))
        cost = self.cost * min(NEAR * ending.stage, ending.most_steps)
        model.run(follow_rows, (model.compiled, self.compiled, ending, adversary), (contiguous(x), detours, out), cost)
        return out

    def future_levels(self, x: Array, ending: Ending, pushes: Array) -> Array:
        # The largest level of each limit in a rollout, under the worst of `pushes`, (N, n_h).
        rows, dice = (np.tile(push, (len(x), 1)) if push.any() else None for push in pushes), dice_for(x)
        peaks = [self.roll_out(x, ending, push, dice=dice).peaks for push in rows]
        return levels_of(self.system, np.max(peaks, axis=0))

    def peak_levels(self, x: Array, steps: int, disturbance: float = 0.0) -> Array:
        """The largest level of each limit within `steps`, under the worst sampled disturbance, (N, n_h)."""
        return self.future_levels(x, after_steps(self.system, steps), sampled_pushes(self.system, disturbance))

    def follow(self, x: Array, pushes: Array, peaks: Array, steps: int, ceiling: Array) -> None:
        """Advance x in place for `steps`, raising `peaks` to the largest h. A row stops past `ceiling`."""
        pushes = np.hstack([pushes, np.zeros(x.shape)])
        rollouts = self.roll_out(x, after_steps(self.system, steps)._replace(ceiling=contiguous(ceiling)), pushes)
        x[:], peaks[:] = rollouts.last, np.maximum(peaks, rollouts.peaks)


class HeldPolicy(BackupPolicy):
    """For an action that may be held for up to `steps`: the mean of what the policy would do in that many.

    The policy itself switches hard, and overshoots ever further if its own action is held.
    """

    def __init__(self, system: System, network: Network, steps: int) -> None:
        super().__init__(system, network)
        self._steps = steps

    def formula(self, x: Sequence[Value]) -> list[Value]:
        actions = [super().formula(x)]
        for _ in range(self._steps - 1):
            actions.append(super().formula(x := self.system.model.step(x, actions[-1])))
        return self._as_sent([sum(column) / self._steps for column in zip(*actions, strict=True)])

    @cached_property
    def _program(self) -> Program:
        return self.network.program(self.system.model, ("held", self._steps), self.formula)
