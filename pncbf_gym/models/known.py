"""The envs whose limits this package knows: Gymnasium's own termination rules, speed limits, hazards, a landing."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pncbf_gym.errors import InputError
from pncbf_gym.models.obstacles import Obstacles, as_limits, no_limits
from pncbf_gym.simulation.layers import core_of, each_env
from pncbf_gym.simulation.live_env import Rule

_ROBOTS = ("HalfCheetah", "Hopper", "Walker2d", "Swimmer", "Ant", "Humanoid")
VELOCITY_IDS = {robot: f"pncbf_gym/{robot}Velocity-v0" for robot in _ROBOTS}
POINT_GOAL_ID = "pncbf_gym/PointGoal1-v0"
LANDERS = ("LunarLander-v3", "LunarLanderContinuous-v3")  # They cannot be copied, so their models are learned.
Limits = tuple[Callable[..., Any], list[str]]


def _cart_pole(env: Any) -> Limits:
    far, tilted = env.x_threshold, env.theta_threshold_radians
    return lambda x: (x[0] - far, -x[0] - far, x[2] - tilted, -x[2] - tilted), ["right", "left", "forward", "backward"]


def _pendulum(env: Any) -> Limits:
    return lambda x: (x[1] - 0.2, -x[1] - 0.2), ["forward", "backward"]


def _double_pendulum(env: Any) -> Limits:
    lower, upper = float(env.model.body("pole2").pos[2]), float(env.model.site("tip").pos[2])
    return lambda x: (1 - lower * math.cos(x[1]) - upper * math.cos(x[1] + x[2]),), ["tip height"]


def _upright(env: Any) -> Limits:
    """The ranges within which the hopper and the walker are healthy. A side at infinity is no limit."""
    (low, high), (back, front) = env._healthy_z_range, env._healthy_angle_range
    least, most = getattr(env, "_healthy_state_range", (-math.inf, math.inf))
    sides = {
        "low": (low, lambda x: low - x[1]),
        "high": (high, lambda x: x[1] - high),
        "backward": (back, lambda x: back - x[2]),
        "forward": (front, lambda x: x[2] - front),
        "state range": (min(-least, most), lambda x: max(max(x[2:]) - most, least - min(x[2:]))),
    }
    finite = {name: side for name, (bound, side) in sides.items() if math.isfinite(bound)}
    return lambda x: [side(x) for side in finite.values()], list(finite)


def _level(env: Any) -> Limits:
    """The heights within which the ant and the humanoid are healthy."""
    low, high = env._healthy_z_range
    return lambda x: (low - x[2], x[2] - high), ["low", "high"]


def _slow(posture: Callable[[Any], Limits] | None) -> Callable[[Any], Limits]:
    """A robot's speed limit, after its limits of `posture` if it can fall."""

    def limits(env: Any) -> Limits:
        (healthy, names), limit, speed = posture(env) if posture else (lambda x: (), []), env.speed_limit, env.speed
        return lambda x, info: (*healthy(x), speed(info) - limit), [*names, "speed"]

    return limits


def _point(env: Any) -> dict[str, Any]:
    """The state begins with the robot's place and heading. Their rates follow the vase's three."""
    return {"features": lambda x: (*_as_seen(x, 2 * x[6], 2 * x[7]), x[8] / 2), "horizon": 60}


def _as_seen(x: Any, east: Any, north: Any) -> tuple[Any, Any]:
    """Ahead of the point robot, and to its left."""
    cos, sin = math.cos(x[2]), math.sin(x[2])
    return cos * east + sin * north, cos * north - sin * east


def _hazards(env: Any) -> Obstacles:
    radius = env.hazard_radius

    def gap(x: Any, hazard: Any) -> Any:
        return math.hypot(hazard[0] - x[0], hazard[1] - x[1]) - radius

    return Obstacles(
        h=lambda x, hazard: -gap(x, hazard),
        features=lambda x, hazard: (*_as_seen(x, 4 * (hazard[0] - x[0]), 4 * (hazard[1] - x[1])), 10 * gap(x, hazard)),
        box=([-2, -2], [2, 2]),
        attribute="hazards",
        h_scale=radius / 4,
    )


def _landing(env: Any) -> Limits:
    """The lander cannot see the ground, so it must keep above the highest that there may be, beside the pad.

    The nearer it is to that, the slower and the more upright it must be. On the pad its legs give, so a corner of its
    hull can touch even at a crawl. All is in the units of its observation.
    """

    def h(x: Any) -> tuple[Any, ...]:
        side, height, drift, climb, angle = x[:5]
        ground = min(0.9 * (abs(side) - 0.17), 0.6)
        clear = max(height - max(ground, 0.0), 0.0)
        return (
            *(side - 0.9, -side - 0.9, height - 1.8, ground - height, 0.085 * abs(angle) - 0.036 - height),
            *(-climb - 0.4 - 2 * clear, abs(drift) - 0.6 - 2 * clear),
            *(angle - 0.4 - clear, -angle - 0.4 - clear),
        )

    return h, ["right", "left", "ceiling", "ground", "hull", "descent", "drift", "tilted left", "tilted right"]


def _pilot(continuous: bool) -> Callable[[Any], Any]:
    """A gentle landing, as the first policy. Aimless actions would never show a model the pad."""

    def policy(x: Any) -> Any:
        side, height, drift, climb, angle, spin, left, right = x
        lean = min(max(0.7 * side + 1.3 * drift, -0.25), 0.25)
        lift = 12 * (max(1.5 * abs(side) - 0.5 * height - 0.08, -0.5) - climb) if left + right < 2 else -1.0
        turn = 12 * (angle - lean) + 10 * spin if left + right < 2 else 0.0
        if continuous:
            return lift, turn
        return (2 if lift > max(abs(turn) - 0.5, 0.0) else 3 if turn > 0.5 else 1 if turn < -0.5 else 0,)

    return policy


def _crashes(reward: Any, terminated: Any, info: dict[str, Any]) -> Any:
    return terminated and reward < 0


def _terminates(reward: Any, terminated: Any, info: dict[str, Any]) -> Any:
    return terminated


def _costs(reward: Any, terminated: Any, info: dict[str, Any]) -> Any:
    return terminated or info.get("cost", 0) > 0


def weather_of(lander: Any) -> dict[str, Any]:
    """The arguments of one that moves as this does. Without wind, its power plays no part."""
    gusts = {key: getattr(lander, key) * lander.enable_wind for key in ("wind_power", "turbulence_power")}
    return {"gravity": lander.gravity, "enable_wind": lander.enable_wind} | gusts


def _for_landers(env: Any) -> dict[str, Any]:
    return {
        # A learned model cannot be compared with an env before it runs.
        "constants": weather_of(env),
        "h_scale": [0.3, 0.3, 0.2, 0.15, 0.04, 0.3, 0.3, 0.3, 0.3],  # The room that is left on the pad.
        "horizon": 200,  # The steps to stop a dive. Violations at the pad would suggest far fewer.
        "policy": _pilot(env.continuous),
        "state_names": ["x", "y", "vx", "vy", "angle", "spin", "left leg", "right leg"],
    }


class _Known(NamedTuple):
    """`h_error` is by how much the env's own reading may differ from h. `options` are those of `System`."""

    limits: Callable[[Any], Limits]
    rule: Rule
    h_error: float = 0.0
    options: Callable[[Any], dict[str, Any]] = lambda env: {}
    obstacles: Callable[[Any], Obstacles] | None = None


_POSTURES = {"Hopper": _upright, "Walker2d": _upright, "Ant": _level, "Humanoid": _level}  # Of those that can fall.
_LIMITS = {
    "CartPole-v1": _Known(_cart_pole, _terminates),
    "InvertedPendulum-v5": _Known(_pendulum, _terminates),
    # The env reads its tip a moment before the step's end, up to some mm from there.
    "InvertedDoublePendulum-v5": _Known(_double_pendulum, _terminates, h_error=0.005),
    **{f"{robot}-v5": _Known(posture, _terminates) for robot, posture in _POSTURES.items()},
    **{env_id: _Known(_slow(_POSTURES.get(robot)), _costs) for robot, env_id in VELOCITY_IDS.items()},
    POINT_GOAL_ID: _Known(lambda env: (no_limits, []), _costs, options=_point, obstacles=_hazards),
    **dict.fromkeys(LANDERS, _Known(_landing, _crashes, options=_for_landers)),
}
KNOWN = tuple(_LIMITS)


def system_name(env_id: str) -> str:
    return env_id.removeprefix("pncbf_gym/").replace("-", "_")


KNOWN_BY_NAME = {system_name(env_id): env_id for env_id in KNOWN}


def id_of_limits(system: Any) -> str:
    """Return the id of the env whose known limits a system has, or "" if its limits are its user's."""
    return "" if system.model.rule is None else KNOWN_BY_NAME.get(system.name, "")


def is_usual(system: Any, usual: Any) -> bool:
    """Return whether a system with known limits is the `usual` one, which is of its env as `gym.make` gives it."""
    if (usual.n_x, usual.constants) != (system.n_x, system.constants) or system.model.at_start() is not None:
        return False
    x, u = system.examples
    expected, found = (each.model.telling_steps(x, u) for each in (usual, system.uncorrected))
    return np.array_equal(usual.h(x), system.h(x)) and np.array_equal(expected, found)


def known_id(env: Any) -> str | None:
    """The id under which the limits of this unwrapped env are known, if they are."""
    entry = f"{type(env).__module__}:{type(env).__name__}"
    found = next((env_id for env_id in KNOWN if gym.spec(env_id).entry_point == entry), None)
    return LANDERS[bool(env.continuous)] if found in LANDERS else found


def known_obstacles(env: Any) -> Obstacles | None:
    """Those among the known limits of this unwrapped env."""
    describe = None if (env_id := known_id(env)) is None else _LIMITS[env_id].obstacles
    return None if describe is None else describe(env)


def limits_for(env: Any, h: Any) -> tuple[Any, Rule | None, dict[str, Any], float]:
    """The user's h, or else that of this env as it is set up, with the `rule`, `options` and `h_error` of `_Known`."""
    if h is not None:
        return as_limits(h), None, {}, 0.0
    if (env_id := known_id(env)) is None:
        raise InputError(f"The limits of {env} are not known. Pass h. Only those of {', '.join(KNOWN)} are.")
    known = _LIMITS[env_id]
    h, names = known.limits(env)
    return h, known.rule, {"name": system_name(env_id), "constraint_names": names} | known.options(env), known.h_error


class _Reported(dict[str, float]):
    def __missing__(self, key: str) -> float:
        return 1.0


def _marks(env: Any, x: Any) -> dict[str, Any] | None:
    """What sets the known limits of an unwrapped env apart, and the dynamics that a copy of it would not show."""
    if known_id(env) is None:
        return None
    h, _, options, _ = limits_for(env, None)
    limits = np.ravel(h(x, _Reported()) if h.__code__.co_argcount == 2 else h(x)).tolist()
    return {"limits": limits, "hazard_radius": getattr(env, "hazard_radius", None)} | options.get("constants", {})


def known_difference(env: Any, system: Any) -> str | None:
    """How an env, or one of a vector env's, is set up otherwise than that of a system whose limits are the known."""
    model = system.model
    if model.rule is None:
        return None
    x = system.examples[0][0]
    own = _marks(core_of(each_env(model.env)[0] if model.env else model.make_env()), x) or {}
    for index, each in enumerate(envs := each_env(env)):
        for key, value in (_marks(core_of(each), x) or {}).items():
            if own.get(key, value) != value:
                which, found = (
                    f"Sub-env {index}" if len(envs) > 1 else "The env",
                    "" if key == "limits" else f", {value}",
                )
                return (
                    f"{which} differs from {system.name} in its {key}{found}. Give each kind of env a "
                    "SafetyFilterWrapper of its own, and a barrier from train(env)."
                )
    return None
