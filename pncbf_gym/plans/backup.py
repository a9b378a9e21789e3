"""Backup policies, and their rollouts."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.threads import part
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.models.model import DICE
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import NEVER, Plan
from pncbf_gym.plans.rollouts import NO_ADVERSARY, Adversary, CompiledBackup, Detours, entries_of, follow_rows
from pncbf_gym.plans.terminal import CHECKS, TerminalSet

# A state whose level, asinh(h / h_scale), has passed this is lost. Rollouts stop there and values are capped.
LOST_LEVEL = 1.5
LOST = math.sinh(LOST_LEVEL)
_FEWEST_STEPS = 8  # Of a usual rollout, for judging whether threads pay.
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


def after_steps(system: System, steps: int, ceiling: float = LOST) -> TerminalSet:
    """For training: end after exactly `steps`, unless h / h_scale passes `ceiling` first."""
    return TerminalSet(ceiling * system.h_scale, system.h_scale, steps + 1, steps)


def when_settled(system: System, ceiling: float = LOST) -> TerminalSet:
    """For training: end once the peak seems to be past, after one to eight horizons. It is the shield's, hurried."""
    interval = -(-system.horizon // CHECKS)
    terminal = TerminalSet(ceiling * system.h_scale, system.h_scale, interval, 8 * CHECKS * interval)
    return terminal._replace(to_steady=CHECKS, reach=2.0 * CHECKS, creep=0.0)


def levels_of(system: System, h: Array) -> Array:
    """asinh(h / h_scale), capped at LOST_LEVEL. NaN is lost."""
    with np.errstate(over="ignore"):
        return np.fmin(np.arcsinh(h / system.h_scale), LOST_LEVEL)


def dice_for(x: Array, count: int = 1) -> Array:
    """So many for each state, (N × count,). They depend on the state alone, and no env's generator has a part."""
    mixed: Array = contiguous(x).view(np.uint64) @ np.arange(1, 2 * x.shape[1], 2, dtype=np.uint64)
    mixed = (mixed[:, None] + np.arange(count, dtype=np.uint64)) * _MIXER
    return (((mixed ^ (mixed >> np.uint64(32))) * _MIXER >> np.uint64(32)) % np.uint64(DICE)).astype(float).ravel()


class Starts(NamedTuple):
    """Where some rollouts begin.

    Attributes:
        x: The states, (N, n_x).
        memory: That of a backup policy that has one, (N, n_u + n_x). With None, it is as at the start of an episode.
        simulators: The `Simulator` of each, or None where the model's own step will do. None alone stands for all.
        steps_left: For how many steps the limits must hold in each, (N,). With None, they must hold for good.
    """

    x: Array
    memory: Array | None = None
    simulators: Array | None = None
    steps_left: Array | None = None


class Manoeuvres(NamedTuple):
    """`nudges` (N, n_u) are added to the policy's controls for the first `holds` (N,) steps."""

    nudges: Array
    holds: Array

    def over(self, steps: int) -> Array:
        """The nudge at each step, (N, steps, n_u)."""
        return (np.arange(steps) < self.holds[:, None])[:, :, None] * self.nudges[:, None]


def _in_rows(array: Array) -> Array:
    return contiguous(array).reshape(len(array), array.size // (len(array) or 1))


@lru_cache(maxsize=16)
def _blanks(count: int) -> tuple[Array, Array, Array]:
    return np.empty((count, 0)), np.full(count, NEVER), np.empty((count, 0), np.int64)


class Backup(Transient, ABC):
    """A policy that the shield can roll out. A kind of it writes `formula`.

    Attributes:
        name: What it does, in words.
        parameters: The address of the weights that its formula reads, or 0.
        remembers: Whether it reads a memory, which is the last action and then the last state.
        holds_command: Whether all that it does is to send the last action again.
        grips: Which controls are the agent's alone, such as a gripper's. It leaves them as they last were.
    """

    name = "the learned backup policy"
    parameters = 0
    remembers = False
    holds_command = False

    def __init__(self, system: System) -> None:
        self.system = system
        self.grips = np.zeros(system.n_u, bool)

    @abstractmethod
    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        """The controls at the state x, `as_sent`."""

    def as_sent(self, u: Sequence[Value]) -> list[Value]:
        """As an env would receive them: in float32 or whole, and within the limits."""
        limits = zip(u, self.system.control_low.tolist(), self.system.control_high.tolist(), strict=True)
        return [clip(apply(self.system.actions.rounding, value), low, high) for value, low, high in limits]

    @cached_property
    def program(self) -> Program:
        return Program(self.formula, self.system.n_x, (self.system.n_u + self.system.n_x) * self.remembers)

    @cached_property
    def compiled(self) -> CompiledBackup:
        return CompiledBackup(self.program.address, self.parameters, self.system.control_low, self.system.control_high)

    @cached_property
    def cost(self) -> float:
        """A rough time for one step of a rollout on the model, in microseconds."""
        model = self.system.model
        return self.program.cost + model.stepper.cost + model.functions["h"].program.cost

    def first_actions(self, x: Array) -> Array:
        """Return what it takes for the last action at the start of an episode, (N, n_u)."""
        return np.tile(self.system.actions.neutral, (len(x), 1))

    def fresh_memory(self, x: Array) -> Array:
        """Return its memory at the start of an episode."""
        return np.hstack([self.first_actions(x), x])

    def act(self, x: Array, memory: Array | None = None) -> Array:
        """The controls (N, n_u) for contiguous float64 states (N, n_x)."""
        memory = (self.fresh_memory(x) if memory is None else memory) if self.remembers else None
        return self.system.model.apply(self.program, x, memory, self.parameters)

    def __call__(self, x: Any) -> Array:
        """The controls for one state or any batch, (..., n_u)."""
        states = self.system.as_states(x)
        return self.act(states.reshape(-1, self.system.n_x)).reshape(*states.shape[:-1], self.system.n_u)

    def roll_out(
        self,
        starts: Array | Starts,
        terminal: TerminalSet,
        pushes: Array | None = None,
        manoeuvre: Manoeuvres | None = None,
        *,
        first: Array | None = None,
        nudges: Array | None = None,
        holds: Array | None = None,
        dice: Array | None = None,
        patience: Array | None = None,
        course: Array | None = None,
        attack: tuple[Adversary, Array] | None = None,
        unjudged: int = 0,
        kept: int | None = None,
    ) -> Plan:
        # The options are those of `Detours`, with an axis for the steps. `attack` is (adversary, targets). A plan
        # holds its chosen steps and so many more as are `kept`, or else none.
        x, memory, simulators, steps_left = starts if isinstance(starts, Starts) else Starts(starts)
        system, (nothing, never, no_entries) = self.system, _blanks(len(x))
        nudges = nudges if manoeuvre is None else Manoeuvres(*manoeuvre).over(int(manoeuvre[1].max(initial=0)))
        detours = Detours(
            (self.fresh_memory(x) if memory is None else memory) if self.remembers else nothing,
            nothing if first is None else _in_rows(first),
            nothing if nudges is None else _in_rows(nudges),
            nothing if holds is None else _in_rows(holds),
            nothing if pushes is None else _in_rows(pushes),
            nothing if dice is None else _in_rows(dice)[:, : system.model.n_seeds],
            attack[1] if attack else never,
            never if patience is None else patience,
            never if steps_left is None else steps_left,
            nothing if course is None else _in_rows(course),
        )
        lead = (detours.first.shape[1] + detours.nudges.shape[1]) // system.n_u
        plan = Plan.blank(len(x), 0 if kept is None else lead + kept, system.n_x, system.n_u, system.n_h)
        model = system.model
        shared = (self.compiled, terminal, attack[0] if attack else NO_ADVERSARY, unjudged)
        steps = min(2 * terminal.interval, terminal.most_steps)
        if simulators is None or not len(x):
            if len(x):
                rows = (contiguous(x), no_entries, detours, plan)
                model.run(follow_rows, (model.compiled, *shared), rows, self.cost * steps)
            return plan
        compiled = model.without_steps if all(simulators) else model.compiled
        rows = (contiguous(x), entries_of(simulators, compiled, terminal, system.horizon), detours, plan)
        if not any(simulator and simulator.in_python for simulator in simulators):
            cost = max(simulator.cost if simulator else self.cost for simulator in simulators)
            model.run(follow_rows, (compiled, *shared), rows, cost * max(steps, lead + _FEWEST_STEPS))
            return plan
        row = 0
        while row < len(x):
            simulator = simulators[row]
            own = rows if len(x) == 1 else [part(each, row, row + 1) for each in rows]
            with np.errstate(all="ignore"), simulator.start() if simulator and simulator.in_python else nullcontext():
                kept_time = simulator and simulator.keeps_time
                with simulator.checking_time() if simulator and len(terminal.units) else nullcontext():
                    follow_rows(compiled, *shared, *own)
            if simulator:
                simulator.raise_pending()
            model.functions.raise_pending()
            if simulator and simulator.keeps_time != kept_time:  # The rollout must go further than was thought.
                rows[1][:] = entries_of(simulators, compiled, terminal, system.horizon)
            else:
                row += 1
        return plan

    def future_levels(self, x: Array, terminal: TerminalSet, pushes: Array) -> Array:
        # The largest level of each limit in a rollout, under the worst of `pushes`, (N, n_h).
        rows, dice = (np.tile(push, (len(x), 1)) if push.any() else None for push in pushes), dice_for(x)
        peaks = [self.roll_out(x, terminal, push, dice=dice).peaks for push in rows]
        return levels_of(self.system, np.max(peaks, axis=0))


class HeldPolicy(Backup):
    """For an action that may be held for up to `steps`: the mean of what a policy would do in that many.

    The policy itself switches hard, and overshoots ever further if its own action is held.
    """

    def __init__(self, policy: Backup, steps: int) -> None:
        super().__init__(policy.system)
        self._policy, self._steps, self.name, self.remembers = policy, steps, policy.name, policy.remembers
        self.grips = policy.grips

    def first_actions(self, x: Array) -> Array:
        return self._policy.first_actions(x)

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self._policy.parameters

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        actions = [self._policy.formula(x, memory)]
        for _ in range(self._steps - 1):
            x, memory = self.system.model.step(x, actions[-1]), [*actions[-1], *x]
            actions.append(self._policy.formula(x, memory))
        return self.as_sent([sum(column) / self._steps for column in zip(*actions, strict=True)])
