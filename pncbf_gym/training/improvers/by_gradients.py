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

# The first polishing round's learning rate, and the factor on it for each of the next three.
_RATE, _DECAY = 0.025, 0.6
# A round's least gain, in shares of the states.
_ITERATION_GAIN, _POLISH_GAIN = 0.01, 0.002
_CAUTION, _ATTACK_MARGIN = 3.0, 0.035


def _episodes(policy: Policy | None, context: Context, barrier: NeuralBarrier) -> Labels:
    starts = context.system.sample(context.rng, context.settings.episodes)
    return from_episodes(context, policy or barrier.backup.act, barrier.backup, starts)


def _rollouts(count: float, episodes: int, context: Context, barrier: NeuralBarrier) -> Labels:
    """Mostly single rollouts. A few episodes add the states that the backup policy passes on its way."""
    labels = from_episodes(
        context, barrier.backup.act, barrier.backup, context.starts(episodes, barrier.record.visited)
    )
    if context.pushes.any():  # One episode's future is not the worst, so a few of its states are labelled again.
        x = context.rng.permutation(labels.x)[:episodes]
        labels = Labels(x, future(context, barrier.backup, x))
    return Labels.joined(labels, from_rollouts(context, barrier, count))


def _iterate(policy: Policy | None, context: Context, barrier: NeuralBarrier) -> BackupPolicy:
    return distil(filtered(barrier, policy or barrier.backup.act), context, barrier)


def _rounds(settings: Settings, first: Policy | None, from_nothing: bool) -> list[Round]:
    plans, updates, episodes = [], settings.updates, max(1, settings.episodes // 6)
    if from_nothing and first is not None:
        plans.append(
            Round("first", partial(distil, first), None, partial(_episodes, first), updates, 1, _CAUTION, None)
        )
        for index in range(settings.iteration_rounds):
            improve = partial(_iterate, None if index else first)  # The value is still the first policy's own.
            plans.append(
                Round("iterate", improve, _ITERATION_GAIN, partial(_episodes, None), updates, 1, _CAUTION, None)
            )
    for index in range(settings.polish_rounds):
        improve = partial(polish, _RATE * _DECAY ** min(index, 3))
        label = partial(_rollouts, settings.labels / 2, episodes)
        plans.append(Round("polish", improve, _POLISH_GAIN, label, updates, 1, _CAUTION, _ATTACK_MARGIN))
    label, fit = partial(_rollouts, settings.labels, episodes), (settings.final_updates, settings.final_passes)
    return [*plans, Round("refine", None, None, label, *fit, _CAUTION, _ATTACK_MARGIN)]


def _rescue(context: Context, backup: BackupPolicy, lost: Array) -> Array:
    return plan_peaks(backup, lost, restarts=2, iterations=12) <= 0


BY_GRADIENTS = Improver(_rounds, first_policy, _rescue, "A planner", "polish_steps", True)
