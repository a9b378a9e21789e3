"""Short experiments with a system, on its simulator if it has one. They choose a backup policy, and certify nothing."""

from functools import cached_property

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, after_steps
from pncbf_gym.plans.detours import Starts
from pncbf_gym.plans.plan import IN_TERMINAL_SET, Plan
from pncbf_gym.plans.terminal import by_rollout

_RUNS = 14  # Of random actions, which show how the system moves.
_RUN_STEPS = 16
_PUSH_STEPS = 6  # A control is held at a limit for so many steps, to show its effect.
_ROUNDING = 1e-7  # A smaller effect, in units of a state or of h_scale, is none.
_BLOWN_UP = 1e9  # In h_scale.
_STARTS = 32  # The resets that a backup policy may prove itself on, where steps are cheap.


class Trials:
    """Runs a system from its starts.

    Attributes:
        is_costly: Whether steps take too long to try many states.
        is_light: Whether a few long rollouts can be afforded all the same.
        actuation: How the actions drive a MuJoCo model, if that is known.
        idle: The policy that always sends the neutral action.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.rng = np.random.default_rng(0)
        self._start = system.model.at_start()
        self.is_costly = self._start is not None or system.model.checks.prunes
        self.is_light = self._start is None or self._start[1].is_light
        self.idle = LinearLaw.of(system, "holding still", system.actions.neutral)
        self.actuation = system.model.actuation()
        # If the neutral action stops the system, a control that drives no known actuator is taken for a speed.
        self.idle.rates = np.ones(system.n_u, bool)
        if self.actuation is not None:
            self.idle.rates = self.actuation.speed_servos | ~self.actuation.matrix.any(axis=0)

    def starts(self, count: int) -> Starts:
        """Return where so many runs begin: at resets, or at the start of the env that the system was made from."""
        if self._start is None:
            return Starts(self.system.sample_start(self.rng, count))
        x, simulator = self._start
        return Starts(np.tile(x, (count, 1)), None, np.full(count, simulator))

    def plans(self, backup: Backup, starts: Starts, first: Array | None = None) -> Plan:
        """Roll out as the shield would, in an episode of the system's length, if the env is certain to end then."""
        starts = starts._replace(steps_left=np.full(len(starts.x), self.system.model.episode_limit))
        return backup.roll_out(starts, by_rollout(self.system, backup.remembers), first=first)

    def holds_a_start(self, backup: Backup) -> bool:
        """Return whether a policy keeps the limits from at least one start, and its rollout ends."""
        count = _STARTS if self._start is None else 1
        plans = self.plans(backup, self.starts(min(count, 4) if self.is_costly else count))
        return bool((plans.ending >= IN_TERMINAL_SET).any())

    def run(self, backup: Backup, first: Array, steps: int) -> tuple[Array, Array]:
        """Take the actions `first` (N, k, n_u), and then some `steps` of a policy, whatever h is.

        Returns the states (N, 1 + k + steps, n_x) and h (N, 1 + k + steps, n_h). They are NaN once a run has blown up.
        """
        system = self.system
        h = np.full((len(first), 1 + first.shape[1] + steps, system.n_h), np.nan)
        terminal = after_steps(system, steps, _BLOWN_UP)
        plans = backup.roll_out(self.starts(len(first)), terminal, first=first, course=h, kept=steps)
        is_lost = ~(np.abs(h / system.h_scale) < _BLOWN_UP).all(axis=2, keepdims=True)
        return np.where(is_lost, np.nan, plans.states), np.where(is_lost, np.nan, h)

    def run_ups(self, about: Array, shares: Array, steps: int) -> Array:
        """Return a run-up (steps, n_u) for each of the `shares` of the way from the action `about` to some corner."""
        actions = self.system.actions
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (-(-len(shares) // 2), self.system.n_u))
        opposed = np.stack([signs, -signs], axis=1).reshape(-1, self.system.n_u)[: len(shares)]
        u = about + np.asarray(shares)[:, None] * (np.where(opposed > 0, actions.high, actions.low) - about)
        actions.admit(u)
        return u[:, None].repeat(steps, axis=1)

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        """How each control changes the state (n_u, n_x) between its two limits, and whether it changes each h."""
        actions = self.system.actions
        own = np.eye(self.system.n_u, dtype=bool)[:, None]
        sides = [np.where(own, side, actions.neutral) for side in (actions.high, actions.low)]
        pushed = np.concatenate([*sides, actions.neutral[None, None]])
        x, h = self.run(self.idle, pushed.repeat(_PUSH_STEPS, axis=1), 0)
        up, down = np.split(x[:-1, -1], 2)
        # Each side is compared with the neutral action, since h may be the same on both.
        is_same = (np.abs(h[:-1] - h[-1]) <= _ROUNDING * self.system.h_scale).all(axis=1)
        return np.nan_to_num(up - down), ~np.logical_and(*np.split(is_same, 2))

    @cached_property
    def robots(self) -> Array:
        """For each limit, the controls that change it, and all others that move the same robots, (n_h, n_u)."""
        changes, affects = self.effects
        moves = np.abs(changes) > _ROUNDING * self.system.stillness.units
        return np.asarray(affects.T | (affects.T @ moves @ moves.T))

    @cached_property
    def random_runs(self) -> tuple[Array, Array]:
        """Runs of random actions: their states (N, 1 + steps, n_x), and their actions (N, steps, n_u)."""
        count = _RUNS if self.is_costly else 8 * _RUNS
        holds = self.rng.integers(1, 5, count)
        draw = self.system.actions.draw
        drawn = np.array([[draw(self.rng) for _ in range(_RUN_STEPS)] for _ in range(count)], np.float32)
        u = np.array([row[np.arange(_RUN_STEPS) // hold] for row, hold in zip(drawn, holds, strict=True)], float)
        return self.run(self.idle, u, 0)[0], u

    @cached_property
    def spread(self) -> Array:
        """How much each state changes in a random step, (n_x,). It is 0 for a report, a clock or what is still."""
        changes = np.diff(self.random_runs[0], axis=1).reshape(-1, self.system.n_x)
        changes = changes[np.isfinite(changes).all(axis=1)]
        if not len(changes):
            return np.zeros(self.system.n_x)
        spread = changes.std(axis=0)
        moves = (spread > 1e-4 * self.system.error_scale) & (spread > 0.1 * np.abs(changes.mean(axis=0)))
        return np.where(moves, spread, 0.0)
