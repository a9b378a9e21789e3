"""Policy iteration: the filter around a policy is the next policy, distilled into a small network."""

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import BackupPolicy
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.network import Network
from pncbf_gym.filtering.proposal import BEST_EFFORT
from pncbf_gym.filtering.qp import BarrierQp
from pncbf_gym.filtering.solvers import solve_compiled
from pncbf_gym.training.collect import Policy, collect
from pncbf_gym.training.context import Context
from pncbf_gym.training.optimiser import Learner

# A wide margin makes the next policy turn away early, which leaves room for the value's errors.
_MARGIN = 0.4
_PASSES = 3


def filtered(barrier: Barrier, policy: Policy, alpha: float) -> Policy:
    """`policy` through the CBF-QP of its own value.

    Where the condition cannot be met, the action descends the worst values instead, weighted by a softmax.
    """
    system = barrier.system
    qp = BarrierQp(barrier, solve_compiled, alpha, _MARGIN, "discrete", use_backup=False)

    def improved(x: Array) -> Array:
        proposal = qp.correct(x, policy(x))
        stuck = np.flatnonzero(proposal.status == BEST_EFFORT)
        u = policy(x[stuck])
        after = system.step_rows(x[stuck], u)
        values, slopes = barrier.differentiate(after, system.sensitivity_rows(x[stuck], u, after))
        weights = np.exp((values - values.max(axis=1, keepdims=True)) / 0.2)
        slope = np.einsum("nji,ni->nj", slopes, weights) * system.control_radius
        slope /= np.abs(slope).max(axis=1, keepdims=True) + 1e-12
        proposal.action[stuck] = system.clip(u - 4 * slope * system.control_radius)
        return proposal.action

    return improved


def distil(context: Context, teacher: Policy, network: Network, updates: int) -> BackupPolicy:
    """Train `network` to act as `teacher`, on the states that the student itself reaches."""
    system = context.system
    learner = Learner(network, context.settings.learning_rate, updates, context.device)
    features, targets = learner.tensor(np.empty((0, system.n_features))), learner.tensor(np.empty((0, system.n_u)))
    for _ in range(_PASSES):
        student = BackupPolicy(system, learner.network())
        starts = system.sample(context.rng, max(1, context.settings.episodes // 6))
        x = collect(context.envs, system, student.act, starts, context.rng).states.reshape(-1, system.n_x)
        features = torch.cat([features, learner.tensor(system.features(x))])
        targets = torch.cat([targets, learner.tensor((teacher(x) - system.control_centre) / system.control_radius)])
        for _ in range(max(1, updates // _PASSES)):
            batch = context.batch(len(features))
            outputs, wanted = learner(features[batch]), targets[batch]
            # Going a little past a limit is no error where the teacher is at that limit.
            beyond = (wanted.abs() > 0.999) & (outputs * wanted > 1)
            wanted = torch.where(beyond, outputs.detach().clamp(-3, 3), wanted)
            learner.descend(smooth_l1_loss(outputs, wanted, beta=0.2))
            context.tick(1 / updates)
    return BackupPolicy(system, learner.network())
