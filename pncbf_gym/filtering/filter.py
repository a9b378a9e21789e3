"""The safety filter, with no environment."""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import is_shipped, load_barrier, resolve_barrier, shipped_for_errors
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier, barrier_with, simple_barrier
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.envs.imperfections import MOST_DELAY
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.chunks import as_chunks, chunk_result
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.loop import Loop
from pncbf_gym.filtering.model_error.tightening import tightened
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import Corrector, HasOwnCorrector
from pncbf_gym.filtering.qp.choices import NearestChoice
from pncbf_gym.filtering.qp.continuous import ContinuousQp
from pncbf_gym.filtering.qp.discrete import BarrierQp
from pncbf_gym.filtering.qp.external import require_solver
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.candidates import qps_action
from pncbf_gym.filtering.shield.sliding import Sliding
from pncbf_gym.inputs import as_actions, as_floats, as_shaped, require_count, require_number
from pncbf_gym.models.system import System

# A backup policy is a function of the state, or that of a barrier, which a file or a name may stand for.
BackupSource = Callable[[Array], ArrayLike] | Barrier | PathLike


def _barrier_for(barrier: Barrier | PathLike | None, system: System | None, backup: BackupSource | None) -> Barrier:
    """Return the barrier that the user's arguments name. With none to load, make one from a backup policy."""
    if backup is not None:
        if barrier is not None or system is None:
            raise InputError("backup takes the place of a barrier", "Pass it with a system, and with no barrier.")
        return barrier_with(backup, system)
    if system is None:
        if barrier is None:
            raise InputError('SafetyFilter needs a barrier or a system, as in SafetyFilter("Segway").')
        return barrier if isinstance(barrier, Barrier) else load_barrier(barrier)
    if barrier is not None or is_shipped(system):
        return resolve_barrier(barrier, system)
    return simple_barrier(system)


class SafetyFilter:
    """Changes actions as little as it can to keep a system within its limits.

    Examples:
        >>> action, info = SafetyFilter("DoubleIntegrator")([0.0, 0.0], [0.25])
        >>> float(action[0]), info["filter_status"]
        (0.25, 'passed')

    Args:
        barrier: A barrier, the path of a barrier file, or the name of a shipped one.
        system: The system to filter. The barrier's own if omitted; with no barrier, the shipped one is used.
            Where none ships, it needs no training: it tries a few simple backup policies, and takes the best.
        shield: Check each action by rolling out the barrier's backup policy.
        alpha: How fast the state may approach the edge of the safe set, per second. The barrier's if omitted.
        margin: How far inside the barrier's zero level the QP holds the state. The barrier's if omitted. The
            shield keeps a larger one too.
        solver: "compiled" or any qpsolvers name. If omitted, ProxQP for one state and "compiled" for batches.
        condition: "discrete" constrains the next state. "continuous" is the paper's condition on dB/dt.
        disturbance: A bound on the error of each control, in half-ranges. The barrier's if omitted.
        sensor_noise: A bound on the error of each reading, in units of `system.state_scale`. One, or one for each
            entry of a reading.
        action_delay: The steps after which an action takes effect.
        missed_steps: How many cycles in a row may be missed, so that the last action is held. See `skip`.
        monitor: Compare each state with the model, and leave more room for errors that were not declared.
        backup: In place of a barrier: your controller `backup(x)`, or a barrier whose backup policy to borrow.
        time_budget: The most seconds of filtering in a call. When they run out, the stored plan acts, and
            `info["out_of_time"]` says so. All compiling is then done here, and a budget that is too small is refused.

    With noise, a delay, missed steps or the monitor, successive calls are taken as successive steps of the same envs.
    With a disturbance or noise, a built-in system gets its robust barrier.
    """

    def __init__(
        self,
        barrier: Barrier | PathLike | None = None,
        *,
        system: System | None = None,
        shield: bool = True,
        alpha: float | None = None,
        margin: float | None = None,
        solver: str | None = None,
        condition: str | None = None,
        disturbance: float | None = None,
        sensor_noise: ArrayLike | None = None,
        action_delay: int | None = None,
        missed_steps: int = 0,
        monitor: bool = False,
        backup: BackupSource | None = None,
        time_budget: float | None = None,
    ) -> None:
        for name, flag in (("shield", shield), ("monitor", monitor)):
            if flag not in (True, False):
                raise InputError(f"{name} is {flag!r}. Pass True or False.")
        self.budget = None
        if time_budget is not None:
            self.budget = Budget(require_number("time_budget", time_budget, positive=True))
            if not shield:
                raise InputError(
                    "time_budget needs the shield's stored plan", "Leave the shield on, or the budget out."
                )

        has_noise = np.any(np.asarray(sensor_noise))
        if (np.any(np.asarray(disturbance)) or has_noise) and backup is None:
            barrier = shipped_for_errors(barrier, system)
        self.barrier = _barrier_for(barrier, system, backup)
        self.system = self.barrier.system
        if shield and self.barrier.backup is None:
            raise InputError(f"{type(self.barrier).__name__} has no backup policy for the shield. Pass shield=False.")
        tuned_alpha, tuned_margin = self.barrier.tuning(shield)
        self._alpha = require_number("alpha", tuned_alpha if alpha is None else alpha, positive=True)
        self._margin = require_number("margin", tuned_margin if margin is None else margin)
        self._condition = self.barrier.condition if condition is None else condition
        require_choice("condition", self._condition, ("discrete", "continuous"))

        errors = Uncertainty.declared(self.barrier, disturbance, sensor_noise, action_delay)
        errors = replace(errors, missed=require_count("missed_steps", missed_steps, least=0, most=MOST_DELAY))
        if missed_steps:
            self.barrier = self.barrier.for_held_actions(1 + missed_steps)
        # Training has tuned the QP alone for the barrier's own disturbance, so that needs no room without the shield.
        is_untuned = errors.disturbance > self.barrier.disturbance or has_noise or missed_steps
        if self.barrier.backup is not None and errors.needs_room and (shield or is_untuned):
            errors = tightened(self.barrier, errors)
        self.core = FilterCore(
            self.system,
            self.barrier,
            self._margin,
            *self._qps(solver, bool(shield)),
            errors=errors,
            shield=bool(shield),
            shield_first=self.barrier.shield_first and self._alpha >= tuned_alpha,
            shield_margin=self._margin if self._margin > tuned_margin else 0.0,
        )

        declared = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
        self._errors = {key: value for key, value in declared.items() if value is not None}
        self._monitor = monitor
        # On a model with contacts, a reading that is far from its prediction may be that of an impact.
        restarts = bool(self._errors) and self.system.model.smooth
        self._loop = Loop(self.core, monitors=monitor, restarts=restarts, budget=self.budget)
        if self.budget is not None:
            self._loop.warm_up()
        if barrier is None and backup is None and isinstance(self.barrier, RolloutBarrier):
            print(f"pncbf_gym: the backup policy for {self.system.name} is {self.backup}.", file=sys.stderr)

    @property
    def backup(self) -> str | None:
        """What the backup policy does, in words."""
        return None if self.barrier.backup is None else self.barrier.backup.name

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def margin(self) -> float:
        return self._margin

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that make this filter again from its barrier."""
        options = {
            "shield": self.core.shield,
            "alpha": self._alpha,
            "margin": self._margin,
            "condition": self._condition,
        }
        if self.core.errors.missed:
            options["missed_steps"] = self.core.errors.missed
        if self._monitor:
            options["monitor"] = self._monitor
        if self.budget is not None:
            options["time_budget"] = self.budget.seconds
        return options | {key: np.asarray(value).tolist() for key, value in self._errors.items()}

    def _qps(self, solver: str | None, shield: bool) -> tuple[list[Corrector], list[Any]]:
        """Return the QPs for a batch and for one state, and then the corrections that each offers the shield."""
        require_solver(solver or "compiled")
        if not isinstance(self.barrier, RolloutBarrier):
            correctors = [self._corrector(solver or default, shield) for default in ("compiled", "proxqp")]
            return correctors, [partial(qps_action, corrector) for corrector in correctors]
        if not shield:
            raise InputError("With no trained barrier, the shield is the filter", "Leave it on, or train a barrier.")
        sliding = Sliding(self.barrier, self._alpha, self._margin) if self.system.choices is None else None
        return [], [sliding, sliding]

    def _corrector(self, solver: str, shield: bool) -> Corrector:
        if isinstance(self.barrier, HasOwnCorrector):
            own = self.barrier.corrector(solver, self._alpha, self._margin, self._condition)
            if own is not None:
                return own
        if self.system.choices is not None:
            return NearestChoice(self.barrier, self._alpha, self._margin, defers=shield)
        if self._condition == "continuous":
            return ContinuousQp(self.barrier, solver, self._alpha, self._margin)
        return BarrierQp(self.barrier, solver, self._alpha, self._margin, abstains=shield)

    def __call__(self, state: ArrayLike | None, action: ArrayLike) -> tuple[Array, dict[str, Any]]:
        """Filter one action (n_u,) at one state (n_x,), or a batch (N, n_u) at (N, n_x).

        Returns the action to execute, in float32 unless it is discrete, and diagnostics under the wrappers' keys.
        `barrier_value` and `in_safe_set` describe the state that the action leads to. If a cycle's reading is lost,
        pass None as the state, and the model predicts it.
        """
        reading = None if state is None else self._states(state)
        loop = self._loop
        shape = loop.shape if reading is None else reading.shape
        if shape is None:
            raise InputError("The state is None, and this episode has had no reading yet. Wait for the first.")
        nominal = as_actions(action, (*shape[:-1], self.system.n_u)).reshape(-1, self.system.n_u)
        self.system.actions.require(nominal)
        is_single = len(shape) == 1
        with loop.lock:
            supervisor, x = loop.begin_cycle(reading)
            session = supervisor.session
            decision = session.decide(x, nominal, single=is_single, simulators=supervisor.simulators())
            loop.last = decision
        report = decision.info_of_one if is_single else decision.info
        info: dict[str, Any] = report(self.system, self.budget)
        if self._monitor:
            for key, value in (("room", session.core.errors.room), ("model_error", session.monitor.unexplained)):
                info[key] = value if is_single else np.full(shape[0], value)
        return copy(info["executed_action"]), info

    def filter_chunk(self, state: ArrayLike, chunk: ArrayLike) -> tuple[Array, dict[str, Any]]:
        """Filter the next k actions (k, n_u) from one state, or (N, k, n_u) from a batch.

        A safe chunk returns bit for bit. Another is changed as little as can be certified, and ends where the backup
        policy can take over. The info has the keys of a call, with an entry for each action. Calls that then follow
        the result need no rollouts. Under declared errors, pass each action through a call, which checks it again.
        """
        reading = self._states(state)
        chunks = as_chunks(chunk, reading.shape[:-1], self.system)
        with self._loop.lock:
            supervisor, x = self._loop.begin_cycle(reading)
            assert x is not None
            decision = supervisor.session.decide_chunks(x, chunks, supervisor.simulators())
        return chunk_result(chunk, decision, reading.shape[:-1], self.system, self.budget)

    def describe(self) -> str:
        """Say what each limit covers and its value now, what the backup policy is, and how steps are simulated.

        The values are those at the last state that was given, or at a start if there has been none.
        """
        return self._loop.describe()

    def plot_episode(self, output: PathLike | None = None) -> Any:
        """Draw each limit's margin at the states of the latest episode, and where the filter acted.

        Returns the Matplotlib figure, and saves it if there is an `output`. Of a batch, it draws the first.
        """
        if self._loop.supervisor is None:
            raise InputError("There is no episode to draw", "Take some filtered steps first.")
        return self._loop.supervisor.plot_episode(output)

    def skip(self) -> None:
        """Say that a cycle was missed, and that the last action was sent again. Call it once for each such cycle."""
        self._loop.skip()

    def reset(self, pending: ArrayLike | None = None) -> None:
        """Begin a new episode. `pending` are the commands that are already in flight, oldest first.

        There may be up to `action_delay` of them. Until the next call, `in_safe_set` allows for them.
        """
        self._loop.reset(pending)

    def in_safe_set(self, state: ArrayLike) -> Array:
        """Return whether one state (n_x,), or each of a batch (N, n_x), is a safe start for this filter."""
        x = self._states(state)
        return self._loop.is_safe(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def _states(self, state: ArrayLike) -> Array:
        """Return one state or a batch, with or without the reports at its end."""
        x = as_floats(state, "state")
        n_x = self.system.n_x
        width = n_x if x.shape[-1:] == (n_x,) else n_x - len(self.system.model.reports)
        if x.shape == (width,) and all_finite(x):
            return x
        return as_shaped(x, (len(x), width) if x.ndim == 2 else (width,), "state")
