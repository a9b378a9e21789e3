"""Find the role of each of a simulator's states in the features, by moving that state and seeing what changes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.aliases import StateFunction
from pncbf_gym.models.constraints import h_at
from pncbf_gym.models.frame import ANGLE, BODY_VELOCITY, IGNORED, PLAIN, QUATERNION, TILT, Frame
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.template import Template

# A state is moved by these multiples of its spread. A wall or a hazard may lie far beyond where random episodes go.
_SHIFTS = np.outer(0.3 * 3.0 ** np.arange(8), [1, -1]).ravel()
_SHIFTED_STATES = 5
_HEADINGS = 12  # A free body is turned at this many states.
_HEADING_ERROR = 0.05  # That may change its next state by this share of the spread.


def _invariance(
    template: Template, h: StateFunction, found: Survey, index: int, shifts: Sequence[float]
) -> tuple[bool, bool]:
    """Return whether the motion stays the same when one state is moved by each of the `shifts`, and whether h does."""
    tolerance = 1e-4 * (found.x.std(axis=0) + 1e-9)
    is_h_invariant = True
    for size, row in itertools.product(shifts, found.spaced_rows(_SHIFTED_STATES)):
        x = found.x[row]
        u = found.u[row]
        shift = np.zeros(len(x))
        shift[index] = size
        try:
            change = template.step(x + shift, u) - template.step(x, u)
            is_h_invariant &= np.allclose(h_at(h, x + shift), h_at(h, x), rtol=1e-9, atol=1e-9)
        except Exception:  # The moved state may be none that the env can have.
            return False, False
        is_wrapped = size == math.tau and (np.abs(change) <= tolerance).all()
        if not (is_wrapped or (np.abs(change - shift) <= tolerance).all()):
            return False, False
    return True, is_h_invariant


def _heading_is_free(template: Template, h: StateFunction, found: Survey, quaternion: int, velocity: int) -> bool:
    """Return whether the motion and h stay the same when a free body is turned about the vertical through the origin.

    The body's quaternion and its velocity begin at these entries of the state. Its position precedes the quaternion.
    """
    own = template.layout.own
    spread = found.x.std(axis=0) + 1e-9
    # Each pair of entries turns as a complex number does. Those of a quaternion turn by half of the angle.
    pairs = (
        (quaternion - 3, quaternion - 2, 1),
        (velocity, velocity + 1, 1),
        (quaternion, quaternion + 3, 0.5),
        (quaternion + 1, quaternion + 2, 0.5),
    )

    def turned(x: Array, angle: float) -> Array:
        y = x.copy()
        for real, imaginary, share in pairs:
            z = (x[real] + 1j * x[imaginary]) * np.exp(1j * share * angle)
            y[real] = z.real
            y[imaginary] = z.imag
        return y

    rows = found.spaced_rows(_HEADINGS)
    # MuJoCo's friction is a pyramid, so a foot that slides repeats its motion only after quarter turns.
    angles = np.resize([1, 2, 3], _HEADINGS) * math.pi / 2
    for row, angle in zip(rows, angles, strict=True):
        plain, other = (template.step(turned(found.x[row], size), found.u[row]) for size in (0.0, angle))
        if not (np.abs(turned(plain, angle) - other)[:own] <= _HEADING_ERROR * spread[:own]).all():
            return False
        if not np.allclose(h_at(h, plain), h_at(h, other), rtol=1e-2, atol=1e-3):
            return False
    return True


def _write_quaternion_roles(template: Template, h: StateFunction, found: Survey, roles: list[str]) -> None:
    """Write the role of each quaternion. The only free body loses its heading, if that and its place play no part."""
    quaternions = template.layout.access.turns
    has_one_free_body = sum(velocity is not None for velocity in quaternions.values()) == 1
    for quaternion, velocity in quaternions.items():
        roles[quaternion : quaternion + 4] = [QUATERNION, IGNORED, IGNORED, IGNORED]
        if velocity is None or not has_one_free_body:
            continue
        is_place_ignored = roles[quaternion - 3 : quaternion - 1] == [IGNORED, IGNORED]
        if is_place_ignored and _heading_is_free(template, h, found, quaternion, velocity):
            roles[quaternion] = TILT
            roles[velocity : velocity + 3] = [BODY_VELOCITY, IGNORED, IGNORED]


def _with_roles(frame: Frame, template: Template, h: StateFunction, found: Survey, in_quaternion: Array) -> Frame:
    """Return a frame with the roles and the kicks that moving each state shows."""
    layout = template.layout
    roles = list(frame.roles)
    kicks = list(frame.kicks)
    for i in range(layout.own):
        if in_quaternion[i] or i in layout.access.bounded:
            continue
        shifts = frame.spread[i] * _SHIFTS
        if i - layout.access.size in layout.hidden.physical:  # A mass or the like has no meaning far out.
            shifts = shifts[:4]
        is_motion_invariant, is_h_invariant = _invariance(template, h, found, i, shifts.tolist())
        if is_motion_invariant and is_h_invariant:
            roles[i] = IGNORED
        elif is_motion_invariant or layout.names[i].startswith("qvel"):
            kicks[i] = frame.spread[i]
        elif np.ptp(found.x[:, i]) > 3 and all(_invariance(template, h, found, i, [math.tau])):
            roles[i] = ANGLE
    _write_quaternion_roles(template, h, found, roles)
    return replace(frame, roles=roles, kicks=kicks)


def frame_of(template: Template, h: StateFunction, found: Survey, with_roles: bool) -> Frame:
    """Return the frame that a survey suggests. Without roles this takes no steps, and leaves every state plain."""
    layout = template.layout
    frame = Frame.of(found.x, h, found.failure_times, found.passive_failure_times)
    in_quaternion = np.zeros(found.x.shape[1], bool)
    for quaternion in layout.access.turns:
        in_quaternion[quaternion : quaternion + 4] = True
    frame = replace(
        frame,
        low=np.where(in_quaternion, -1.0, frame.low).tolist(),
        high=np.where(in_quaternion, 1.0, frame.high).tolist(),
        roles=[PLAIN] * layout.own + [IGNORED] * len(layout.reports.names),
    )
    if with_roles:
        return _with_roles(frame, template, h, found, in_quaternion)
    return frame
