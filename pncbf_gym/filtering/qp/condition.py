"""The discrete-time barrier condition on one state, as kernels check it.

With W = B + margin, every entry of the barrier must keep W(next) <= decay × W(now), under any disturbance.
"""

from typing import NamedTuple

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner

# A corrected action may miss the condition by this much, in the barrier's units, for the sake of rounding.
TOLERATED = 1e-3


class Condition(NamedTuple):
    """The numbers in the condition.

    Attributes:
        margin: How far below 0 the barrier is to stay.
        decay_inside: The factor on W(now) where W <= 0.
        decay_outside: The factor where W > 0. It is smaller, so that the state returns quickly.
        disturbance: How far a disturbance can move the effect of each control, (n_u,).
        needs_data: Whether the condition is waived at states outside the barrier's training data.
    """

    margin: float
    decay_inside: float
    decay_outside: float
    disturbance: Array
    needs_data: bool


@inner
def is_disturbed(condition: Condition) -> bool:
    """Return whether the condition allows for a disturbance. If it does, it cannot be checked without slopes."""
    return bool(condition.disturbance[0] > 0)


@inner
def highest_allowed(condition: Condition, now: float, is_corrected: bool) -> float:
    """Return the highest B(next) that the condition allows, given B(now).

    A corrected action comes from a linearised problem, so it is given some tolerance. Inside the safe set, that is
    half of the rise that the condition allows, but no more than half of the room that is left below W = 0.
    """
    shifted = now + condition.margin
    if shifted <= 0:
        allowed = shifted * condition.decay_inside
        room = min(allowed - shifted, -allowed)
    else:
        allowed = shifted * condition.decay_outside
        room = 0.0
    if is_corrected:
        return allowed - condition.margin + (0.5 * room + TOLERATED)
    return allowed - condition.margin


@inner
def worst_rise(condition: Condition, slopes: Array) -> float:
    """Return how far the disturbance can raise one entry of B(next), to first order, given its slopes (n_u,)."""
    total = 0.0
    for j in range(len(slopes)):
        total += condition.disturbance[j] * abs(slopes[j])
    return total


@inner
def is_met(condition: Condition, now: Array, values: Array, slopes: Array, is_corrected: bool) -> bool:
    """Return whether the next `values` (n_b,) meet the condition, given the values `now`.

    The `slopes` are those of the next values by the controls, (n_b, n_u). With no disturbance, (n_b, 0) will do.
    """
    met = True
    for i in range(len(values)):
        met &= values[i] + worst_rise(condition, slopes[i]) <= highest_allowed(condition, now[i], is_corrected)
    return met
