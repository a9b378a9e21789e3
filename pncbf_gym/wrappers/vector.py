"""The safety filter around a vector env."""

from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.vector import checked_actions, with_masks
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import PASSED
from pncbf_gym.filtering.session import ALL
from pncbf_gym.filtering.supervisor import TOTALS
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import Rows
from pncbf_gym.readers.reader import Reached
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import autoreset_mode, sub_envs
from pncbf_gym.wrappers.common import FilterShell
from pncbf_gym.wrappers.safe_starts import SafeStarts
from pncbf_gym.wrappers.specs import filtered_spec


class VectorSafetyFilterWrapper(FilterShell, VectorWrapper):
    """`SafetyFilterWrapper` for a native, sync or async vector env, filtering all actions in one batch.

    The arguments and info keys are the same. The keys that describe an action are masked out for an env that
    has just restarted. Under SAME_STEP, its last step's keys are in `final_info`.
    """

    def __init__(
        self,
        env: VectorEnv,
        barrier: Barrier | PathLike | None = None,
        *,
        h: Any = None,
        backup: Any = None,
        agent: Any = None,
        vec_normalize: Any = None,
        time_budget: float | None = None,
        shield: bool = True,
        alpha: float | None = None,
        margin: float | None = None,
        solver: str | None = None,
        condition: str | None = None,
        system: System | None = None,
        read_state: StateSource = None,
        correction_penalty: float | str = 0.0,
        safe_starts: bool = True,
        disturbance: float | None = None,
        sensor_noise: Any = None,
        action_delay: int | None = None,
        get_state: Any = None,
        set_state: Any = None,
    ) -> None:
        self._options = {name: value for name, value in locals().items() if name not in ("self", "env")}
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorSafetyFilterWrapper takes a Gymnasium vector env, from gym.make_vec. Use SafetyFilterWrapper "
                "on one env, or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        VectorWrapper.__init__(self, env)
        self._attach(env, **self._options)
        self._mode, self._everyone = autoreset_mode(env), np.ones(self.num_envs, dtype=bool)
        self._starts = SafeStarts(env, self._rejected, self._restarted)
        self._ended = ~self._everyone
        self.reached = Reached(np.empty(0), None)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        return filtered_spec(self.env.spec, type(self), self._options)

    def _rejected(self, observations: Any, mask: Array, attempt: int) -> Array:
        return self._supervisor.rejected_starts(observations, mask, attempt, self._insists)

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        super().replace_barrier(barrier)
        self._options["barrier"] = barrier

    def _restarted(self, ended: Array) -> Array | None:
        """The envs that begin a new episode in the step that is under way, given those that end in it."""
        mask = ended if self._mode == AutoresetMode.SAME_STEP else self._ended
        return mask if self._mode != AutoresetMode.DISABLED and mask.any() else None

    def _begin(self, mask: Array, report: dict[str, Any]) -> None:
        """Describe the new episodes of `mask` in `report`."""
        self._supervisor.totals[mask] = 0
        self._system.model.functions.warn_of_changes()
        starts = {"barrier_value": self._supervisor.start_values, "in_safe_set": self._supervisor.safe_starts}
        for key, column in starts.items():
            report[key] = np.where(mask, column, report.get(key, np.zeros_like(column)))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask, report = np.asarray((options or {}).get("reset_mask", self._everyone)), dict[str, Any]()
        if seed is not None:  # A seed must give the same episodes every time.
            self._session.forget()
        with self._starts.in_place() as env:
            observations, info = env.reset(seed=seed, options=options and dict(options))
        self._read.saw(observations)
        self._begin(mask, report)
        self._after_reset()
        if self._ahead is not None:
            self._ahead.saw(observations, mask)
        self._ended = self._ended & ~mask
        return observations, info | with_masks(report | self._running_totals(), mask)

    def _running_totals(self) -> dict[str, Array]:
        return {
            key: total.astype(float if key == "episode_correction" else np.int64)
            for key, total in zip(TOTALS, self._supervisor.totals.T, strict=True)
        }

    def action_masks(self) -> Array:
        """Which discrete actions the env allows and the filter would pass, with a row for each env."""
        return self._masks()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        self._require_reset()
        supervisor = self._supervisor
        x = supervisor.read()
        idle = self._ended if self._mode == AutoresetMode.NEXT_STEP and self._ended.any() else None
        nominal = checked_actions(actions, self._system, self.num_envs, idle)
        self._system.actions.require(nominal)
        # An idle env is about to restart, from a state that may be lost.
        rows = ALL if idle is None else np.flatnonzero(~idle)
        if self._ahead is not None:
            self._ahead.before(x, nominal, np.arange(self.num_envs)[rows], supervisor.simulators())
        allowed = self._read.allowed()
        allowed = None if allowed is None else allowed[rows]
        decision = self._session.decide(
            x[rows], nominal[rows], rows, allowed=allowed, simulators=supervisor.simulators(rows)
        )
        if idle is not None:
            decision = self._with_idle(decision, rows, x, nominal)
        report = decision.info(self._system, self._budget)
        sent = self._system.actions.for_env(decision.action, self.action_space.dtype)
        if self._draws:
            self._show(report["filter_status"])
        with self._starts.in_place() as env:
            (observations, rewards, terminated, truncated, info), reached = self._read.step(env, sent)

        restarted, self._ended = self._restarted(terminated | truncated), terminated | truncated
        ended_now = restarted if self._mode == AutoresetMode.SAME_STEP else None
        self._follow_up(reached.x, idle, ended_now, report)
        self.reached, h = reached, self._limits(reached, info, ended_now)
        if supervisor.account(decision, h, draws_first=idle is None or not idle[0]):
            report["in_safe_set"][supervisor.violated] = False
        if self._ahead is not None:
            self._ahead.saw(observations, restarted)
        if supervisor.penalty:
            report["penalty"] = supervisor.penalty(rewards, decision.correction)
            rewards = rewards - report["penalty"]
        if ended_now is not None:
            last = with_masks({key: value.copy() for key, value in report.items()} | self._running_totals(), ended_now)
            info = info | {"final_info": self._with_limits(info.get("final_info", {}), h, ended_now) | last}
        if restarted is not None:
            self._begin(restarted, report)
            h = h if self._reports_h else np.where(restarted[:, None], self._system.h(supervisor.read()), h)
        of_state = {key: report.pop(key) for key in ("barrier_value", "in_safe_set")} | self._running_totals()
        info = self._with_limits(info, h, self._everyone) | with_masks(of_state, self._everyone)
        info |= with_masks(report, self._everyone if restarted is None else ~restarted)
        return observations, rewards, terminated, truncated, info

    def _show(self, statuses: Array) -> None:
        if (subs := sub_envs(self.env)).separate:
            for row, status in enumerate(statuses):
                subs.call("show_filter_status", [row], status)
        else:
            subs.core.show_filter_status(statuses)

    def _with_idle(self, others: Decision, rows: Rows, x: Array, nominal: Array) -> Decision:
        """Return the decision for all envs, given that for some `rows`. The others' actions stay as they are."""
        zeros, status = np.zeros((2, self.num_envs)), np.full(self.num_envs, PASSED, np.int8)
        unchanged = nominal, nominal.copy(), zeros[0], status, x.copy(), zeros[1], ~self._everyone
        decision = Decision(*unchanged, np.zeros((self.num_envs, 2)), None)
        for whole, part in zip(decision[:-1], others[:-1], strict=True):
            whole[rows] = part
        return decision

    def _follow_up(self, after: Array, idle: Array | None, ended_now: Array | None, report: dict[str, Any]) -> None:
        """Bring `report` up to date where the model missed the states that were reached, and fill in any gaps."""
        if self._follow(after[ALL if idle is None else ~idle], ended_now is not None):
            restarted = ended_now if idle is None else idle
            rows = self._everyone if restarted is None else ~restarted
            report["barrier_value"][rows], report["in_safe_set"][rows] = self._supervisor.assess(rows)
        room = np.full((2, self.num_envs), [[self._session.core.errors.room], [self._session.monitor.unexplained]])
        report["room"], report["model_error"] = room

    def _limits(self, reached: Reached, info: dict[str, Any], ended_now: Array | None) -> Array:
        """h at the states that the step reached."""
        if not (self._reports_h and "constraint_values" in info):
            return self._supervisor.limit_values(reached)
        h = info["constraint_values"]
        return h if ended_now is None else np.where(ended_now[:, None], info["final_info"]["constraint_values"], h)

    def _with_limits(self, info: dict[str, Any], h: Array, mask: Array) -> dict[str, Any]:
        """`info` with the keys that this package's envs report, if it lacks them."""
        if self._reports_h:
            return info
        cost = (~(h.max(axis=1) <= 0)).astype(float)
        return with_masks({"cost": cost}, mask) | info | with_masks({"constraint_values": h}, mask)
