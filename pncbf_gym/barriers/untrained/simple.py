"""A few simple backup policies for any system, and the choice among them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.fitted import balancing_laws, stopping_laws
from pncbf_gym.barriers.untrained.grips import grips
from pncbf_gym.barriers.untrained.policies import Holding, LinearLaw, UsersBackup
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, control_corners
from pncbf_gym.plans.detours import Starts
from pncbf_gym.plans.plan import IN_TERMINAL_SET

_SAMPLES = 256
_RUN_UP_STEPS = 6
_STOPPING_STEPS = 24
_RUN_UPS = np.array([1.0, 1.0, 0.2, 0.2])  # Each is this share of the way to a corner of the control box.
_NUDGES = np.repeat([0.01, 0.03, 0.1], 2)  # The same, for run-ups of two steps, which should all be caught.
_CAUGHT = 0.5  # No other policy is tried once one has caught this share of those.
_FINALISTS = 4
_NEARLY_MOST = 0.93  # A policy that holds this share of the samples that the best one holds is as good.
_STILL = 1e-8  # No speed counts as lower than this.
# A law is preferred to a simpler one only if it leaves this share of the speed. Far from the start, where it was not
# fitted, it may do harm.
_CLEARLY_BETTER = 0.3
_BRAKE_GAINS = (1.0, 0.5, 0.2)


def _constant(system: System, u: Array) -> LinearLaw:
    return LinearLaw.of(system, f"the constant action {np.round(u, 3).tolist()}", u)


def constants(system: System) -> Iterator[LinearLaw]:
    """Yield constant actions, which suit a system that cannot stop."""
    corners = system.actions.unscaled(control_corners(system, 8))
    for u in corners if system.choices is None or len(system.choices) > len(corners) + 1 else system.choices:
        yield _constant(system, u)


def _built(make: Callable[[], Iterable[Backup]]) -> list[Backup]:
    """Return some policies, or none if their fit fails."""
    try:
        with np.errstate(all="ignore"):
            return list(make())
    except np.linalg.LinAlgError:
        return []


def _regulators(system: System) -> Iterable[Backup]:
    from pncbf_gym.barriers.untrained.regulators import regulators  # It imports SciPy.

    return regulators(system)


class Candidates:
    """The simple backup policies of one system.

    Attributes:
        holding_action: The action that comes nearest to keeping the system where it starts.
        tried: The policies that `best` has tried.
    """

    def __init__(self, trials: Trials, with_memory: bool) -> None:
        self.trials = trials
        self._system = system = trials.system
        self._with_memory = with_memory
        self._actuation = trials.actuation
        self._servos = np.zeros(system.n_u, bool)
        self._grips = grips(trials) & with_memory
        offset = system.actions.neutral
        on_x = np.zeros((system.n_u, system.n_x))
        if self._actuation is not None:
            self._servos = self._actuation.servos
            pose_offset, on_x = self._actuation.commands_for_pose(system.n_x)
            offset = np.where(self._servos, pose_offset, offset)
        self.tried: list[Backup] = []
        self._first_command = LinearLaw.of(system, "holding its pose", offset, on_x)
        self.holding_action = self._holding_action()
        self._is_floating = self._actuation is not None and self._actuation.is_floating

    def _holding_action(self) -> Array:
        """Start from each servo's own position, and take Gauss-Newton steps on the other controls."""
        system = self._system
        u = self._first_command.in_numpy(self.trials.starts(1).x)[0]
        free = np.flatnonzero(~(self._servos | self._grips))
        if system.choices is not None or not self.trials.is_costly or not len(free):
            return u
        for _ in range(2):
            nudges = np.where(u > system.control_centre, -0.05, 0.05) * system.control_radius
            tried = np.vstack([u, u + np.diag(nudges)[free]])
            x = self.trials.run(self.trials.idle, tried[:, None].repeat(2, axis=1), 0)[0]
            moves = np.nan_to_num((x[:, -1] - x[:, 0]) / system.stillness.units)
            steps = np.linalg.lstsq((moves[1:] - moves[0]).T, -moves[0], rcond=1e-3)[0]
            u[free] += steps * nudges[free]
            u = system.clip(u)
        return u

    def _holding(self, policy: Backup, servos: Array) -> Backup:
        held = (servos | self._grips) & self._with_memory
        return Holding(policy, held, self._grips, self._first_command) if held.any() else policy

    def _stoppers(self) -> list[list[Backup]]:
        """Return policies that stop the system wherever it is, in groups from the simplest on."""
        system = self._system
        trials = self.trials
        servos = self._servos & (not self._is_floating)
        if self._with_memory and (servos | self._grips).all():
            return [[self._holding(trials.idle, servos)]]
        simplest: list[Backup] = [trials.idle]
        if self._actuation is not None and self._actuation.strengths.any():
            from pncbf_gym.barriers.untrained.brake import Brake  # It imports MuJoCo.

            simplest += [Brake(system, self._actuation, gain) for gain in _BRAKE_GAINS]
        groups = [simplest, [] if self._servos.all() else _built(partial(stopping_laws, trials))]
        groups = [[self._holding(policy, servos) for policy in group] for group in groups]
        if self._actuation is None and self._with_memory and system.choices is None:  # Its controls may be positions.
            first = LinearLaw.of(system, "", self.holding_action)
            groups[0].append(Holding(trials.idle, np.ones(system.n_u, bool), self._grips, first))
        return groups

    def _others(self) -> list[Backup]:
        """Return policies that lead back to the start, or suit what cannot stop."""
        system = self._system
        laws = _built(partial(balancing_laws, self.trials))
        if (np.abs(self.holding_action - system.actions.neutral) > 1e-6 * system.control_radius).any():
            laws.append(LinearLaw.of(system, "the action that holds its start", self.holding_action))
        if "policy" in system.model.functions:
            laws.append(UsersBackup(system, system.model.functions.plain("policy"), system.n_x, "the system's policy"))
        if not self.trials.is_costly or system.choices is not None:
            laws += constants(system)
        if not self.trials.is_costly and system.choices is None:
            laws += _built(partial(_regulators, system))
        return [self._holding(law, np.zeros(system.n_u, bool)) for law in laws]

    def speeds(self, backup: Backup) -> Array:
        """Return the system's speed in each step after a policy has taken over from some run-ups, (runs, steps)."""
        system = self._system
        shares = _RUN_UPS if self.trials.is_light else _RUN_UPS[:2]
        run_ups = self.trials.run_ups(self.holding_action, shares, _RUN_UP_STEPS)
        x = self.trials.run(backup, run_ups, _STOPPING_STEPS)[0][:, _RUN_UP_STEPS:]
        speeds = np.abs(np.diff(x, axis=1)) / system.stillness.units
        return np.asarray(np.nan_to_num(speeds, nan=1 / _STILL).max(axis=2))

    def _by_speed(self, groups: list[list[Backup]]) -> list[Backup]:
        """Return the policies that may be used, in the order of how soon they stop the system."""
        policies = []
        scores = []
        for rank, group in enumerate(groups):
            for policy in group:
                if self._with_memory or not policy.remembers:
                    policies.append(policy)
                    scores.append(np.log(self.speeds(policy) + _STILL).mean() - min(rank, 1) * np.log(_CLEARLY_BETTER))
        return [policies[index] for index in np.argsort(scores, kind="stable")]

    def _caught(self, backup: Backup) -> float:
        """Return the share of short run-ups after which a policy's plan is certified, of those that stay safe."""
        if self._system.choices is None:
            run_ups = self.trials.run_ups(self.holding_action, _NUDGES, 2)
        else:  # The least that a discrete agent can do is one whole action.
            run_ups = self.trials.run_ups(self.holding_action, np.ones(len(_NUDGES)), 1)
        plans = self.trials.plans(backup, self.trials.starts(len(run_ups)), run_ups)
        return float((plans.ending >= IN_TERMINAL_SET).sum() / max((plans.violation > run_ups.shape[1]).sum(), 1))

    def _best_on_samples(self) -> Backup | None:
        """Of the policies that hold nearly the most sampled states, return the one that stops soonest.

        One that leads back to the start may hold a few more. But its way back can cross an obstacle, and at a limit it
        pulls away, so that corrections swing to and fro.
        """
        system = self._system
        trials = self.trials
        self.tried = self._by_speed([*self._stoppers(), self._others()])
        x = np.vstack([system.sample(trials.rng, _SAMPLES), system.sample_start(trials.rng, _SAMPLES // 4)])
        held = np.array([(trials.plans(policy, Starts(x)).ending >= IN_TERMINAL_SET).sum() for policy in self.tried])
        scores = np.minimum(held, _NEARLY_MOST * held.max())
        ranked = (self.tried[index] for index in np.argsort(-scores, kind="stable")[:_FINALISTS])
        return next(filter(trials.holds_a_start, ranked), None)

    def _in_turn(self) -> Iterator[list[Backup]]:
        """Yield ever less likely policies. Each list is built only if none before it has done well."""
        system = self._system
        yield self._by_speed(self._stoppers())[:_FINALISTS]
        yield [self._holding(self.trials.idle, np.zeros(system.n_u, bool)), *self._others()]
        if self.trials.is_light and system.choices is None and not self._is_floating:
            yield _built(partial(_regulators, system))
        if system.choices is None:  # A control may have to stay at a limit, as a gripper's does while it holds a load.
            own = np.eye(system.n_u, dtype=bool)
            sides = (system.control_low, system.control_high)
            actions = np.vstack([np.where(own, side, self.holding_action) for side in sides])
            yield [_constant(system, u) for u in actions]

    def best(self) -> Backup | None:
        """Return the best policy that holds a start, or None."""
        if not self.trials.is_costly:
            return self._best_on_samples()
        best = None
        most = -1.0
        for policies in self._in_turn():
            for policy in policies:
                self.tried.append(policy)
                if not self.trials.holds_a_start(policy):
                    continue
                caught = self._caught(policy) if self.trials.is_light else 1.0
                if caught >= _CAUGHT:
                    return policy
                if caught > most:
                    best = policy
                    most = caught
        return best
