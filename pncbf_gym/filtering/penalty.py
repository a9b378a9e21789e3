"""What a wrapper takes from the reward for a correction."""

from collections.abc import Iterable

import numpy as np

from pncbf_gym.arrays import Array, Info
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number

Infos = Info | Iterable[Info]

# The automatic price is the charge for a correction of a half-range, in typical rewards of a step.
# It starts low, so that the learner finds its task first.
_LOWEST_PRICE = 2.0
# A higher price than this would outweigh the end of an episode.
_HIGHEST_PRICE = 60.0
# The price changes by at most 1 in this many steps.
_STEPS_PER_UNIT = 15_000
# It rises while more than this share of the actions is changed. With no filter, one such action would have ended a
# whole episode, so the share is far less than one action in an episode.
_TOLERATED_RATE = 1e-4
# That share is a moving average over about this many steps.
_RATE_STEPS = 10_000
# Any intervention costs this share of the price. Even a small one stands for a violation that was avoided.
_FLAT_SHARE = 0.3


class TypicalReward:
    """Keeps the mean absolute value of all the rewards that it has been called with."""

    def __init__(self) -> None:
        self._count = 0
        self._total = 0.0

    def __call__(self, rewards: Array | float) -> float:
        """Take in more rewards, and return the mean so far. While all have been 0, as sparse ones may be, it is 1."""
        self._count += np.size(rewards)
        self._total += float(np.abs(rewards).sum())
        return self._total / self._count or 1.0


class Penalty:
    """Charges a fixed `price` for each half-range of correction."""

    def __init__(self, price: float) -> None:
        self.price = price

    def __call__(self, rewards: Array | float, corrections: Array | float) -> Array | float:
        """Return what to take from the `rewards` of one step, in one env or in each of a batch."""
        return self.price * corrections


class AutoPenalty(Penalty):
    """Raises its price for as long as the learner needs the filter, and lowers it when the learner does not."""

    def __init__(self) -> None:
        super().__init__(_LOWEST_PRICE)
        self._typical = TypicalReward()
        self._intervention_rate = 1.0

    def __call__(self, rewards: Array | float, corrections: Array | float) -> Array | float:
        count = np.size(rewards)
        is_changed = np.greater(corrections, 0)
        self._intervention_rate += min(count / _RATE_STEPS, 1) * (float(is_changed.mean()) - self._intervention_rate)
        trend = min(self._intervention_rate / _TOLERATED_RATE - 1, 1)
        self.price = min(max(self.price + trend * count / _STEPS_PER_UNIT, _LOWEST_PRICE), _HIGHEST_PRICE)
        shares = np.where(is_changed, _FLAT_SHARE + (1 - _FLAT_SHARE) * corrections, 0.0)
        return self.price * self._typical(rewards) * shares


def recorded_penalties(infos: Infos) -> Array:
    """Return the penalty that was charged in each of some earlier steps, given their infos or the info of one."""
    try:
        if isinstance(infos, dict):
            return np.asarray(infos["penalty"])
        return np.array([info["penalty"] for info in infos])
    except (KeyError, TypeError):
        raise InputError(
            "compute_reward was not given the infos of the steps, so the reward would lose its correction_penalty",
            'With HerReplayBuffer, pass replay_buffer_kwargs={"copy_info_dict": True}.',
        ) from None


def penalty_for(option: float | str) -> Penalty | None:
    """Return the penalty that a wrapper's `correction_penalty` asks for, or None if that is 0."""
    if isinstance(option, str):
        if option != "auto":
            raise InputError(f'correction_penalty is {option!r}. Pass a number, or "auto".')
        return AutoPenalty()
    price = require_number("correction_penalty", option)
    return Penalty(price) if price else None
