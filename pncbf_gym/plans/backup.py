"""Backup policies, and their rollouts."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.threads import part
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.models.model import SEED_BOUND
from pncbf_gym.models.system import System
from pncbf_gym.plans.detours import NO_ADVERSARY, Adversary, CompiledBackup, Detours, Manoeuvres, Starts
from pncbf_gym.plans.plan import NEVER, Plan
from pncbf_gym.plans.rollouts import entries_of, follow_rows
from pncbf_gym.plans.terminal import CHECKS, TerminalSet, watches_state
from pncbf_gym.simulation.simulator import Simulator
from pncbf_gym.simulation.snapshot import contextmanager

# A state whose level, asinh(h / h_scale), has passed this is lost. Rollouts stop there and values are capped.
LOST_LEVEL = 1.5
LOST = math.sinh(LOST_LEVEL)
_FEWEST_STEPS = 8  # Of a usual rollout, for judging whether threads pay.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Knuth's multiplicative hash.


def control_corners(system: System, limit: int = 16) -> Array:
    """Return the corners of [-1, 1]^n_u. If there are more than `limit`, return so many, in opposite pairs."""
    if 2**system.n_u <= limit:
        return np.array(list(itertools.product((-1.0, 1.0), repeat=system.n_u)))
    half = np.random.default_rng(0).choice([-1.0, 1.0], (limit // 2, system.n_u))
    return np.concatenate([half, -half])


def sampled_pushes(system: System, disturbance: float, drift: Array | float = 0.0) -> Array:
    """Return the constant errors of the controls and of the state that robust training tries, (K, n_u + n_x)."""
    if not (disturbance or np.any(drift)):
        return np.zeros((1, system.n_u + system.n_x))
    corners = control_corners(system)
    drifts = np.zeros((len(corners), system.n_x))
    if np.any(drift):  # The joint box has too many corners, so a few random ones stand for them, in opposite pairs.
        corners = np.resize(corners, (max(8, len(corners)), system.n_u))
        half = np.random.default_rng(0).choice([-1.0, 1.0], (len(corners) // 2, system.n_x))
        drifts = np.concatenate([half, -half[::-1]]) * drift
    return np.hstack([disturbance * system.control_radius * corners, drifts])


def after_steps(system: System, steps: int, ceiling: float = LOST) -> TerminalSet:
    """Return a set that ends a rollout after exactly `steps`, unless h / h_scale passes `ceiling` first."""
    return TerminalSet(ceiling * system.h_scale, system.h_scale, steps + 1, steps)


def when_settled(system: System, ceiling: float = LOST) -> TerminalSet:
    """Return a set that ends a rollout once its peak seems past, in one to eight horizons. It certifies nothing."""
    interval = -(-system.horizon // CHECKS)
    terminal = TerminalSet(ceiling * system.h_scale, system.h_scale, interval, 8 * CHECKS * interval)
    return terminal._replace(to_steady=CHECKS, reach=2.0 * CHECKS, creep=0.0)


def levels_of(system: System, h: Array) -> Array:
    """Return asinh(h / h_scale), capped at LOST_LEVEL. NaN counts as lost."""
    with np.errstate(over="ignore"):
        return np.fmin(np.arcsinh(h / system.h_scale), LOST_LEVEL)


def seeds_for(x: Array, count: int = 1) -> Array:
    """Return `count` seeds for each state, (N × count,). They depend on the state alone, and on no generator."""
    mixed: Array = contiguous(x).view(np.uint64) @ np.arange(1, 2 * x.shape[1], 2, dtype=np.uint64)
    mixed = (mixed[:, None] + np.arange(count, dtype=np.uint64)) * _MIXER
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER >> np.uint64(32)
    return (mixed % np.uint64(SEED_BOUND)).astype(float).ravel()


def _in_rows(array: Array) -> Array:
    """Return an array with all its axes but the first flattened."""
    return contiguous(array).reshape(len(array), array.size // (len(array) or 1))


@lru_cache(maxsize=16)
def _blanks(count: int) -> tuple[Array, Array, Array]:
    """Return rows of no floats, a NEVER for each row, and rows of no integers."""
    return np.empty((count, 0)), np.full(count, NEVER), np.empty((count, 0), np.int64)


class Backup(Transient, ABC):
    """A policy that the shield can roll out. A subclass writes `formula`.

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

    @cached_property
    def positions(self) -> Array:
        """Which controls command positions, as far as the model or this policy knows, (n_u,)."""
        return self.system.model.servos()[0]

    @cached_property
    def rates(self) -> Array:
        """Which controls command speeds, likewise."""
        return self.system.model.servos()[1]

    @abstractmethod
    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        """Return the controls at the state x, `as_sent`."""

    def as_sent(self, u: Sequence[Value]) -> list[Value]:
        """Return controls as an env would receive them: in float32 or whole, and within their limits."""
        limits = zip(u, self.system.control_low.tolist(), self.system.control_high.tolist(), strict=True)
        return [clip(apply(self.system.actions.rounding, value), low, high) for value, low, high in limits]

    @cached_property
    def program(self) -> Program:
        memory_size = self.system.n_u + self.system.n_x if self.remembers else 0
        return Program(self.formula, self.system.n_x, memory_size)

    @cached_property
    def compiled(self) -> CompiledBackup:
        return CompiledBackup(self.program.address, self.parameters, self.system.control_low, self.system.control_high)

    @cached_property
    def cost(self) -> float:
        """A rough time for one step of a rollout on the model, in microseconds."""
        model = self.system.model
        return self.program.cost + model.stepper.cost + model.functions["h"].program.cost

    def first_actions(self, x: Array) -> Array:
        """Return what the policy takes for the last action at the start of an episode, (N, n_u)."""
        return np.tile(self.system.actions.neutral, (len(x), 1))

    def fresh_memory(self, x: Array) -> Array:
        """Return the policy's memory at the start of an episode."""
        return np.hstack([self.first_actions(x), x])

    def act(self, x: Array, memory: Array | None = None) -> Array:
        """Return the controls (N, n_u) for contiguous float64 states (N, n_x)."""
        if self.remembers and memory is None:
            memory = self.fresh_memory(x)
        return self.system.model.apply(self.program, x, memory if self.remembers else None, self.parameters)

    def __call__(self, x: ArrayLike) -> Array:
        """Return the controls for one state or any batch, (..., n_u)."""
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
        seeds: Array | None = None,
        patience: Array | None = None,
        course: Array | None = None,
        attack: tuple[Adversary, Array] | None = None,
        unjudged: int = 0,
        kept: int | None = None,
    ) -> Plan:
        """Follow the policy from each start until the `terminal` set ends the rollout.

        Most options are the fields of `Detours`, shaped (N, steps, ...). These are the others.

        Args:
            attack: An adversary, and the limit that it attacks in each rollout.
            unjudged: So many states, the start included, are already decided, and cannot make a rollout fail.
            kept: The plans hold their chosen steps and so many more. With None, they hold none.
        """
        system = self.system
        model = system.model
        x, memory, simulators, steps_left = starts if isinstance(starts, Starts) else Starts(starts)
        nothing, never, no_entries = _blanks(len(x))
        adversary, targets = attack or (NO_ADVERSARY, never)
        if manoeuvre is not None:
            nudges = Manoeuvres(*manoeuvre).over(int(manoeuvre[1].max(initial=0)))
        if self.remembers and memory is None:
            memory = self.fresh_memory(x)
        detours = Detours(
            _in_rows(memory) if self.remembers and memory is not None else nothing,
            nothing if first is None else _in_rows(first),
            nothing if nudges is None else _in_rows(nudges),
            nothing if holds is None else _in_rows(holds),
            nothing if pushes is None else _in_rows(pushes),
            nothing if seeds is None or not model.n_seeds else _in_rows(seeds),
            targets,
            never if patience is None else patience,
            never if steps_left is None else steps_left,
            nothing if course is None else _in_rows(course),
        )
        lead = (detours.first.shape[1] + detours.nudges.shape[1]) // system.n_u
        plan = Plan.blank(len(x), 0 if kept is None else lead + kept, system.n_x, system.n_u, system.n_h)
        if not len(x):
            return plan

        steps = min(2 * terminal.interval, terminal.most_steps)  # This is a guess, which says whether threads pay.
        if simulators is None:
            shared = (model.compiled, self.compiled, terminal, adversary, unjudged)
            model.run(follow_rows, shared, (contiguous(x), no_entries, detours, plan), self.cost * steps)
            return plan
        compiled = model.without_steps if all(simulators) else model.compiled
        shared = (compiled, self.compiled, terminal, adversary, unjudged)
        if any(simulator and simulator.in_python for simulator in simulators):
            row = 0
            while row < len(x):
                simulator = simulators[row]
                kept_time = simulator and simulator.keeps_time
                entries = entries_of(simulators[row : row + 1], compiled, terminal, system.horizon)
                with self._in_python(simulator, checks_time=watches_state(terminal)):
                    own = (part(detours, row, row + 1), part(plan, row, row + 1))
                    follow_rows(*shared, contiguous(x[row : row + 1]), entries, *own)
                # A rollout that shows the env to change with time is repeated, since it must then go further.
                if kept_time == (simulator and simulator.keeps_time):
                    row += 1
            return plan
        entries = entries_of(simulators, compiled, terminal, system.horizon)
        cost = max(simulator.cost if simulator else self.cost for simulator in simulators)
        model.run(follow_rows, shared, (contiguous(x), entries, detours, plan), cost * max(steps, lead + _FEWEST_STEPS))
        return plan

    @contextmanager
    def _in_python(self, simulator: Simulator | None, checks_time: bool) -> Iterator[None]:
        """Return the context for one rollout whose steps may run in Python. It raises what those have raised."""
        with np.errstate(all="ignore"), ExitStack() as contexts:
            if simulator and simulator.in_python:
                contexts.enter_context(simulator.start())
            if simulator and checks_time:
                contexts.enter_context(simulator.checking_time())
            yield
        if simulator:
            simulator.raise_pending()
        self.system.model.functions.raise_pending()

    def future_levels(self, x: Array, terminal: TerminalSet, pushes: Array) -> Array:
        """Return the largest level of each limit in a rollout, under the worst of the `pushes`, (N, n_h)."""
        seeds = seeds_for(x)
        each_push = (np.tile(push, (len(x), 1)) if push.any() else None for push in pushes)
        peaks = [self.roll_out(x, terminal, push, seeds=seeds).peaks for push in each_push]
        return levels_of(self.system, np.max(peaks, axis=0))


class HeldPolicy(Backup):
    """A policy for actions that may be held for up to `steps`. It takes the mean of what another would do in those.

    That other policy switches hard, and overshoots ever further if its own action is held.
    """

    def __init__(self, policy: Backup, steps: int) -> None:
        super().__init__(policy.system)
        self._policy = policy
        self._steps = steps
        self.name = policy.name
        self.remembers = policy.remembers
        self.grips = policy.grips
        self.positions = policy.positions
        self.rates = policy.rates

    def first_actions(self, x: Array) -> Array:
        return self._policy.first_actions(x)

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self._policy.parameters

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        actions = [self._policy.formula(x, memory)]
        for _ in range(self._steps - 1):
            memory = [*actions[-1], *x]
            x = self.system.model.step(x, actions[-1])
            actions.append(self._policy.formula(x, memory))
        return self.as_sent([sum(column) / self._steps for column in zip(*actions, strict=True)])
