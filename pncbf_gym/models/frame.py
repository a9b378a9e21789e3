"""The box, horizon and features that an env's episodes suggest, and what else a `System` takes from an env."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import BarrierError, InputError
from pncbf_gym.inputs import as_shaped, require_count
from pncbf_gym.models.checks import checked_box

PLAIN, ANGLE, IGNORED = "plain", "angle", "ignored"
# Of the first entry of a quaternion: any, or that of the one free body, where its heading plays no part. The first
# entry of that body's velocity is CARRIED, and taken in the body's own axes. Their other entries are IGNORED.
TURN, TILT, CARRIED = "turn", "tilt", "carried"
# The horizon is so many times the steps in which random actions break a limit, or no action does, within bounds.
_FALLS, _PASSIVE_FALLS, _SHORTEST, _LONGEST = 7, 1.4, 60, 200
_OPTIONS = (
    *("name", "dt", "episode_steps", "horizon", "state_box", "features", "h_scale", "sample", "policy"),
    *("test_policy", "training", "state_names", "constraint_names"),
)


def _axes(quaternion: Any) -> list[list[Any]]:
    """The rotation matrix, which is the same for a quaternion of either sign and any length. Its last row is up."""
    w, x, y, z = quaternion
    s = 2 / (w * w + x * x + y * y + z * z + 1e-30)
    return [
        [1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)],
        [s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)],
        [s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)],
    ]


@dataclass(frozen=True)
class Frame:
    """A barrier file keeps its frame, since episodes differ between machines and between versions of a simulator.

    Attributes:
        centre, spread: Of each state, in its features.
        roles: For each state, one of those above. It is IGNORED where neither h nor the motion depends on it.
        kicks: The size of a change that leaves any state physically possible, or 0 if none is known to.
        hidden, typical: A simulator's. Older files lack them, so that they must be found again.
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
    def checked(cls, saved: dict[str, Any]) -> "Frame":
        try:
            frame = cls(**saved)
            columns = np.array([frame.low, frame.high, frame.centre, frame.spread, frame.kicks], float)
            if np.isfinite(columns).all() and columns.shape == (5, len(frame.roles)) and (columns[3] > 0).all():
                return frame
        except (TypeError, ValueError):
            pass
        raise BarrierError("This barrier's frame is malformed. Restore its file from a copy, or train again.")

    @classmethod
    def of(
        cls, x: Array, h: Callable[[Array], Any], falls: Sequence[int], passive_falls: Sequence[int] = ()
    ) -> "Frame":
        """From states within the limits, and the lengths of the random and the passive episodes that broke one."""
        depths = -np.array([np.ravel(np.array(h(row), float)) for row in x[:: max(1, len(x) // 400)]])
        typical = np.median(depths[depths.min(axis=1) >= 0], axis=0) if (depths.min(axis=1) >= 0).any() else depths[0]
        spread = np.maximum(x.std(axis=0), 1e-3 * np.abs(x).max(axis=0))
        fall, passive_fall = (np.median(lengths or [0]) for lengths in (falls, passive_falls))
        return cls(
            low=x.min(axis=0).tolist(),
            high=x.max(axis=0).tolist(),
            centre=np.median(x, axis=0).tolist(),
            spread=np.where(spread > 0, spread, 1.0).tolist(),
            roles=[PLAIN] * x.shape[1],
            kicks=[0.0] * x.shape[1],
            h_scale=np.where(typical > 0, typical / 2, 1.0).tolist(),
            horizon=int(np.clip(max(_FALLS * fall, _PASSIVE_FALLS * passive_fall), _SHORTEST, _LONGEST)),
        )

    def given(self, options: dict[str, Any]) -> "Frame":
        """With what the user's `options` say instead. A box for only the first states leaves the others as they are."""
        frame = self
        if "state_box" in options:
            low, high = checked_box(options["name"], "state_box", options["state_box"], strict=False)
            given = {"low": low, "high": high, "centre": (low + high) / 2}
            given["spread"] = np.where(high > low, (high - low) / 4, 1.0)
            sides = {key: [*side.tolist(), *getattr(self, key)[len(low) :]] for key, side in given.items()}
            as_shaped(sides["low"], (len(self.low),), "side of state_box")
            frame = replace(frame, **sides)  # type: ignore[arg-type]
        if "horizon" in options:
            frame = replace(frame, horizon=require_count("horizon", options["horizon"]))
        if (scale := options.get("h_scale")) is not None:
            scale = np.full(len(self.h_scale), scale) if np.ndim(scale) == 0 else scale
            frame = replace(frame, h_scale=as_shaped(scale, (len(self.h_scale),), "h_scale").tolist())
        return frame

    def arguments(self, h: Callable[[Array], Any], options: dict[str, Any]) -> dict[str, Any]:
        """Those of a `System` in this frame that has no equations, given its other `options`."""
        framed = {"state_box": (self.low, self.high), "horizon": self.horizon, "h_scale": self.h_scale}
        return {"f": None, "g": None, "h": h, "features": self.features(h)} | options | framed

    def features(self, h: Callable[[Array], Any]) -> Callable[[Array], list[Any]]:
        """Each state that matters, compressed far from the centre, and then the level of each limit."""
        entries, h_scale = list(zip(self.roles, self.centre, self.spread, strict=True)), np.array(self.h_scale)
        tilted = self.roles.index(TILT) if TILT in self.roles else None

        def features(x: Array) -> list[Any]:
            found, tilt = [], [] if tilted is None else _axes(x[tilted : tilted + 4])
            for i, (value, (role, centre, spread)) in enumerate(zip(x, entries, strict=True)):
                if role in (TURN, TILT):
                    axes = _axes(x[i : i + 4])
                    found += [2 * entry for row in axes[2 * (role == TILT) :] for entry in row]
                elif role == CARRIED:
                    own = (
                        sum(a * b for a, b in zip(axis, x[i : i + 3], strict=True)) for axis in zip(*tilt, strict=True)
                    )
                    found += [2 * math.asinh(speed / (2 * spread)) for speed in own]
                elif role == ANGLE:
                    found += [math.sin(value), math.cos(value)]
                elif role == PLAIN:
                    found.append(2 * math.asinh((value - centre) / (2 * spread)))
            return [*found, *(np.arcsinh(np.ravel(np.array(h(x))) / h_scale) + 1)]

        return features


def among(states: Array) -> Callable[[np.random.Generator, int], Array]:
    """A sampler of these states."""
    return lambda rng, count: states[rng.integers(len(states), size=count)]


def options_of(env: Any, core: Any, declared: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The name, time step and episode length of an env that has the unwrapped `core`, and the options on top."""
    if unknown := [key for key in given if key not in _OPTIONS]:
        raise InputError(f"There is no option {unknown[0]!r} for the system of an env. Use {', '.join(_OPTIONS)}.")
    spec, steps = core.spec, [getattr(core, name, None) for name in ("dt", "tau")]
    lengths = (getattr(each, "max_episode_steps", None) for each in (env.spec, spec))
    own = {
        "name": re.sub(r"\W", "_", type(core).__name__ if spec is None else spec.id.rpartition("/")[2]),
        "dt": next((dt for dt in steps if isinstance(dt, float)), 1 / ((core.metadata or {}).get("render_fps") or 20)),
        "episode_steps": next(filter(None, lengths), 1000),
    }
    return own | declared | {key: value for key, value in given.items() if value is not None}
