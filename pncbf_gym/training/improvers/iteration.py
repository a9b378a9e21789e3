"""Policy iteration: the filter around a policy is the next policy, distilled into a small network."""

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.elementary import clip, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.qp.discrete import BarrierQp
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import collect

# A wide margin makes the next policy turn away early, which leaves room for the value's errors.
_MARGIN = 0.4
_PASSES = 3  # Distilling takes this many passes, each with new episodes of the student.


def filtered(barrier: Barrier, policy: Policy) -> Policy:
    """Return `policy` behind the barrier's QP. Where the QP has no solution, it takes the action that lowers V most."""
    qp = BarrierQp(barrier, "compiled", barrier.alpha, _MARGIN, use_backup=False)
    errors = Uncertainty.declared(barrier)
    return lambda x: qp.correct(x, policy(x), errors).action


def imitation_loss(outputs: list[Value], wanted: list[Value]) -> list[Value]:
    """Return the slopes of a Huber loss. Going a little past a control's limit is no error if the teacher is at it."""
    goals = [where((abs(w) > 0.999) & (y * w > 1), clip(y, -3.0, 3.0), w) for y, w in zip(outputs, wanted, strict=True)]
    return [clip((y - goal) / 0.2, -1.0, 1.0) for y, goal in zip(outputs, goals, strict=True)]


def distil(teacher: Policy, context: Context, barrier: NeuralBarrier) -> BackupPolicy:
    """Train the barrier's backup policy to act as `teacher`, on the states that the student itself reaches."""
    system = context.system
    updates = context.settings.updates
    learner = context.learner(barrier.backup.network, updates)
    x = np.empty((0, system.n_x))
    wanted = np.empty((0, system.n_u))
    for _ in range(_PASSES):
        student = BackupPolicy(system, learner.network())
        starts = system.sample(context.rng, max(1, context.settings.episodes // 6))
        new = np.concatenate([outcome.states[chosen] for outcome, chosen in collect(context, student.act, starts)])
        x = np.concatenate([x, new])
        wanted = np.concatenate([wanted, teacher(new)])
        examples = learner.examples(system.features(x), system.actions.outputs_for(wanted))
        for _ in range(max(1, updates // _PASSES)):
            context.update(learner, imitation_loss, examples)
            context.tick(1 / updates)
    return BackupPolicy(system, learner.network())
