"""The paper's V with no network: the worst h in a rollout of a backup policy, worked out whenever it is needed."""

import os
from functools import cached_property
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup, levels_of, when_settled
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.plan import AT_REST, Plan
from pncbf_gym.barriers.terminal import TerminalSet
from pncbf_gym.barriers.untrained.policies import BorrowedBackup, UsersBackup
from pncbf_gym.barriers.untrained.simple import ranked
from pncbf_gym.barriers.untrained.stopping import Stopping, stopping_of
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import BarrierError, InputError
from pncbf_gym.models.system import System

_STARTS, _FINALISTS = 32, 3
_STOPS = 0.8  # The least share of run-ups that a simple backup must stop, or it would leave an agent no freedom.
_TIGHTENING = 0.01  # In h_scale. MuJoCo's positions after a step are those of a moment before its end.


class RolloutBarrier(Barrier):
    """V_i(x) is the highest level that limit i reaches under the `backup` policy. A filter makes one from h alone."""

    backup: Backup
    differentiable = False
    margin = 0.05
    shield_first = True
    tightening = _TIGHTENING

    def __init__(self, backup: Backup, stopping: Stopping) -> None:
        super().__init__(backup.system)
        self.backup, self.stopping, self.alpha = backup, stopping, 20 / backup.system.dt

    @cached_property
    def terminal_set(self) -> TerminalSet:
        return self.stopping.terminal_set

    def evaluate(self, x: Array) -> Array:
        return levels_of(self.system, self.backup.roll_out(x, when_settled(self.system)).peaks)

    def along(self, plans: Plan | None, x: Array) -> Array:
        return self.evaluate(x) if plans is None else levels_of(self.system, plans.peaks)

    def constraint_levels(self, x: Array) -> Array:
        return self.system.levels(x)

    def __repr__(self) -> str:
        return f"RolloutBarrier({self.system.name}, {self.backup.name})"


def _holds_a_start(trials: Trials, backup: Backup, stopping: Stopping) -> bool:
    """It must be seen to come to rest."""
    return bool(
        (trials.plans(backup, stopping.terminal_set, 4 if trials.is_costly else _STARTS).ending >= AT_REST).any()
    )


def simple_barrier(system: System, with_memory: bool = True) -> RolloutBarrier:
    """That of the best simple backup policy that holds the system."""
    trials = Trials(system)
    tried = ranked(trials, with_memory)
    for backup in tried[:_FINALISTS]:
        stopping = stopping_of(trials, backup)
        if (stopping.stopped >= _STOPS or not trials.is_costly) and _holds_a_start(trials, backup, stopping):
            return RolloutBarrier(backup, stopping)
    names = ", ".join(dict.fromkeys(backup.name.partition(",")[0].partition(" [")[0] for backup in tried))
    raise BarrierError(
        f"No simple backup policy holds {system.name} within its limits. These were tried: {names}",
        'Pass a controller of yours as backup=brake, or borrow that of a barrier, as in backup="Hopper-v5". Or train a '
        f"barrier, and pass that:{how_to_train(system)}",
    )


def borrowed(source: Any, system: System) -> Backup:
    """The backup policy of a barrier, its file or its name, for a `system` with the same state and actions."""
    lender = source if isinstance(source, Barrier) else load_barrier(source)
    if isinstance(lender, NeuralBarrier) and "system" not in vars(lender):  # Its features must be built again.
        frame, n_features = lender.record.identity.frame, lender.record.backup.sizes[0]
        own = (
            System(**arguments) if frame and (arguments := system.model.in_frame(frame, for_features=True)) else system
        )
        if own.n_features != n_features:
            raise BarrierError(
                f"The backup policy of {source} sees {n_features} features, and {system.name} has {own.n_features}",
                "Load the barrier with its own system, as load_barrier(path, system), and pass that.",
            )
        lender = NeuralBarrier(lender.record, own)
    size, other = system.model.own_size, lender.system
    if lender.backup is None or (other.model.own_size, other.n_u) != (size, system.n_u):
        found = (
            "no backup policy" if lender.backup is None else f"{other.model.own_size} states and {other.n_u} controls"
        )
        raise BarrierError(f"The barrier of {other.name} has {found}", f"{system.name} needs {size} and {system.n_u}.")
    return BorrowedBackup(system, lender.backup, size)


def barrier_with(backup: Any, system: System) -> RolloutBarrier:
    """For what a user gave as `backup=`."""
    if isinstance(backup, Barrier | str | os.PathLike):
        policy = borrowed(backup, system)
    elif callable(backup):
        policy = UsersBackup(system, backup, system.model.own_size)
    else:
        raise InputError(f"backup is {backup!r}", "Pass a function of the state, or a barrier, its file or its name.")
    stopping = stopping_of(trials := Trials(system), policy)
    if not _holds_a_start(trials, policy, stopping):
        raise BarrierError(
            f"{system.name} cannot be held by {policy.name}: from a reset, it breaks a limit or never rests",
            f"Pass another backup, or train a barrier, with any borrowed one as initial=:{how_to_train(system)}",
        )
    return RolloutBarrier(policy, stopping)
