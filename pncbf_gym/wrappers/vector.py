"""The safety filter around a vector env."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array, Info
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.vector import checked_actions, with_masks
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import PASSED
from pncbf_gym.filtering.session import ALL
from pncbf_gym.filtering.supervisor import TOTALS
from pncbf_gym.readers.reader import Reached
from pncbf_gym.sub_envs import sub_envs
from pncbf_gym.wrappers.common import FilterWrapper
from pncbf_gym.wrappers.safe_starts import SafeStarts
from pncbf_gym.wrappers.specs import filtered_spec


class VectorSafetyFilterWrapper(FilterWrapper, VectorWrapper):
    """Filters all the actions of a native, sync or async vector env in one batch.

    The arguments and info keys are those of `SafetyFilterWrapper`. The keys that describe an action are masked out for
    an env that has just restarted. Under SAME_STEP, the keys of its last step are in `final_info`.

    Attributes:
        reached: Where the last step led each env, before any restart.
    """

    def _wrap(self, env: object, arguments: dict[str, object]) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorSafetyFilterWrapper takes a Gymnasium vector env, from gym.make_vec. Use SafetyFilterWrapper "
                "on one env, or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        VectorWrapper.__init__(self, env)
        self._arguments = arguments
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._ones = np.ones(self.num_envs)
        self.reached = Reached(np.empty(0), None)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        return filtered_spec(self.env.spec, type(self), self._arguments)

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        super().replace_barrier(barrier)
        self._arguments["barrier"] = barrier

    @cached_property
    def _starts(self) -> SafeStarts:
        return SafeStarts(self.env, partial(self._supervisor.rejected_starts, insists=self._wants_safe_starts))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if seed is not None:  # A seed must give the same episodes every time.
            self._session.forget()
        with self._starts as env:
            # Gymnasium's envs take the mask out of the options, so they get a copy.
            observations, info = env.reset(seed=seed, options=options and dict(options))
        self._reader.saw(observations)
        report = self._begin_episodes(mask, 0.0, False)
        self._after_reset()
        if self._ahead is not None:
            self._ahead.saw(observations, mask)
        return observations, info | with_masks(report | self._running_totals(), mask)

    def step(self, actions: ArrayLike) -> tuple[Any, Array, Array, Array, Info]:
        self._require_reset()
        supervisor = self._supervisor
        # Under NEXT_STEP, an env that has ended spends this step on its restart, and ignores its action.
        idle = self._starts.idle()
        decision = self._decide(actions, idle)
        report = decision.info(self._system, self._budget)
        if self._shows_status:
            self._show(report["filter_status"])

        sent = self._system.actions.for_env(decision.action, self.action_space.dtype)
        with self._starts as env:
            (observations, rewards, terminated, truncated, info), self.reached = self._reader.step(env, sent)
        restarted = self._starts.restarted
        # Under SAME_STEP, an env that ends has restarted already, and its last step is described in `final_info`.
        finished = restarted if idle is None else None

        self._update_report(report, idle, restarted)
        h = self._limit_values(info, finished)
        if supervisor.account(decision, h, draws_first=idle is None or not idle[0]):
            report["in_safe_set"][supervisor.violated] = False
        if self._ahead is not None:
            self._ahead.saw(observations, restarted)
        if supervisor.penalty:
            report["penalty"] = np.asarray(supervisor.penalty(rewards, decision.correction))
            rewards = rewards - report["penalty"]
        if finished is not None:
            last_step = {key: column.copy() for key, column in report.items()} | self._running_totals()
            final_info = self._with_limits(info.get("final_info", {}), h, finished)
            info = info | {"final_info": final_info | with_masks(last_step, finished)}
        return observations, rewards, terminated, truncated, self._full_info(info, report, h, restarted)

    def _decide(self, actions: ArrayLike, idle: Array | None) -> Decision:
        """Filter the actions. Those of the `idle` envs stay as they are, since their states may be past saving."""
        supervisor = self._supervisor
        x = supervisor.read()
        nominal = checked_actions(actions, self._system, self.num_envs, idle)
        self._system.actions.require(nominal)
        rows = ALL if idle is None else np.flatnonzero(~idle)
        if self._ahead is not None:
            self._ahead.before(x, nominal, np.arange(self.num_envs)[rows].tolist(), supervisor.simulators())
        allowed = self._reader.allowed()
        if allowed is not None:
            allowed = allowed[rows]
        active = self._session.decide(
            x[rows], nominal[rows], rows, allowed=allowed, simulators=supervisor.simulators(rows)
        )
        if idle is None:
            return active
        decision = Decision(
            nominal=nominal,
            action=nominal.copy(),
            correction=np.zeros(self.num_envs),
            status=np.full(self.num_envs, PASSED, np.int8),
            after=x.copy(),
            value=np.zeros(self.num_envs),
            safe=~self._everyone,
            reasons=np.zeros((self.num_envs, 2)),
            plan=None,
        )
        for whole, part in zip(decision[:-1], active[:-1], strict=True):
            whole[rows] = part
        return decision

    def _show(self, statuses: Array) -> None:
        """Tell the envs' renderers what the filter did with each action."""
        envs = sub_envs(self.env)
        if envs.separate:
            for row, status in enumerate(statuses):
                envs.call("show_filter_status", [row], status)
        else:
            envs.core.show_filter_status(statuses)

    def _update_report(self, report: Info, idle: Array | None, restarted: Array | None) -> None:
        """Compare the step with the model, and correct the `report` if the envs went elsewhere than was predicted."""
        if idle is None:
            is_outdated = self._compare_with_model(self.reached.x, has_gaps=restarted is not None)
        else:
            is_outdated = self._compare_with_model(self.reached.x[~idle])
        if is_outdated:
            rows = self._everyone if restarted is None else ~restarted
            report["barrier_value"][rows], report["in_safe_set"][rows] = self._supervisor.assess(rows)
        report["room"] = self._session.core.errors.room * self._ones
        report["model_error"] = self._session.monitor.unexplained * self._ones

    def _limit_values(self, info: Info, finished: Array | None) -> Array:
        """Return h where the step has led, (N, n_h). For the `finished` envs, that is before their restart."""
        if not (self._env_reports_h and "constraint_values" in info):
            return self._supervisor.limit_values(self.reached)
        if finished is None:
            return info["constraint_values"]
        return np.where(finished[:, None], info["final_info"]["constraint_values"], info["constraint_values"])

    def _with_limits(self, info: Info, h: Array, mask: Array) -> Info:
        """Add `cost` and `constraint_values` to the info of an env that does not report the filter's limits itself."""
        if self._env_reports_h:
            return info
        cost = (~(h.max(axis=1) <= 0)).astype(float)
        return with_masks({"cost": cost}, mask) | info | with_masks({"constraint_values": h}, mask)

    def _begin_episodes(self, mask: Array, values: Array | float, are_safe: Array | bool) -> Info:
        """Begin new episodes in the envs `mask`, and return `barrier_value` and `in_safe_set` for all the envs.

        The other envs keep the given `values` and `are_safe`.
        """
        self._supervisor.totals[mask] = 0
        self._system.model.functions.warn_of_changes()
        return {
            "barrier_value": np.where(mask, self._supervisor.start_values, values),
            "in_safe_set": np.where(mask, self._supervisor.safe_starts, are_safe),
        }

    def _full_info(self, info: Info, report: Info, h: Array, restarted: Array | None) -> Info:
        """Return the env's `info` with the filter's keys. Those of an env that has `restarted` describe its start."""
        of_state = {"barrier_value": report.pop("barrier_value"), "in_safe_set": report.pop("in_safe_set")}
        has_acted = self._everyone
        if restarted is not None:
            has_acted = ~restarted
            of_state = self._begin_episodes(restarted, *of_state.values())
            if not self._env_reports_h:
                h = np.where(restarted[:, None], self._system.h(self._supervisor.read()), h)
        return {
            **self._with_limits(info, h, self._everyone),
            **with_masks(of_state | self._running_totals(), self._everyone),
            **with_masks(report, has_acted),
        }

    def _running_totals(self) -> Info:
        totals = self._supervisor.totals
        counts = totals.T.astype(np.int64, order="C")
        return dict(zip(TOTALS, (counts[0], counts[1], totals[:, 2].copy(), counts[3]), strict=True))
