"""Policy iteration: the filter around a policy is the next policy, distilled into a small network."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import BackupPolicy
from pncbf_gym.barriers.barrier import Barrier, control_slopes
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.filtering.proposal import BEST_EFFORT
from pncbf_gym.filtering.qp import BarrierQp
from pncbf_gym.training.collect import collect
from pncbf_gym.training.context import Context, joined
from pncbf_gym.training.first_policy import Policy

# A wide margin makes the next policy turn away early, which leaves room for the value's errors.
_MARGIN = 0.4
_PASSES = 3


def filtered(barrier: Barrier, policy: Policy, alpha: float) -> Policy:
    """`policy` through the CBF-QP of its own value.

    Where the condition cannot be met, the action descends the worst values instead, weighted by a softmax.
    """
    system = barrier.system
    qp = BarrierQp(barrier, "compiled", alpha, _MARGIN, use_backup=False)

    def improved(x: Array) -> Array:
        nominal = policy(x)
        proposal = qp.correct(x, nominal)
        stuck = np.flatnonzero(proposal.status == BEST_EFFORT)
        values, slopes = control_slopes(barrier, x[stuck], nominal[stuck])
        values = np.nan_to_num(values, posinf=1e3)
        slope = np.einsum(
            "nji,ni->nj", slopes.clip(-1e3, 1e3), np.exp((values - values.max(axis=1, keepdims=True)) / 0.2)
        )
        slope /= np.abs(slope).max(axis=1, keepdims=True) + 1e-12
        proposal.action[stuck] = system.clip(nominal[stuck] - 4 * slope * system.control_radius)
        return proposal.action

    return improved


def imitation_loss(outputs: list[Value], wanted: list[Value]) -> list[Value]:
    """A Huber loss. Going a little past a limit is no error where the teacher is at that limit."""
    goals = [where((abs(w) > 0.999) & (y * w > 1), clip(y, -3.0, 3.0), w) for y, w in zip(outputs, wanted, strict=True)]
    return [clip((y - goal) / 0.2, -1.0, 1.0) for y, goal in zip(outputs, goals, strict=True)]


def distil(context: Context, teacher: Policy, network: Network, updates: int) -> BackupPolicy:
    """Train `network` to act as `teacher`, on the states that the student itself reaches."""
    system, learner, parts = context.system, context.learner(network, updates), []
    for _ in range(_PASSES):
        student = BackupPolicy(system, learner.network())
        starts = system.sample(context.rng, max(1, context.settings.episodes // 6))
        x = collect(context.envs, system, student.act, starts, context.rng).states.reshape(-1, system.n_x)
        parts.append(learner.examples(system.features(x), (teacher(x) - system.control_centre) / system.control_radius))
        examples = joined(parts)
        for _ in range(max(1, updates // _PASSES)):
            context.update(learner, imitation_loss, examples)
            context.tick(1 / updates)
    return BackupPolicy(system, learner.network())
