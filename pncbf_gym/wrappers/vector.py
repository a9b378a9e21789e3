"""The safety filter around a vector env."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.starts import merge_rows, reset_rows
from pncbf_gym.envs.vector import checked_actions, with_masks
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.filter import Decision
from pncbf_gym.filtering.proposal import PASSED
from pncbf_gym.systems.system import System
from pncbf_gym.wrappers.common import RESET_ATTEMPTS, TOTALS, FilterShell
from pncbf_gym.wrappers.inspection import StateSource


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
        shield: bool = True,
        alpha: float | None = None,
        margin: float | None = None,
        solver: str | None = None,
        condition: str | None = None,
        system: System | None = None,
        read_state: StateSource = None,
        correction_penalty: float = 0.0,
        safe_starts: bool = True,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorSafetyFilterWrapper takes a Gymnasium vector env, from gym.make_vec. Use SafetyFilterWrapper "
                "on one env, or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        VectorWrapper.__init__(self, env)
        self._attach(
            env,
            system=system,
            read_state=read_state,
            correction_penalty=correction_penalty,
            safe_starts=safe_starts,
            **dict(barrier=barrier, shield=shield, alpha=alpha, margin=margin, solver=solver, condition=condition),
        )
        # Sync envs share one metadata dict among all instances of a class, so their own attribute comes first.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._mode = AutoresetMode(mode)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._ended = ~self._everyone
        self._totals = np.zeros((len(TOTALS), self.num_envs))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = reset_rows(self.env, seed, options)
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        report = {"barrier_value": np.zeros(self.num_envs), "in_safe_set": ~self._everyone}
        observations = self._begin(mask, observations, info, report, options)
        self._started, self._ended = True, self._ended & ~mask
        return observations, info | with_masks(report | self._running_totals(), mask)

    def _begin(
        self, mask: Array, observations: Any, info: dict[str, Any], report: dict[str, Any], options: dict[str, Any]
    ) -> Any:
        """Assess the new episodes of `mask` into `report`, and draw again the starts that are not safe."""
        self._totals[:, mask] = 0
        for _ in range(RESET_ATTEMPTS):
            report["barrier_value"][mask], report["in_safe_set"][mask] = self.filter._assess(self._read()[mask])
            mask = mask & ~report["in_safe_set"]
            if not (self._safe_starts and mask.any()) or options.get("state") is not None:
                return observations
            fresh, update = self.env.reset(options=options | {"reset_mask": mask.copy()})
            observations = self._merge_observations(observations, fresh, mask)
            merge_rows(info, update, mask)
        self._give_up_on_safe_starts()
        return self._begin(mask, observations, info, report, options)

    def _merge_observations(self, old: Any, new: Any, mask: Array) -> Any:
        if isinstance(old, np.ndarray):
            return np.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)
        rows = zip(mask, iterate(self.observation_space, old), iterate(self.observation_space, new), strict=True)
        space = self.single_observation_space
        out: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, [b if m else a for m, a, b in rows], out)

    def _running_totals(self) -> dict[str, Array]:
        return {
            key: total.astype(float if key == "episode_correction" else np.int64)
            for key, total in zip(TOTALS, self._totals, strict=True)
        }

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("The filter has no state to work from yet. Call reset() before step().")
        safety, before = self.filter, self._read()
        idle = self._ended if self._mode == AutoresetMode.NEXT_STEP and self._ended.any() else None
        nominal = checked_actions(actions, safety.system, self.num_envs, idle)
        decision = safety._decide(before, nominal)
        if idle is not None:
            decision.action[idle], decision.correction[idle], decision.status[idle] = nominal[idle], 0.0, PASSED
        report = decision.info()
        if self._draws:
            self.env.unwrapped.show_filter_status(report["filter_status"])  # type: ignore[attr-defined]
        sent = decision.action.astype(self.single_action_space.dtype)
        observations, rewards, terminated, truncated, info = self.env.step(sent)

        self._ended = terminated | truncated
        same_step = self._mode == AutoresetMode.SAME_STEP and self._ended.any()
        restarted = self._ended if same_step else idle
        info = dict(info)
        after = self._follow_up(before, decision, restarted, report)
        last_info = info.setdefault("final_info", {}) if same_step else {}
        own = {} if "constraint_values" in info else self._constraints(after)
        costs = info.get("cost", own.get("cost", np.zeros(self.num_envs)))
        if same_step:
            costs = np.where(self._ended, last_info.get("cost", costs), costs)
        self._totals += [self._everyone, report["intervened"], decision.correction, costs > 0]
        if self._penalty:
            rewards = rewards - self._penalty * decision.correction
        if same_step:
            last = {key: value.copy() for key, value in report.items()} | self._running_totals()
            info["final_info"] = with_masks(own, self._ended) | last_info | with_masks(last, self._ended)
        if restarted is not None:
            observations = self._begin(restarted, observations, info, report, {})
            own = own and self._constraints(self._read())
        info = with_masks(own, self._everyone) | info
        of_state = {key: report.pop(key) for key in ("barrier_value", "in_safe_set")} | self._running_totals()
        info |= with_masks(report, self._everyone if restarted is None else ~restarted)
        return observations, rewards, terminated, truncated, info | with_masks(of_state, self._everyone)

    def _follow_up(self, before: Array, decision: Decision, restarted: Array | None, report: dict[str, Any]) -> Array:
        """The states that the step reached, with `report` brought up to date where the model missed them."""
        after = self._read()
        if restarted is not None:  # The last state of an episode that has restarted cannot be read any more.
            after = np.where(restarted[:, None], decision.after, after)
        if self._watch.departs(before, decision.action, decision.after, after):
            report["barrier_value"], report["in_safe_set"] = self.filter._assess(after)
        return after

    def _constraints(self, x: Array) -> dict[str, Array]:
        """The keys that this package's envs report, for an env that does not."""
        h = self.filter.system.h(x)
        return {"constraint_values": h, "cost": (h.max(axis=1) > 0).astype(float)}
