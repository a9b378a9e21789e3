"""The frame of an env that has no equations: the state box, scales, features and horizon that its episodes suggest.

This has nothing to do with the frames of MuJoCo's physics.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.errors import BarrierError, InputError
from pncbf_gym.inputs import as_shaped, require_count
from pncbf_gym.models.aliases import Arguments, Json, Sampler, StateFunction
from pncbf_gym.models.checks import checked_box, checked_h_scale
from pncbf_gym.models.constraints import h_at_each
from pncbf_gym.readers.reader import Envs

# A state's role says which features it gives. Barrier files hold these strings.
PLAIN = "plain"  # The state is centred, scaled, and compressed far from its centre.
ANGLE = "angle"  # It gives its sine and its cosine.
IGNORED = "ignored"  # It gives none.
# These mark the first entry of a quaternion or of a velocity. The other entries are IGNORED.
QUATERNION = "turn"  # It gives its rotation matrix.
TILT = "tilt"  # The quaternion of the only free body, whose heading plays no part, gives only the way up.
BODY_VELOCITY = "carried"  # That body's velocity is taken in the body's own axes.

# The horizon is a multiple of the steps in which a limit is broken: under random actions, or under the middle action.
_RANDOM_FAILURE_TIMES = 7
_PASSIVE_FAILURE_TIMES = 1.4
_SHORTEST_HORIZON = 60
_LONGEST_HORIZON = 200
_SCALED_STATES = 400  # h_scale is estimated from about this many states.
_OPTIONS = (
    *("name", "dt", "episode_steps", "horizon", "state_box", "features", "h_scale", "sample", "policy"),
    *("test_policy", "training", "state_names", "constraint_names"),
)


def _rotation(quaternion: Array) -> list[list[Value]]:
    """Return the rotation matrix of a quaternion of any length. Its last row is the way up, in the body's axes."""
    w, x, y, z = quaternion
    s = 2 / (w * w + x * x + y * y + z * z + 1e-30)
    return [
        [1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)],
        [s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)],
        [s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)],
    ]


def _in_body_axes(quaternion: Array, vector: Array) -> list[Value]:
    """Return a vector of the world in the axes of a body."""
    axes = zip(*_rotation(quaternion), strict=True)
    return [sum(a * b for a, b in zip(axis, vector, strict=True)) for axis in axes]


def _compressed(value: Value, spread: float) -> Value:
    """Return about value / spread near zero, and a logarithm of that far away."""
    return 2 * math.asinh(value / (2 * spread))


def _usual_h_scale(h: StateFunction, x: Array) -> Array:
    """Return half of the median distance of the safe states among x from each limit, or 1 where that is 0."""
    depths = -h_at_each(h, x[:: max(1, len(x) // _SCALED_STATES)])
    is_safe = depths.min(axis=1) >= 0
    usual = np.median(depths[is_safe], axis=0) if is_safe.any() else depths[0]
    return np.where(usual > 0, usual / 2, 1.0)


@dataclass(frozen=True)
class Frame:
    """How the networks see an env's states.

    A barrier file keeps its frame, since episodes differ between machines and between versions of a simulator.

    Attributes:
        low, high: The state box.
        centre, spread: What each state is centred on and divided by, in the features.
        roles: The role of each state. It is IGNORED where neither h nor the motion depends on the state.
        kicks: The size of a change in each state that leaves any state physically possible, or 0 if none is known.
        hidden: A simulator's hidden numbers, as JSON. It is None in older files, so that they must be found again.
        typical: The seed of a random simulator's step, where the step is given none.
    """

    low: list[float]
    high: list[float]
    centre: list[float]
    spread: list[float]
    roles: list[str]
    kicks: list[float]
    h_scale: list[float]
    horizon: int
    hidden: list[Any] | None = None
    typical: int = 0

    @classmethod
    def checked(cls, saved: Json) -> "Frame":
        """Return the frame that a barrier file holds. Raise if it is malformed."""
        try:
            frame = cls(**saved)
            table = np.array([frame.low, frame.high, frame.centre, frame.spread, frame.kicks], float)
            if np.isfinite(table).all() and table.shape == (5, len(frame.roles)) and (table[3] > 0).all():
                return frame
        except (TypeError, ValueError):
            pass
        raise BarrierError("This barrier's frame is malformed. Restore its file from a copy, or train again.")

    @classmethod
    def of(
        cls, x: Array, h: StateFunction, failure_times: Sequence[int], passive_failure_times: Sequence[int] = ()
    ) -> "Frame":
        """Return the frame that some episodes suggest.

        Args:
            x: Their states within the limits, (N, n_x).
            failure_times: The length of each episode of random actions that broke a limit.
            passive_failure_times: The same for episodes that held the middle action.
        """
        spread = np.maximum(x.std(axis=0), 1e-3 * np.abs(x).max(axis=0))
        horizon = max(
            _RANDOM_FAILURE_TIMES * np.median(failure_times or [0]),
            _PASSIVE_FAILURE_TIMES * np.median(passive_failure_times or [0]),
        )
        return cls(
            low=x.min(axis=0).tolist(),
            high=x.max(axis=0).tolist(),
            centre=np.median(x, axis=0).tolist(),
            spread=np.where(spread > 0, spread, 1.0).tolist(),
            roles=[PLAIN] * x.shape[1],
            kicks=[0.0] * x.shape[1],
            h_scale=_usual_h_scale(h, x).tolist(),
            horizon=int(np.clip(horizon, _SHORTEST_HORIZON, _LONGEST_HORIZON)),
        )

    def with_options(self, options: Arguments) -> "Frame":
        """Return this frame with any box, horizon and h_scale that the user has given."""
        frame = self
        if "state_box" in options:
            frame = frame._with_box(*checked_box(options["name"], "state_box", options["state_box"], strict=False))
        if "horizon" in options:
            frame = replace(frame, horizon=require_count("horizon", options["horizon"]))
        if options.get("h_scale") is not None:
            frame = replace(frame, h_scale=checked_h_scale(options["h_scale"], len(self.h_scale)).tolist())
        return frame

    def _with_box(self, low: Array, high: Array) -> "Frame":
        """Return this frame with another box. A box for only the first states leaves the others as they are."""

        def merged(given: Array, own: list[float]) -> list[float]:
            return [*given.tolist(), *own[len(given) :]]

        as_shaped(merged(low, self.low), (len(self.low),), "side of state_box")
        return replace(
            self,
            low=merged(low, self.low),
            high=merged(high, self.high),
            centre=merged((low + high) / 2, self.centre),
            spread=merged(np.where(high > low, (high - low) / 4, 1.0), self.spread),
        )

    def arguments(self, h: StateFunction, options: Arguments) -> Arguments:
        """Return the arguments of a `System` that has this frame and no equations, given its other `options`."""
        defaults = {"f": None, "g": None, "h": h, "features": self.features(h)}
        framed = {"state_box": (self.low, self.high), "horizon": self.horizon, "h_scale": self.h_scale}
        return defaults | options | framed

    def features(self, h: StateFunction) -> StateFunction:
        """Return the networks' inputs as a function of the state: those of each role, and then each limit's level."""
        roles = self.roles
        entries = list(zip(roles, self.centre, self.spread, strict=True))
        h_scale = np.array(self.h_scale)

        def features(x: Array) -> list[Value]:
            found = []
            for i, (value, (role, centre, spread)) in enumerate(zip(x, entries, strict=True)):
                if role == PLAIN:
                    found.append(_compressed(value - centre, spread))
                elif role == ANGLE:
                    found += [math.sin(value), math.cos(value)]
                elif role == QUATERNION:
                    found += [2 * entry for row in _rotation(x[i : i + 4]) for entry in row]
                elif role == TILT:
                    found += [2 * entry for entry in _rotation(x[i : i + 4])[2]]
                elif role == BODY_VELOCITY:
                    body = roles.index(TILT)
                    found += [_compressed(speed, spread) for speed in _in_body_axes(x[body : body + 4], x[i : i + 3])]
            levels = np.arcsinh(np.ravel(np.array(h(x))) / h_scale)
            return [*found, *(levels + 1)]

        return features


def sampler_of(states: Array) -> Sampler:
    """Return a sampler that draws from these states, (N, n_x)."""
    return lambda rng, count: states[rng.integers(len(states), size=count)]


def _time_step(core: Any) -> float:
    """Return the seconds in a step of an unwrapped env, by its own attributes or else by its frame rate."""
    for name in ("dt", "tau"):
        dt = getattr(core, name, None)
        if isinstance(dt, float):
            return dt
    return 1 / ((core.metadata or {}).get("render_fps") or 20)


def options_of(env: Envs, core: Any, known: Arguments, given: Arguments) -> Arguments:
    """Return the options for the system of an env, whose unwrapped form is `core`.

    The user's `given` options come first, then those that are `known` for such an env, and then the env's own name,
    time step and episode length.
    """
    for key in given:
        if key not in _OPTIONS:
            raise InputError(f"There is no option {key!r} for the system of an env. Use {', '.join(_OPTIONS)}.")
    name = type(core).__name__ if core.spec is None else core.spec.id.rpartition("/")[2]
    lengths = (getattr(spec, "max_episode_steps", None) for spec in (env.spec, core.spec))
    own = {"name": re.sub(r"\W", "_", name), "dt": _time_step(core), "episode_steps": next(filter(None, lengths), 1000)}
    return own | known | {key: value for key, value in given.items() if value is not None}
