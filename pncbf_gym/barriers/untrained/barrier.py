"""The paper's V with no network: the worst h in a rollout of a backup policy, worked out whenever it is needed."""

import os
from functools import cached_property

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.untrained.policies import BorrowedBackup, UsersBackup
from pncbf_gym.barriers.untrained.simple import Candidates
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import BarrierError, InputError
from pncbf_gym.files import PathLike
from pncbf_gym.models.reframing import in_frame
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, levels_of, when_settled
from pncbf_gym.plans.plan import Plan
from pncbf_gym.plans.terminal import SETTLING_ROOM, TerminalSet, by_rollout

_MOSTLY_STOPPED = 1 / 16  # The share of its speed at which the peak of a rollout is taken to be past.


class RolloutBarrier(Barrier):
    """V_i(x) is the highest level that limit i reaches under the `backup` policy. A filter makes one from h alone.

    Attributes:
        robots: For each limit, the controls of the robots that it concerns, (n_h, n_u).
        stopping_steps: The steps in which that policy does away with most of the motion.
    """

    backup: Backup
    differentiable = False
    margin = 0.05
    shield_first = True
    tightening = SETTLING_ROOM
    ends_with_episode = True

    def __init__(self, backup: Backup, candidates: Candidates) -> None:
        super().__init__(backup.system)
        self.backup = backup
        self.alpha = 20 / backup.system.dt
        self.robots = candidates.trials.robots
        speeds = candidates.speeds(backup)
        self.stopping_steps = 2 + int((speeds > _MOSTLY_STOPPED * speeds[:, :1]).sum(axis=1).max())

    @cached_property
    def trials(self) -> Trials:
        """What makes short experiments with the system."""
        return Trials(self.system)

    @cached_property
    def terminal_set(self) -> TerminalSet:
        return by_rollout(self.system, self.backup.remembers)

    def evaluate(self, x: Array) -> Array:
        return levels_of(self.system, self.backup.roll_out(x, when_settled(self.system)).peaks)

    def along(self, plans: Plan | None, x: Array) -> Array:
        return self.evaluate(x) if plans is None else levels_of(self.system, plans.peaks)

    def constraint_levels(self, x: Array) -> Array:
        return self.system.levels(x)

    def __repr__(self) -> str:
        return f"RolloutBarrier({self.system.name}, {self.backup.name})"


def simple_barrier(system: System) -> RolloutBarrier:
    """Return the barrier of the best simple backup policy that holds the system."""
    candidates = Candidates(Trials(system), with_memory=True)
    backup = candidates.best()
    if backup is not None:
        return RolloutBarrier(backup, candidates)
    names = ", ".join(dict.fromkeys(each.name.partition(",")[0].partition(" [")[0] for each in candidates.tried))
    raise BarrierError(
        f"No simple backup policy holds {system.name} within its limits. These were tried: {names}",
        'Pass a controller of yours as backup=brake, or borrow that of a barrier, as in backup="Hopper-v5". Or train a '
        f"barrier, and pass that:{how_to_train(system)}",
    )


def borrowed(source: Barrier | PathLike, system: System) -> Backup:
    """Return the backup policy of a barrier, its file or its name, for a `system` of the same state and actions."""
    lender = source if isinstance(source, Barrier) else load_barrier(source)
    if isinstance(lender, NeuralBarrier) and "system" not in vars(lender):  # Its features must be built again.
        n_features = lender.record.backup.sizes[0]
        own = in_frame(system, lender.record.identity.frame, for_features=True)
        if own.n_features != n_features:
            raise BarrierError(
                f"The backup policy of {source} sees {n_features} features, and {system.name} has {own.n_features}",
                "Load the barrier with its own system, as load_barrier(path, system), and pass that.",
            )
        lender = NeuralBarrier(lender.record, own)
    size = system.model.own_size
    other = lender.system
    if lender.backup is None or (other.model.own_size, other.n_u) != (size, system.n_u):
        found = "no backup policy"
        if lender.backup is not None:
            found = f"{other.model.own_size} states and {other.n_u} controls"
        raise BarrierError(f"The barrier of {other.name} has {found}", f"{system.name} needs {size} and {system.n_u}.")
    return BorrowedBackup(system, lender.backup, size)


def barrier_with(backup: object, system: System) -> RolloutBarrier:
    """Return the barrier of the policy that a user gave as `backup=`."""
    if isinstance(backup, Barrier | str | os.PathLike):
        policy = borrowed(backup, system)
    elif callable(backup):
        policy = UsersBackup(system, backup, system.model.own_size)
    else:
        raise InputError(f"backup is {backup!r}", "Pass a function of the state, or a barrier, its file or its name.")
    trials = Trials(system)
    if not trials.holds_a_start(policy):
        raise BarrierError(
            f"{system.name} cannot be held by {policy.name}: from a reset, it breaks a limit or never rests",
            f"Pass another backup, or train a barrier, with any borrowed one as initial=:{how_to_train(system)}",
        )
    return RolloutBarrier(policy, Candidates(trials, with_memory=False))
