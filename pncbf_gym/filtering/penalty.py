"""What a wrapper takes from the reward for a correction."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number

# The pressure is the charge for a correction of a half-range, in typical rewards of a step. It starts low, so that the
# learner finds its task first. More than the most would outweigh the end of an episode.
_LEAST, _MOST = 2.0, 60.0
_STEPS = 15_000  # In which it moves by 1.
# The share of changed actions above which it rises, and the steps over which that share is taken. One
# intervention would have ended a whole episode, so it is far less than one in an episode.
_TOLERATED, _MEMORY = 1e-4, 10_000
# The share of the charge that any intervention costs. A small one would have been a violation all the same.
_FLAT = 0.3


class TypicalReward:
    """The mean size of all the rewards that it has been called with."""

    def __init__(self) -> None:
        self._count, self._total = 0, 0.0

    def __call__(self, rewards: Any) -> float:
        self._count, self._total = self._count + np.size(rewards), self._total + float(np.abs(rewards).sum())
        return self._total / self._count or 1.0  # A sparse reward may not have shown yet.


class Penalty:
    """`pressure` times the correction."""

    def __init__(self, pressure: float) -> None:
        self.pressure = pressure

    def __call__(self, rewards: Any, corrections: Any) -> Any:
        return self.pressure * corrections


class AutoPenalty(Penalty):
    """Its pressure rises for as long as the learner needs the filter, and eases when it does not."""

    def __init__(self) -> None:
        super().__init__(_LEAST)
        self._typical, self._rate = TypicalReward(), 1.0

    def __call__(self, rewards: Any, corrections: Any) -> Any:
        count, changed = np.size(rewards), np.greater(corrections, 0)
        self._rate += min(count / _MEMORY, 1) * (float(changed.mean()) - self._rate)
        push = min(self._rate / _TOLERATED - 1, 1)
        self.pressure = min(max(self.pressure + push * count / _STEPS, _LEAST), _MOST)
        return self.pressure * self._typical(rewards) * (_FLAT * changed + (1 - _FLAT) * corrections)


def recorded_penalties(infos: Mapping[str, Any] | Iterable[Mapping[str, Any]]) -> Array:
    """Return the penalty that was charged in each of some earlier steps, given their infos or the info of one."""
    try:
        if isinstance(infos, Mapping):
            return np.asarray(infos["penalty"])
        return np.array([info["penalty"] for info in infos])
    except (KeyError, TypeError):
        raise InputError(
            "compute_reward was not given the infos of the steps, so the reward would lose its correction_penalty",
            'With HerReplayBuffer, pass replay_buffer_kwargs={"copy_info_dict": True}.',
        ) from None


def penalty_for(option: float | str) -> Penalty | None:
    if isinstance(option, str):
        if option != "auto":
            raise InputError(f'correction_penalty is {option!r}. Pass a number, or "auto".')
        return AutoPenalty()
    return Penalty(size) if (size := require_number("correction_penalty", option)) else None
