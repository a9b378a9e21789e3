"""The safety filter around one env."""

import os
from dataclasses import replace
from itertools import count
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Info
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.supervisor import TOTALS
from pncbf_gym.inputs import as_actions
from pncbf_gym.sub_envs import layers
from pncbf_gym.wrappers.common import FilterWrapper


def _for_spec(barrier: Barrier | PathLike | None) -> Barrier | str | None:
    """Return the barrier as a spec records it. A path becomes text, so that the spec can be saved as JSON."""
    return os.fspath(barrier) if isinstance(barrier, os.PathLike) else barrier


class SafetyFilterWrapper(FilterWrapper, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Passes every action through a `SafetyFilter` before the env sees it.

    Examples:
        >>> env = SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> info["in_safe_set"]
        True

    Only `env` is required, and the arguments after `barrier` are keywords.
    `backup`, `time_budget`, `shield`, `alpha`, `margin`, `solver` and `condition` go to the `SafetyFilter`. So do
    `disturbance`, `sensor_noise` and `action_delay`, which are the env's own if omitted.
    docs/filter.md lists the info keys.

    Args:
        env: An env of this package, one for which a barrier ships, or any env with `h` or `system`.
        barrier: A barrier or the path of its file. If it is omitted, the shipped one is used, or else one that needs
            no training.
        h, get_state, set_state: The limits to keep, and how to save the env's state, as `System.from_env` takes them.
        agent, vec_normalize: The agent whose actions will be sent, as `evaluate` takes it. The filter asks it ahead,
            and needs no rollouts while it does as foreseen. You still call `step`, with any action.
        system: The model of an env that has none of its own.
        read_state: How to get the state of such an env: an attribute's name, or a function of the unwrapped env.
        correction_penalty: The reward is lowered by this times `info["correction"]`. "auto" raises the factor until
            a learner does without the filter. There is none by default.
        safe_starts: Repeat a plain reset until the start is in the safe set. This is on by default.
    """

    def _wrap(self, env: object, arguments: dict[str, Any]) -> None:
        if hasattr(env, "num_envs"):
            raise InputError(
                "SafetyFilterWrapper takes one env. Use VectorSafetyFilterWrapper on a Gymnasium vector env, "
                "or pncbf_gym.sb3.make_filtered_vec_env for Stable-Baselines3."
            )
        if not isinstance(env, gym.Env):
            raise InputError(f"SafetyFilterWrapper takes an env, not {env!r}. Pass the result of gym.make.")
        recorded = arguments | {"barrier": _for_spec(arguments["barrier"])}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **recorded)
        gym.Wrapper.__init__(self, env)
        self._dtype = env.action_space.dtype
        self._has_autoreset = any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env))
        self._has_ended = False

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        # The native vector env cannot take this wrapper, so `gym.make_vec(spec)` must make sync envs.
        spec = super().spec
        return spec and replace(spec, vector_entry_point=None)

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        super().replace_barrier(barrier)
        self._saved_kwargs["barrier"] = _for_spec(barrier)
        self._cached_spec = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        supervisor = self._supervisor
        may_reject = self._wants_safe_starts and (options or {}).get("state") is None
        if seed is not None:  # A seed must give the same episode every time.
            self._session.forget()
        for attempt in count(1):
            observation, info = self.env.reset(seed=seed, options=options)
            if not supervisor.rejected_starts(observation, np.ones(1, bool), attempt, may_reject)[0]:
                break
            seed = None
        supervisor.totals[:] = 0
        self._after_reset()
        if self._ahead is not None:
            self._ahead.saw(observation, 0)
        self._has_ended = False
        report = {"in_safe_set": supervisor.safe_starts.item(), "barrier_value": supervisor.start_values.item()}
        return observation, {**info, **report, **self._running_totals()}

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        self._require_reset()
        if self._has_ended and self._has_autoreset:  # This is what that wrapper would do, but from a safe start.
            observation, info = self.reset()
            return observation, 0.0, False, False, info
        system = self._system
        supervisor = self._supervisor
        session = self._session

        # Decide on the action.
        x = supervisor.read()
        nominal = as_actions(action, (system.n_u,))[None]
        system.actions.require(nominal)
        simulators = supervisor.simulators()
        if self._ahead is not None:
            self._ahead.before(x, nominal, [0], simulators)
        decision = session.decide(x, nominal, single=True, allowed=self._reader.allowed(), simulators=simulators)
        report = decision.info_of_one(system, self._budget)
        if self._shows_status:
            self.env.unwrapped.show_filter_status(report["filter_status"])

        # Take the real step. Safety-Gymnasium's envs return a cost after the reward.
        result, reached = self._reader.step(self.env, system.actions.for_env(decision.action[0], self._dtype))
        observation, reward, *cost, terminated, truncated, info = result

        # Compare it with the model.
        if self._compare_with_model(reached.x, had_ended=self._has_ended):
            value, is_safe = supervisor.assess()
            report["barrier_value"] = value.item()
            report["in_safe_set"] = is_safe.item()
        report["room"] = session.core.errors.room
        report["model_error"] = session.monitor.unexplained
        self._has_ended = terminated or truncated

        # Judge it by the limits.
        if self._env_reports_h and "constraint_values" in info:
            is_violated = supervisor.account(decision, info["constraint_values"][None])
        else:
            h = supervisor.limit_values(reached)
            is_violated = supervisor.account(decision, h)
            info = {"cost": float(cost[0] if cost else is_violated), **info, "constraint_values": h[0]}
        if is_violated:
            report["in_safe_set"] = False

        if self._ahead is not None:
            self._ahead.saw(observation)
        if supervisor.penalty:
            report["penalty"] = float(supervisor.penalty(float(reward), report["correction"]))
            reward = float(reward) - report["penalty"]
        info = {**info, **report, **self._running_totals()}
        return observation, reward, *cost, terminated, truncated, info  # type: ignore[return-value]

    def _running_totals(self) -> Info:
        steps, interventions, correction, violations = self._supervisor.totals.tolist()[0]
        return dict(zip(TOTALS, (int(steps), int(interventions), correction, int(violations)), strict=True))
