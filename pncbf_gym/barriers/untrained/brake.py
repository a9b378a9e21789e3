"""A backup policy that stops a MuJoCo robot as fast as its torques allow, by its inverse dynamics."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.inverse_dynamics import InverseDynamics
from pncbf_gym.compiled.elementary import maximum, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.tracing.opaque import OpaqueFunction
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup

_UNEXPLAINED = 0.3  # The model's own errors leave less than this share of the forces in a step unexplained.
_CAUTION = 0.7  # This lowers the gain under a load, so that a robot with half its model's mass does not oscillate.
_FILTERS = (int(mujoco.mjtDyn.mjDYN_FILTER), int(mujoco.mjtDyn.mjDYN_FILTEREXACT))


class _Controls(NamedTuple):
    """Three of MuJoCo's control vectors, each (nu,), in symbols.

    Attributes:
        holding: The controls that bear the robot's weight and its springs.
        stopping: What must be taken from those to stop the robot in one step.
        seen: What must be added to those to explain the change of speed in the last step.
    """

    holding: Array
    stopping: Array
    seen: Array


def _times(matrix: Array, vector: Sequence[Value] | Array) -> Array:
    """Multiply a matrix of numbers and a vector of symbols."""
    terms = [[weight * value for weight, value in zip(row, vector, strict=True) if weight] for row in matrix.tolist()]
    return np.array([sum(row, 0.0) for row in terms], object)


def _largest(values: Array, sizes: Array) -> Value:
    return reduce(maximum, [abs(value) / size for value, size in zip(values, sizes.tolist(), strict=True)])


class Brake(Backup):
    """Asks for the torque M(q) · -gain · v / dt, on top of that which bears the robot's weight and its springs.

    With a `gain` of 1 it stops in one step, if the torques suffice. Damping is allowed for, since it helps.

    The last step may show a force that the model lacks, such as a load's or a slope's. Then the policy goes over to
    incremental control: it corrects its last action by the speed and the acceleration that it sees. That is slower, but
    it holds against any steady force.
    """

    name = "braking"
    remembers = True

    def __init__(self, system: System, actuation: Actuation, gain: float) -> None:
        super().__init__(system)
        self._actuation = actuation
        self._gain = gain
        model = actuation.model
        # A velocity servo damps its joint as friction does.
        damping = model.dof_damping - (model.actuator_biasprm[:, 2] * model.actuator_biastype) @ actuation.moments**2
        decay = np.clip(damping * model.dof_invweight0 * system.dt, 1e-6, 50.0)
        forces = actuation.moments.T * actuation.strengths
        coasting = np.exp(-decay)  # This is the share of its speed that a joint keeps over a step with no force.
        self._is_driven = forces.any(axis=1)
        self._stopping_rates = self._is_driven * coasting * decay / (1 - coasting) / system.dt
        self._damping = self._is_driven * damping
        # A joint's mean speed in a step lies this share of the way from its first speed to its last.
        self._lateness = np.clip(1 / (1 - coasting) - 1 / decay, 0.5, 1.0)
        self._to_ctrl = np.linalg.pinv(forces)
        self._to_action = np.linalg.pinv(actuation.matrix)

    @cached_property
    def _inverse(self) -> OpaqueFunction:
        model = self._actuation.model
        return OpaqueFunction(InverseDynamics(model), np.ones(model.nq + 3 * model.nv), 3 * model.nv)

    def _controls(self, x: Sequence[Value], before: Sequence[Value]) -> _Controls:
        """Return the controls that the inverse dynamics give for the state x, and the state a step `before`."""
        model = self._actuation.model
        velocities = slice(model.nq, model.nq + model.nv)
        now = np.array(x[velocities], object)
        earlier = np.array(before[velocities], object)
        to_stop = self._stopping_rates * now
        as_seen = self._is_driven / self.system.dt * (now - earlier)
        # The velocity is halved, since that is its mean over a step in which the robot stops.
        forces = np.array(self._inverse([*x[: model.nq], *now / 2, *to_stop, *as_seen]), object)
        holding, stopping, seen = np.split(forces, 3)
        seen = seen + self._damping * (earlier + self._lateness * (now - earlier))
        return _Controls._make(_times(self._to_ctrl, part) for part in (holding, stopping, seen))

    def _as_action(self, ctrl: Array) -> list[Value]:
        return self.as_sent(_times(self._to_action, ctrl - self._actuation.offset).tolist())

    @cached_property
    def _holding(self) -> Program:
        return Program(lambda x, _: self._as_action(self._controls(x, x).holding), self.system.n_x)

    def first_actions(self, x: Array) -> Array:
        return self._holding(x)

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        actuation = self._actuation
        model = actuation.model
        n_u = self.system.n_u
        holding, stopping, seen = self._controls(x, memory[n_u:])
        # A control that acts through a lag has the force of its activation.
        lagging = np.flatnonzero(np.isin(model.actuator_dyntype, _FILTERS))
        activations = np.array([x[model.nq + model.nv + model.actuator_actadr[j]] for j in lagging], object)
        last = actuation.offset + _times(actuation.matrix, memory[:n_u])
        last[lagging] = activations

        sizes = np.where(
            actuation.strengths != 0, np.abs(actuation.matrix) @ self.system.control_radius + 1e-300, np.inf
        )
        largest = reduce(maximum, [_largest(part, sizes) for part in (last - holding, seen, stopping)])
        is_loaded = _largest(last - holding - seen, sizes) > _UNEXPLAINED * largest
        # What such a control has built up goes on acting while it dies away.
        stopping[lagging] += model.actuator_dynprm[lagging, 0] / self.system.dt * seen[lagging]
        by_model = holding - self._gain * stopping
        by_change = last - _CAUTION * self._gain * (stopping + seen)
        ctrl = np.array([where(is_loaded, *pair) for pair in zip(by_change, by_model, strict=True)], object)
        return self._as_action(ctrl)
