"""What a Stable-Baselines3 learner can take from the filter: metrics, and the actions that were executed."""

import sys
from collections import Counter
from itertools import compress
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback

from pncbf_gym.arrays import Array, Info
from pncbf_gym.errors import InputError


def _violated(info: Info) -> bool:
    """Return whether a step broke a limit. h comes first, since another package's `cost` may be about other things."""
    if "constraint_values" in info:
        return bool(max(info["constraint_values"].tolist()) > 0)
    return bool(info["cost"] > 0)


class SafetyCallback(BaseCallback):
    """Logs how often limits are broken, and how much the filter does.

    `safety/violations` is a total. `safety/intervention_rate` and `safety/mean_correction` are means over the steps
    since the last log. The totals of each limit are under `safety/violations/NAME` and `safety/interventions/NAME`.
    On an unfiltered env it logs the violations alone.

    Attributes:
        violations: How many steps have broken a limit so far.
        violations_by_limit: That count for each limit, by its name.
        interventions_by_limit: How many actions have been changed for each limit.
    """

    def __init__(self) -> None:
        super().__init__()
        self.violations = 0
        self.violations_by_limit = Counter[str]()
        self.interventions_by_limit = Counter[str]()

    def _count_by_limit(self, infos: list[Info]) -> None:
        for info in infos:
            if info["limit"] is not None:
                self.interventions_by_limit[info["limit"]] += 1
            if _violated(info):
                names = self.training_env.get_attr("limit_names", 0)[0]
                self.violations_by_limit.update(compress(names, ~(info["constraint_values"] <= 0)))
        for kind, counts in (("violations", self.violations_by_limit), ("interventions", self.interventions_by_limit)):
            for name, count in counts.items():  # The console cuts long keys short, and refuses two that are then alike.
                self.logger.record(f"safety/{kind}/{name}", count, exclude=("stdout", "log"))

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        if "cost" not in infos[0]:
            raise InputError('SafetyCallback found no "cost" in the info. Wrap the env in SafetyFilterWrapper.')
        self.violations += sum(map(_violated, infos))
        self.logger.record("safety/violations", self.violations)
        if "intervened" in infos[0]:
            self._count_by_limit(infos)
            for name, key in (("intervention_rate", "intervened"), ("mean_correction", "correction")):
                self.logger.record_mean(f"safety/{name}", sum(info[key] for info in infos) / len(infos))
        return True


class ExecutedActionReplayBuffer(ReplayBuffer):
    """Stores the action that the filter executed in place of the agent's. Pass it as `replay_buffer_class`.

    The critic then learns the real dynamics, but never sees the actions that the filter replaces, so a
    `correction_penalty` is refused.
    """

    _limits: Array | None = None

    def __new__(cls, *arguments: Any, **options: Any) -> "ExecutedActionReplayBuffer":
        # Stable-Baselines3 picks a buffer by the model's settings only if it is given none, and tells this one nothing.
        if getattr(sys._getframe(1).f_locals.get("self"), "n_steps", 1) > 1 or options.get("n_steps", 1) > 1:
            raise InputError("ExecutedActionReplayBuffer has no n-step returns. Leave out n_steps, or this buffer.")
        space = options.get("observation_space", arguments[1] if len(arguments) > 1 else None)
        return super().__new__(_OfDicts if isinstance(space, Dict) and cls is ExecutedActionReplayBuffer else cls)

    def _differ_by_clipping(self, sent: Array, seen: Array) -> bool:
        """Return whether the filter saw what was sent, or that clipped to limits which are the same every time."""
        if self._limits is None:
            self._limits = np.full((2, sent.shape[1]), np.nan)
        limits = self._limits
        for row, j in np.argwhere(np.abs(sent - seen) > 1e-3):
            side = int(sent[row, j] > seen[row, j])
            if np.isnan(limits[side, j]):
                limits[side, j] = seen[row, j]
            if abs(seen[row, j] - limits[side, j]) > 1e-6 or abs(seen[row, j]) > 1 + 1e-3:
                return False
        return True

    def add(self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: list[Info]) -> None:
        if "executed_action" not in infos[0]:
            raise InputError("ExecutedActionReplayBuffer needs a filtered env. Wrap it in SafetyFilterWrapper.")
        if "penalty" in infos[0]:
            raise InputError(
                "ExecutedActionReplayBuffer would charge correction_penalty to the filter's action, not the agent's",
                "Leave out replay_buffer_class, or correction_penalty.",
            )
        space = self.action_space
        if not isinstance(space, Box):
            super().add(obs, next_obs, np.array([info["executed_action"] for info in infos]), reward, done, infos)
            return
        nominal, executed = (
            2 * (np.array([info[key] for info in infos]) - space.low) / (space.high - space.low) - 1
            for key in ("nominal_action", "executed_action")
        )
        if not self._differ_by_clipping(np.reshape(action, nominal.shape), nominal):
            raise InputError(
                "The filter saw other actions than the agent sent, so the executed ones are in other units. Remove "
                "the action wrapper outside the filter: off-policy methods rescale actions by themselves."
            )
        super().add(obs, next_obs, executed, reward, done, infos)


class _OfDicts(ExecutedActionReplayBuffer, DictReplayBuffer):  # type: ignore[misc]
    pass
