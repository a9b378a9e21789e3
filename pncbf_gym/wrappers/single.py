"""The safety filter around one env."""

import os
from typing import Any, SupportsFloat

import gymnasium as gym

from pncbf_gym.arrays import as_shaped
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.systems.system import System
from pncbf_gym.wrappers.common import RESET_ATTEMPTS, TOTALS, FilterShell
from pncbf_gym.wrappers.inspection import StateSource


class SafetyFilterWrapper(FilterShell, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Passes every action through a `SafetyFilter` before the env sees it.

    >>> env = SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0"))
    >>> observation, info = env.reset(seed=0)
    >>> info["in_safe_set"]
    True

    `shield`, `alpha`, `margin`, `solver` and `condition` are the filter's. docs/filter.md lists the info keys.

    Args:
        env: An env of this package, or any env with `system`.
        barrier: A barrier or the path of its file. The shipped one if omitted.
        system: The model of an env that has none of its own.
        read_state: How to get such an env's state: an attribute's name, or a function of the unwrapped env.
        correction_penalty: The reward is lowered by this times `info["correction"]`.
        safe_starts: Repeat a plain reset until the filter vouches for the start.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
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
        if hasattr(env, "num_envs"):
            raise InputError(
                "SafetyFilterWrapper takes one env. Use VectorSafetyFilterWrapper on a Gymnasium vector env, "
                "or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        if not isinstance(env, gym.Env):
            raise InputError(f"SafetyFilterWrapper takes an env, not {env!r}. Pass the result of gym.make.")
        options: dict[str, Any] = dict(
            barrier=os.fspath(barrier) if isinstance(barrier, os.PathLike) else barrier,
            shield=shield,
            alpha=alpha,
            margin=margin,
            solver=solver,
            condition=condition,
            system=system,
            read_state=read_state,
            correction_penalty=correction_penalty,
            safe_starts=safe_starts,
        )
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gym.Wrapper.__init__(self, env)
        self._attach(env, **options)
        self._dtype = env.action_space.dtype
        self._steps, self._interventions, self._correction, self._violations = 0, 0, 0.0, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = bool(options) and (options or {}).get("state") is not None
        for attempt in range(RESET_ATTEMPTS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            value, vouched = self.filter._assess(self._read())
            if vouched[0] or chosen or not self._safe_starts:
                break
        else:
            self._give_up_on_safe_starts()
        self._started = True
        self._steps, self._interventions, self._correction, self._violations = zeros = 0, 0, 0.0, 0
        totals = dict(zip(TOTALS, zeros, strict=True))
        return observation, info | {"in_safe_set": vouched.item(), "barrier_value": value.item()} | totals

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("The filter has no state to work from yet. Call reset() before step().")
        safety, before = self.filter, self._read()
        decision, report = safety._decide_one(before, as_shaped(action, (safety.system.n_u,), "action")[None])
        if self._draws:
            self.env.unwrapped.show_filter_status(report["filter_status"])  # type: ignore[attr-defined]
        observation, reward, terminated, truncated, info = self.env.step(decision.action[0].astype(self._dtype))

        after = self._read()
        if self._watch.departs(before, decision.action, decision.after, after):
            value, vouched = safety._assess(after)
            report["barrier_value"], report["in_safe_set"] = value.item(), vouched.item()
        info = info | report
        if "constraint_values" not in info:
            info["constraint_values"] = safety.system.h(after[0])
            info.setdefault("cost", float(info["constraint_values"].max() > 0))
        info["episode_steps"] = self._steps = self._steps + 1
        info["episode_interventions"] = self._interventions = self._interventions + report["intervened"]
        info["episode_correction"] = self._correction = self._correction + report["correction"]
        info["episode_violations"] = self._violations = self._violations + bool(info.get("cost"))
        if self._penalty:
            reward = float(reward) - self._penalty * report["correction"]
        return observation, reward, terminated, truncated, info
