"""Allow for bounded errors on a servo arm with one rollout for each plan, as tube MPC does.

The backup policy holds a command, so it reads no noise. The servos pull the arm to that command from wherever it is,
so the real arm stays in a tube round the model's rollout. The tube's width is measured once, and every plan keeps that
far from the limits. A robot that can tip over has no such tube, and gets the cases of `worst_case` instead.
"""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering.model_error.uncertainty import Tube, Uncertainty
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.planner import RobustPlanner
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.plans.plan import Plan
from pncbf_gym.plans.terminal import TerminalSet

_POSES = 200  # At so many random poses, the servos must be able to carry the arm with ease.
_MOST_LOAD = 0.8  # The share of a servo's largest force that gravity may take there.
_MOST_SAG = 0.25  # In radians or metres: how far gravity may pull a joint from its command there.
_RUNS = 24  # The motions toward a limit at which the width is measured.
_BISECTIONS = 5
_NEAR = -0.1  # In h_scale: each of those motions comes up to this.
_LEEWAY = 1.25  # The factor on the measured width.
_LEAST_WIDTH = 0.03  # In h_scale.
_FADED = 1 / 16  # The share of an error that is left after the barrier's `stopping_steps`.


def _is_firmly_held(actuation: Actuation | None) -> bool:
    """Return whether position servos drive every joint, and are so strong and stiff that gravity cannot tip one."""
    if actuation is None or actuation.model.nq != actuation.model.nv:
        return False
    import mujoco  # It is an extra.

    model = actuation.model
    gears = np.abs(actuation.moments) * actuation.position_actuators[:, None]
    stiffness = -model.actuator_biasprm[:, 1] @ gears**2
    forces = np.where(model.actuator_forcelimited, np.abs(model.actuator_forcerange).min(axis=1), np.finfo("f").max)
    joint_forces = np.where(model.jnt_actfrclimited, np.abs(model.jnt_actfrcrange).min(axis=1), np.inf)
    bearable = np.minimum(_MOST_SAG * stiffness, _MOST_LOAD * np.minimum(forces @ gears, joint_forces))

    data = mujoco.MjData(model)
    low, high = np.where(model.jnt_limited, model.jnt_range.T, [[-np.pi], [np.pi]])
    for pose in np.random.default_rng(0).uniform(low, high, (_POSES, model.nq)):
        data.qpos = pose
        mujoco.mj_forward(model, data)
        if not (np.abs(data.qfrc_passive - data.qfrc_bias) < bearable).all():
            return False
    return True


def _held(barrier: RolloutBarrier, x: Array, commands: Array, pushes: Array | None = None) -> tuple[Array, Array]:
    """Hold each command from its state until the arm has all but stopped. Return the states, and h / h_scale."""
    system = barrier.system
    steps = barrier.stopping_steps
    starts = barrier.trials.starts(len(x))._replace(x=x)
    h = np.full((len(x), 2 + steps, system.n_h), np.nan)
    terminal = after_steps(system, steps, np.inf)
    plans = barrier.backup.roll_out(starts, terminal, pushes, first=commands[:, None], course=h, kept=steps)
    return plans.states[:, 1:], h[:, 1:] / system.h_scale


def _near_limits(barrier: RolloutBarrier) -> tuple[Array, Array]:
    """Return states at which the arm is about to come nearest to a limit, and the commands that lead there."""
    system = barrier.system
    rng = np.random.default_rng(0)
    x = np.vstack([system.sample(rng, _RUNS), system.first_start()[0]])
    safe = barrier.backup.first_actions(x)
    unsafe = rng.uniform(system.control_low, system.control_high, safe.shape)
    for _ in range(_BISECTIONS):
        middle = (safe + unsafe) / 2
        is_safe = _held(barrier, x, middle)[1].max(axis=(1, 2))[:, None] <= _NEAR
        safe = np.where(is_safe, middle, safe)
        unsafe = np.where(is_safe, unsafe, middle)
    states, h = _held(barrier, x, safe)
    # Some samples are too fast to be saved. What follows a crash says nothing of a certified plan.
    rows = np.flatnonzero((h <= 0).all(axis=(1, 2)))
    nearest = h[rows].max(axis=2).argmax(axis=1)
    return states[rows, np.maximum(nearest - 1, 0)], safe[rows]


def measured_tube(barrier: Barrier, errors: Uncertainty) -> Tube | None:
    """Return the tube of a servo arm under the `errors`, or None if the system is no such arm.

    Each entry of the errors is tried alone, and their effects on h are added up, as if all were at their worst.
    """
    system = barrier.system
    if not isinstance(barrier, RolloutBarrier) or errors.random:
        return None
    if not (barrier.backup.holds_command and _is_firmly_held(barrier.trials.actuation)):
        return None
    decay = _FADED ** (1 / barrier.stopping_steps)
    if not errors.is_bounded_error:
        return Tube(_LEAST_WIDTH, decay)

    pushed = system.n_u + system.n_x
    bounds = errors.bounds(system)[: pushed + system.model.own_size]
    entries = np.flatnonzero(bounds)
    cases = np.zeros((1 + len(entries), pushed + system.n_x))
    cases[1 + np.arange(len(entries)), entries] = bounds[entries]
    x, commands = _near_limits(barrier)
    pushes, shifts = np.hsplit(np.tile(cases, (len(x), 1)), [pushed])
    h = _held(barrier, x.repeat(len(cases), axis=0) + shifts, commands.repeat(len(cases), axis=0), pushes)[1]
    h = h.reshape(len(x), len(cases), -1, system.n_h)
    changes = h[:, 1:] - h[:, :1]
    # A disturbance may switch its sign, so all the ups and downs of the response to a constant one add up.
    by_pushes = np.abs(np.diff(changes[:, entries < pushed], axis=2, prepend=0.0)).sum(axis=(1, 2))
    # An estimate is within the noise of its reading, and so within twice the noise of the state.
    by_noise = 2 * np.abs(changes[:, entries >= pushed]).sum(axis=1).max(axis=1)
    return Tube(max(_LEEWAY * float(np.nanmax(by_pushes + by_noise)), _LEAST_WIDTH), decay)


class TubePlanner(RobustPlanner):
    """Adds the tube's width to h in a rollout with no errors.

    The errors put the arm anywhere in the tube, and it must be able to move on from there. So the added width starts
    at a half, or at what the present state leaves, and grows to the whole as fast as the servos forget an error.
    """

    def _widened(self, h: Array, delay: int) -> Array:
        """Return the course of h, (N, steps, n_h), with the width that applies at each step."""
        assert self.errors.tube is not None
        width, decay = self.errors.tube
        h_scale = self.system.h_scale
        depth = h[:, delay, None] / h_scale + self.tightening + width
        fading = decay ** np.maximum(np.arange(h.shape[1]) - delay - 1, 0)
        return np.asarray(h + h_scale * (width - np.clip(depth, width / 2, width) * fading[:, None]))

    def _plan(self, request: Request, first: Array, **detours: Any) -> Plan:
        assert self.errors.tube is not None
        h_scale = self.system.h_scale
        delay = request.queue.shape[1]
        course = np.empty((len(first), 1 + first.shape[1] + self.terminal_set.most_steps, len(h_scale)))
        plans = super()._plan(request, first, course=course, **detours)
        for row, steps in enumerate(plans.steps):
            h = course[row, None, : steps + 1]
            if steps > delay:
                on_the_way = (self._widened(h, delay)[0, delay + 1 :] / h_scale).max()
                at_rest = (h[0, -1] / h_scale).max() + self.errors.tube.width
                plans.worst[row] = max(plans.worst[row], on_the_way, at_rest)
        return plans

    def roll_out(self, request: Request, chosen: Array, terminal: TerminalSet, **detours: Any) -> Plan:
        """Roll out as `Planner.roll_out` does. A `course` of h gets the tube's width, so that corrections aim at it."""
        plans = super().roll_out(request, chosen, terminal, **detours)
        if "course" in detours:
            detours["course"][:] = self._widened(detours["course"], request.queue.shape[1])
        return plans
