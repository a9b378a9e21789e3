"""Short experiments with a system, on copies of its env if it has one."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup, Starts, after_steps
from pncbf_gym.barriers.plan import Plan
from pncbf_gym.barriers.terminal import TerminalSet
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.models.system import System

_RUNS, _RUN_STEPS = 14, 16  # Of random actions, which show how the system moves.
_BLOWN_UP = 1e9  # In h_scale.


class Course(NamedTuple):
    """The states (N, 1 + steps, n_x) and h (N, 1 + steps, n_h) of some runs, and how many `steps` each took, (N,).

    A run that has ended stays as it is, and is NaN if it has blown up.
    """

    x: Array
    h: Array
    steps: Array


class Trials:
    """Attributes:
    is_costly: Whether steps take too long to wait for rest at each decision, or to try many states here.
    """

    def __init__(self, system: System) -> None:
        self.system, self.rng = system, np.random.default_rng(0)
        self._start = system.model.at_start()
        self.is_costly = self._start is not None or system.model.checks.prunes
        self.idle = LinearLaw.of(system, "holding still", system.actions.neutral)

    def starts(self, count: int) -> Starts:
        """Return where so many runs begin: at resets, or at the start of the env that the system was made from."""
        if self._start is None:
            return Starts(self.system.sample_start(self.rng, count))
        x, simulator = self._start
        return Starts(np.tile(x, (count, 1)), None, np.full(count, simulator))

    def plans(self, backup: Backup, terminal: TerminalSet, count: int) -> Plan:
        return backup.roll_out(self.starts(count if self._start is None else 1), terminal)

    def run(self, backup: Backup, first: Array, until: int | TerminalSet) -> Course:
        """The actions `first` (N, k, n_u), and then the backup policy for some steps or into a set, whatever h is."""
        starts = self.starts(len(first))
        x = starts.x
        system = self.system
        terminal = until if isinstance(until, TerminalSet) else after_steps(system, until)
        terminal = terminal._replace(ceiling=_BLOWN_UP * system.h_scale)
        h = np.empty((len(x), 1 + first.shape[1] + terminal.most_steps, system.n_h))
        plans = backup.roll_out(starts, terminal, first=first, course=h, kept=terminal.most_steps)
        places = np.arange(len(x))[:, None], np.minimum(np.arange(h.shape[1]), plans.steps[:, None])
        lost = ~(np.abs(h[places] / system.h_scale) < _BLOWN_UP).all(axis=2, keepdims=True)
        return Course(np.where(lost, np.nan, plans.states[places]), np.where(lost, np.nan, h[places]), plans.steps)

    def run_ups(self, count: int, steps: int) -> Array:
        """Actions (count, steps, n_u) at the limits, each held from some step on. The first is held throughout."""
        actions, signs = self.system.actions, self.rng.choice([-1.0, 1.0], (-(-count // 2), 1, self.system.n_u))
        corners = np.where(np.concatenate([signs, -signs])[:count] > 0, actions.high, actions.low)
        begun = np.arange(steps)[:, None] >= np.linspace(0, steps - 1, count).round()[:, None, None]
        return np.where(begun, corners, actions.neutral)

    @cached_property
    def random_runs(self) -> tuple[Array, Array]:
        """Their states (N, 1 + steps, n_x), and their actions (N, steps, n_u)."""
        count, actions = _RUNS * (1 if self.is_costly else 8), self.system.actions
        holds = self.rng.integers(1, 5, count)
        drawn = np.array([[actions.draw(self.rng) for _ in range(_RUN_STEPS)] for _ in range(count)], np.float32)
        u = np.array([row[np.arange(_RUN_STEPS) // hold] for row, hold in zip(drawn, holds, strict=True)], float)
        return self.run(self.idle, u, 0).x, u

    @cached_property
    def spread(self) -> Array:
        """How much each state changes in a random step, (n_x,). It is 0 for a report, a clock or what is still."""
        changes = np.diff(self.random_runs[0], axis=1).reshape(-1, self.system.n_x)
        changes = changes[np.isfinite(changes).all(axis=1)]
        if not len(changes):
            return np.zeros(self.system.n_x)
        spread = changes.std(axis=0) * np.isfinite(self.system.error_scale)
        return np.asarray(
            spread * (spread > 1e-4 * self.system.state_scale) * (spread > 0.1 * np.abs(changes.mean(axis=0)))
        )

    @cached_property
    def speeds(self) -> Array:
        """The change in each state in a step that counts as a speed of 1. What is still may yet be picked up."""
        changes, spread = np.abs(np.diff(self.random_runs[0], axis=1)), self.spread
        is_clock = (spread == 0) & (np.nan_to_num(changes).mean(axis=(0, 1)) > 1e-3 * self.system.state_scale)
        kinds = np.array([name[:4] if name[:4] in ("qpos", "qvel") else "" for name in self.system.state_names])
        typical = {kind: np.median(spread[(kinds == kind) & (spread > 0)].tolist() or 1.0) for kind in set(kinds)}
        speeds = np.where((kinds == "") & (spread > 0), spread, np.maximum(spread, [typical[kind] for kind in kinds]))
        return np.where(is_clock | np.isinf(self.system.error_scale), np.inf, speeds)

    def speed(self, course: Course) -> Array:
        """After each step, (N, steps)."""
        return np.asarray(np.nan_to_num(np.abs(np.diff(course.x, axis=1)) / self.speeds, nan=_BLOWN_UP).max(axis=2))
