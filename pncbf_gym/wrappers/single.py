"""The safety filter around one env."""

import os
from dataclasses import replace
from itertools import count
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.supervisor import TOTALS
from pncbf_gym.inputs import as_actions
from pncbf_gym.models.system import System
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import layers
from pncbf_gym.wrappers.common import FilterShell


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
        self._ended = False

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        # The native vector env cannot take this wrapper, so `gym.make_vec(spec)` must make sync envs.
        spec = super().spec
        return spec and replace(spec, vector_entry_point=None)

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        super().replace_barrier(barrier)
        self._saved_kwargs["barrier"], self._cached_spec = _for_spec(barrier), None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        supervisor = self._supervisor
        insists = self._insists and (options or {}).get("state") is None
        if seed is not None:  # A seed must give the same episode every time.
            self._session.forget()
        for attempt in count(1):
            observation, info = self.env.reset(seed=seed if attempt == 1 else None, options=options)
            if not supervisor.rejected_starts(observation, np.ones(1, bool), attempt, insists)[0]:
                break
        supervisor.totals[:] = 0
        self._after_reset()
        if self._ahead is not None:
            self._ahead.saw(observation, 0)
        self._ended = False
        start = {"in_safe_set": supervisor.safe_starts.item(), "barrier_value": supervisor.start_values.item()}
        return observation, info | start | self._running_totals()

    def _running_totals(self) -> dict[str, float]:
        steps, interventions, correction, violations = self._supervisor.totals.tolist()[0]
        return dict(zip(TOTALS, (int(steps), int(interventions), correction, int(violations)), strict=True))

    def action_masks(self) -> Array:
        """Which discrete actions the env allows and the filter would pass. sb3-contrib's MaskablePPO reads this."""
        return self._masks()[0]

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._require_reset()
        if self._ended and self._restarts:  # This is what the Autoreset inside would do, but from a safe start.
            observation, info = self.reset()
            return observation, 0.0, False, False, info
        system = self._system
        supervisor = self._supervisor
        session = self._session

        x = supervisor.read()
        nominal = as_actions(action, (system.n_u,))[None]
        system.actions.require(nominal)
        simulators = supervisor.simulators()
        if self._ahead is not None:
            self._ahead.before(x, nominal, [0], simulators)
        decision = session.decide(x, nominal, single=True, allowed=self._read.allowed(), simulators=simulators)
        report = decision.info_of_one(system, self._budget)
        if self._draws:
            self.env.unwrapped.show_filter_status(report["filter_status"])

        result, reached = self._read.step(self.env, system.actions.for_env(decision.action[0], self._dtype))
        observation, reward, *cost, terminated, truncated, info = result  # Safety-Gymnasium's envs have a cost.

        if self._follow(reached.x, after_end=self._ended):
            value, safe = supervisor.assess()
            report["barrier_value"] = value.item()
            report["in_safe_set"] = safe.item()
        report["room"] = session.core.errors.room
        report["model_error"] = session.monitor.unexplained
        self._ended = terminated or truncated
        has_h = self._reports_h and "constraint_values" in info
        h = info["constraint_values"][None] if has_h else supervisor.limit_values(reached)
        violated = supervisor.account(decision, h)
        if violated:
            report["in_safe_set"] = False
        if not has_h:
            info = {"cost": float(cost[0] if cost else violated)} | info | {"constraint_values": h[0]}
        if self._ahead is not None:
            self._ahead.saw(observation)
        if supervisor.penalty:
            report["penalty"] = float(supervisor.penalty(float(reward), report["correction"]))
            reward = float(reward) - report["penalty"]
        return observation, reward, *cost, terminated, truncated, info | report | self._running_totals()  # type: ignore[return-value]
