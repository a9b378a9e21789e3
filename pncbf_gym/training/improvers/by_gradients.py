"""For a smooth model: the paper's policy iteration, and then gradient descent on the backup policy's rollouts."""

from functools import partial

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.first_policy import first_policy
from pncbf_gym.training.improvers.iteration import distil, filtered
from pncbf_gym.training.improvers.planner import plan_peaks
from pncbf_gym.training.improvers.polish import polish
from pncbf_gym.training.labels import Labels, from_episodes, from_rollouts, future
from pncbf_gym.training.rounds import Improver, Round
from pncbf_gym.training.settings import Settings

_POLISH_RATE = 0.025  # This is the learning rate of the first polishing round.
_RATE_DECAY = 0.6  # Each of the next three rounds multiplies it by this.
# A round that saves a smaller share of the states than this is the last of its kind.
_ITERATION_GAIN = 0.01
_POLISH_GAIN = 0.002
_ATTACK_MARGIN = 0.035
_Round = partial(Round, passes=1, caution=3.0, attack_margin=None)


def _episodes(policy: Policy | None, context: Context, barrier: NeuralBarrier) -> Labels:
    """Label episodes of `policy`, or else of the backup policy."""
    starts = context.system.sample(context.rng, context.settings.episodes)
    return from_episodes(context, policy or barrier.backup.act, barrier.backup, starts)


def _rollouts(count: float, episodes: int, context: Context, barrier: NeuralBarrier) -> Labels:
    """Label `count` states by rollouts. A few `episodes` add the states that the backup policy passes on its way."""
    starts = context.starts(episodes, barrier.record.visited)
    labels = from_episodes(context, barrier.backup.act, barrier.backup, starts)
    if context.pushes.any():  # One episode's future is not the worst, so a few of its states are labelled again.
        x = context.rng.permutation(labels.x)[:episodes]
        labels = Labels(x, future(context, barrier.backup, x))
    return Labels.joined(labels, from_rollouts(context, barrier, count))


def _iterate(policy: Policy | None, context: Context, barrier: NeuralBarrier) -> BackupPolicy:
    """Take one step of policy iteration from `policy`, or else from the backup policy."""
    return distil(filtered(barrier, policy or barrier.backup.act), context, barrier)


def _rounds(settings: Settings, first: Policy | None, from_nothing: bool) -> list[Round]:
    """Plan to imitate the first policy, to iterate on it, to polish it, and at last to refine the value alone."""
    updates = settings.updates
    episodes = max(1, settings.episodes // 6)
    plans = []
    if from_nothing and first is not None:
        plans.append(_Round("first", partial(distil, first), None, partial(_episodes, first), updates))
        for index in range(settings.iteration_rounds):
            improve = partial(_iterate, None if index else first)  # At first, the value is the first policy's own.
            plans.append(_Round("iterate", improve, _ITERATION_GAIN, partial(_episodes, None), updates))
    for index in range(settings.polish_rounds):
        improve = partial(polish, _POLISH_RATE * _RATE_DECAY ** min(index, 3))
        label = partial(_rollouts, settings.labels / 2, episodes)
        plans.append(_Round("polish", improve, _POLISH_GAIN, label, updates, attack_margin=_ATTACK_MARGIN))
    label = partial(_rollouts, settings.labels, episodes)
    refine = _Round(
        "refine", None, None, label, settings.final_updates, passes=settings.final_passes, attack_margin=_ATTACK_MARGIN
    )
    return [*plans, refine]


def _rescue(context: Context, backup: BackupPolicy, lost: Array) -> Array:
    return plan_peaks(backup, lost, restarts=2, iterations=12) <= 0


BY_GRADIENTS = Improver(_rounds, first_policy, _rescue, rescuer="A planner", remedy="polish_steps", holds_alone=True)
