"""The safety filter around one env."""

import os
from dataclasses import replace
from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.sub_envs import layers
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.inputs import as_actions
from pncbf_gym.models.system import System
from pncbf_gym.wrappers.common import RESET_ATTEMPTS, TOTALS, WIDENED_ATTEMPTS, FilterShell
from pncbf_gym.wrappers.reader import StateSource


def _for_spec(barrier: Barrier | PathLike | None) -> Barrier | str | None:
    return os.fspath(barrier) if isinstance(barrier, os.PathLike) else barrier


class SafetyFilterWrapper(FilterShell, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Passes every action through a `SafetyFilter` before the env sees it.

    Examples:
        >>> env = SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> info["in_safe_set"]
        True

    `backup`, `time_budget`, `shield`, `alpha`, `margin`, `solver` and `condition` are the filter's. So are
    `disturbance`, `sensor_noise` and `action_delay`, which are the env's own if omitted.
    docs/filter.md lists the info keys.

    Args:
        env: An env of this package, one for which a barrier ships, or any env with `h` or `system`.
        barrier: A barrier or the path of its file. If omitted, the shipped one, or else one that needs no training.
        h, get_state, set_state: The limits to keep, and how to save the env's state, as `System.from_env` takes them.
        agent, vec_normalize: The agent whose actions will be sent, as `evaluate` takes it. The filter asks it ahead,
            and needs no rollouts while it does as foreseen. You still call `step`, with any action.
        system: The model of an env that has none of its own.
        read_state: How to get such an env's state: an attribute's name, or a function of the unwrapped env.
        correction_penalty: The reward is lowered by this times `info["correction"]`. "auto" raises the pressure until
            a learner does without the filter.
        safe_starts: Repeat a plain reset until the start is in the safe set.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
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
        options = {name: value for name, value in locals().items() if name not in ("self", "env")}
        if hasattr(env, "num_envs"):
            raise InputError(
                "SafetyFilterWrapper takes one env. Use VectorSafetyFilterWrapper on a Gymnasium vector env, "
                "or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        if not isinstance(env, gym.Env):
            raise InputError(f"SafetyFilterWrapper takes an env, not {env!r}. Pass the result of gym.make.")
        options["barrier"] = _for_spec(barrier)
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gym.Wrapper.__init__(self, env)
        self._attach(env, **options)
        self._dtype = env.action_space.dtype
        self._restarts = any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env))
        self._ended, self._totals = False, (0, 0, 0.0, 0)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        # The native vector env cannot take this wrapper, so `gym.make_vec(spec)` must make sync envs.
        spec = super().spec
        return spec and replace(spec, vector_entry_point=None)

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        super().replace_barrier(barrier)
        self._saved_kwargs["barrier"], self._cached_spec = _for_spec(barrier), None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = bool(options) and (options or {}).get("state") is not None
        if seed is not None:  # A seed must give the same episode every time.
            self._session.forget()
        self._session.restart()
        for attempt in range(RESET_ATTEMPTS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            self._read.saw(observation)
            value, safe = self._assess()
            if safe[0] or chosen or not self._safe_starts:
                break
            if attempt == WIDENED_ATTEMPTS:
                self._session.forget()
        else:
            self._give_up_on_safe_starts()
        self._after_reset()
        if self._ahead is not None:
            self._ahead.saw(observation, 0)
        self._ended, self._totals = False, (0, 0, 0.0, 0)
        totals = dict(zip(TOTALS, self._totals, strict=True))
        return observation, info | {"in_safe_set": safe.item(), "barrier_value": value.item()} | totals

    def action_masks(self) -> Array:
        """Which discrete actions the env allows and the filter would pass. sb3-contrib's MaskablePPO reads this."""
        return self._masks()[0]

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._require_reset()
        if self._ended and self._restarts:  # This is what the Autoreset inside would do, but from a safe start.
            observation, info = self.reset()
            return observation, 0.0, False, False, info
        system, before = self._system, self._begin_deciding()
        nominal = as_actions(action, (system.n_u,))[None]
        system.actions.require(nominal)
        allowed, origins = self._read.allowed(), self._origins()
        if self._ahead is not None:
            self._ahead.before(before, nominal, [0], origins)
        decision = self._session.decide(before, nominal, single=True, allowed=allowed, origins=origins)
        self._alarms.decision(decision, self._session)
        report = decision.info_of_one(system, self._budget)
        if self._draws:
            self.env.unwrapped.show_filter_status(report["filter_status"])  # type: ignore[attr-defined]
        result, reached = self._read.step(self.env, system.actions.for_env(decision.action[0], self._dtype))
        observation, reward, *cost, terminated, truncated, info = result  # Safety-Gymnasium's envs have a cost.

        if self._follow(reached.x, False, self._ended):
            value, safe = self._assess()
            report["barrier_value"], report["in_safe_set"] = value.item(), safe.item()
        report["room"], report["model_error"] = self._session.core.errors.room, self._session.monitor.unexplained
        self._ended, info = terminated or truncated, info | report
        if self._reports_h and "constraint_values" in info:
            violated = max((h := info["constraint_values"]).tolist()) > 0
        else:
            violated = not (h := self._judged(reached)[0]).max() <= 0
            info = {"cost": float(cost[0] if cost else violated)} | info | {"constraint_values": h}
        if violated:
            info["in_safe_set"] = False
            self._alarms.violation(h[None], self._session)
        steps, interventions, correction, violations = self._totals
        self._note(h, report["limit"], not steps)
        if self._ahead is not None:
            self._ahead.saw(observation)
        self._totals = (
            steps + 1,
            interventions + report["intervened"],
            correction + report["correction"],
            violations + violated,
        )
        info.update(zip(TOTALS, self._totals, strict=True))
        if self._penalty:
            info["penalty"] = float(self._penalty(float(reward), report["correction"]))
            reward = float(reward) - info["penalty"]
        return observation, reward, *cost, terminated, truncated, info  # type: ignore[return-value]
