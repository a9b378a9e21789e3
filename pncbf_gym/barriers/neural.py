"""The policy neural control barrier function."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.depth import audited
from pncbf_gym.barriers.file import Record, migrated_for, write_record
from pncbf_gym.barriers.network import feature_bounds
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.elementary import asinh, softplus
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Program
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.system import System
from pncbf_gym.plans.terminal import SETTLING_ROOM, TerminalSet, by_rollout, by_trend

_FEWEST_INTERVALS = 3  # The steps for which V must be deep span at least this many intervals between checks.


class NeuralBarrier(Barrier):
    """V_i(x) = asinh(h_i(x) / h_scale_i) + softplus(network_i(features(x))), one for each limit.

    V_i estimates the largest level that limit i will reach under the backup policy, and is never below its
    level now. Get one from `train` or `load_barrier`.

    Attributes:
        system: The system. After training on an env, its `step` includes the learned residual.
        report: The seed, settings and metrics of the training run.
    """

    backup: BackupPolicy

    def __init__(self, record: Record, system: System | None) -> None:
        if system is not None:
            record = migrated_for(record, system.actions)
        self.record = record
        self.alpha = record.alpha
        self.margin = record.margin
        self.disturbance = record.disturbance
        if record.deep_steps:  # Its plans end as they do with no training.
            self.tightening = SETTLING_ROOM
            self.ends_with_episode = True
        self.report = record.report
        self._h_scale = np.array(record.h_scale)
        self.residual = record.residual
        if system is not None:
            if record.residual is not None and system is system.uncorrected:
                system = record.residual.applied_to(system)
            self.system = system
            self.backup = BackupPolicy(system, record.backup)

    def __getattr__(self, name: str) -> Any:
        if name in ("system", "program") and "record" in vars(self):
            raise BarrierError(
                f"This barrier's system, {self.record.identity.name}, is not registered in this process. "
                "Pass it: load_barrier(path, system)."
            )
        raise AttributeError(name)

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self.record.value.parameters

    @cached_property
    def recorded_terminal_set(self) -> TerminalSet:
        # This has the depth that training found. `terminal_set` checks that depth again.
        record = self.record
        checks = self.system.model.checks
        deep_steps = record.deep_steps or checks.deep_steps
        if record.deep_steps:
            terminal = by_rollout(self.system, False, math.ceil(deep_steps / _FEWEST_INTERVALS))
        else:
            terminal = by_trend(self.system, record.horizon, self._h_scale, record.interval)
        if record.identity.is_outdated(self.system):  # V then neither ends a rollout nor gives one up.
            return terminal
        trained = record.value.bounds
        tried = feature_bounds(self.system, lenient=False)
        return terminal._replace(
            values=self.program.address,
            parameters=self.parameters,
            depth=max(float(record.depth), checks.depth),
            deep_checks=max(terminal.deep_checks, 1 + math.ceil(deep_steps / terminal.interval)),
            fence=np.array([np.maximum(trained[0], tried[0]), np.minimum(trained[1], tried[1])]),
        )

    @cached_property
    def terminal_set(self) -> TerminalSet:
        return audited(self.backup, self.recorded_terminal_set, self.record.horizon)

    def bound_to(self, system: System) -> "NeuralBarrier":
        if "system" in vars(self) and self.system.uncorrected is system.uncorrected:
            return self
        return NeuralBarrier(self._current_record(), self.record.identity.require_match(system.uncorrected))

    def _formula(self, x: Sequence[Value]) -> list[Value]:
        """Return each V_i, and then how many features are outside the range of the training data."""
        outputs, unfamiliar = self.record.value.formula(self.system.model, x)
        terms = zip(self.system.model.h(x), self.record.h_scale, outputs, strict=True)
        return [*(asinh(h / scale) + softplus(y) for h, scale, y in terms), unfamiliar]

    @cached_property
    def program(self) -> Program:  # type: ignore[override]
        return self.record.value.program(self.system.model, ("value", *self.record.h_scale), self._formula)

    @cached_property
    def adversary(self) -> Program:  # type: ignore[override]
        """The program for the slopes by x and u of a weighted sum of the next V_i. It takes x and (u, weights)."""
        model = self.system.model
        n_u = self.system.n_u

        def formula(x: list[Value], row: list[Value]) -> list[Value]:
            return pull_back(self._formula(model.step(x, row[:n_u]))[:-1], row[n_u:], [*x, *row[:n_u]])

        return model.program(
            ("adversary", self.record.value.shape, *self.record.h_scale), formula, n_u + self.system.n_h
        )

    def evaluate(self, x: Array) -> Array:
        return np.ascontiguousarray(
            self.system.model.apply(self.program, x, None, self.record.value.parameters)[:, :-1]
        )

    def differentiate(self, x: Array, directions: Array) -> tuple[Array, Array]:
        key = ("value", *self.record.h_scale)
        slopes = self.record.value.derivatives(self.system.model, key, lambda x: self._formula(x)[:-1], x, directions)
        return self.evaluate(x), slopes

    def tuning(self, shield: bool) -> tuple[float, float]:
        if not shield and "system" in vars(self) and self.record.identity.is_outdated(self.system):
            raise BarrierError(
                "This barrier's limits were measured otherwise when it was trained, so its V cannot act alone",
                f"Leave the shield on, or train it again:{how_to_train(self.system)}",
            )
        return (self.record.shielded_alpha, self.record.shielded_margin) if shield else (self.alpha, self.margin)

    def constraint_levels(self, x: Array) -> Array:
        return np.arcsinh(self.system.h(x) / self._h_scale)

    def _current_record(self) -> Record:
        return replace(self.record, alpha=self.alpha, margin=self.margin, disturbance=self.disturbance)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file. A file that is already there is replaced whole or not at all."""
        write_record(self._current_record(), path)

    def __repr__(self) -> str:
        return f"NeuralBarrier({self.record.identity.name}, alpha={self.alpha:.3g}, margin={self.margin:.3g})"


def revised(barrier: NeuralBarrier, **changes: Any) -> NeuralBarrier:
    """Return a barrier for the same system, with these changes to its record."""
    return NeuralBarrier(replace(barrier.record, **changes), barrier.system)
