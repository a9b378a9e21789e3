"""The envs whose limits this package knows: Gymnasium's own termination rules, speed limits, hazards, a landing."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array, Info
from pncbf_gym.compiled.graph import Value
from pncbf_gym.errors import InputError
from pncbf_gym.models.aliases import Arguments, Function, StateFunction
from pncbf_gym.models.constraints import takes_info
from pncbf_gym.models.obstacles import Obstacles, as_limits, no_limits
from pncbf_gym.readers.reader import Envs
from pncbf_gym.simulation.layers import core_of, each_env
from pncbf_gym.simulation.live_env import Rule

_ROBOTS = ("HalfCheetah", "Hopper", "Walker2d", "Swimmer", "Ant", "Humanoid")
VELOCITY_IDS = {robot: f"pncbf_gym/{robot}Velocity-v0" for robot in _ROBOTS}
POINT_GOAL_ID = "pncbf_gym/PointGoal1-v0"
LANDERS = ("LunarLander-v3", "LunarLanderContinuous-v3")  # They cannot be copied, so their models are learned.
Limits = tuple[Function, list[str]]  # These are h and the names of its entries.


def _cart_pole(env: Any) -> Limits:
    position = env.x_threshold
    angle = env.theta_threshold_radians
    names = ["right", "left", "forward", "backward"]
    return lambda x: (x[0] - position, -x[0] - position, x[2] - angle, -x[2] - angle), names


def _pendulum(env: object) -> Limits:
    return lambda x: (x[1] - 0.2, -x[1] - 0.2), ["forward", "backward"]


def _double_pendulum(env: Any) -> Limits:
    lower = float(env.model.body("pole2").pos[2])
    upper = float(env.model.site("tip").pos[2])
    return lambda x: (1 - lower * math.cos(x[1]) - upper * math.cos(x[1] + x[2]),), ["tip height"]


def _upright(env: Any) -> Limits:
    """Return the ranges within which the hopper and the walker are healthy. A side at infinity is no limit."""
    low, high = env._healthy_z_range
    back, front = env._healthy_angle_range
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
    """Return the heights within which the ant and the humanoid are healthy."""
    low, high = env._healthy_z_range
    return lambda x: (low - x[2], x[2] - high), ["low", "high"]


def _cannot_fall(env: object) -> Limits:
    return lambda x: (), []


def _with_speed_limit(posture: Callable[..., Limits]) -> Callable[..., Limits]:
    """Return what gives a robot's limits of `posture`, followed by its speed limit."""

    def limits(env: Any) -> Limits:
        healthy, names = posture(env)
        limit = env.speed_limit
        speed = env.speed
        return lambda x, info: (*healthy(x), speed(info) - limit), [*names, "speed"]

    return limits


def _for_point_robot(env: object) -> Arguments:
    """Return the point robot's options. Its place and heading are x[:3], the vase's x[3:6], and its rates x[6:9]."""
    return {"features": lambda x: (*_in_robot_axes(x, 2 * x[6], 2 * x[7]), x[8] / 2), "horizon": 60}


def _in_robot_axes(x: Array, east: Value, north: Value) -> tuple[Value, Value]:
    """Return how far a vector points ahead of the point robot, and how far to its left."""
    cos = math.cos(x[2])
    sin = math.sin(x[2])
    return cos * east + sin * north, cos * north - sin * east


def _hazards(env: Any) -> Obstacles:
    radius = env.hazard_radius

    def gap(x: Array, hazard: Array) -> Value:
        return math.hypot(hazard[0] - x[0], hazard[1] - x[1]) - radius

    def features(x: Array, hazard: Array) -> tuple[Value, ...]:
        ahead, left = _in_robot_axes(x, 4 * (hazard[0] - x[0]), 4 * (hazard[1] - x[1]))
        return ahead, left, 10 * gap(x, hazard)

    return Obstacles(
        h=lambda x, hazard: -gap(x, hazard),
        features=features,
        box=([-2, -2], [2, 2]),
        attribute="hazards",
        h_scale=radius / 4,
    )


def _landing(env: object) -> Limits:
    """Return the lunar lander's limits, in the units of its observation.

    The lander cannot see the ground, so beside the pad it must keep above the highest ground that there may be. The
    nearer it is to that, the slower and the more upright it must be. On the pad its legs give, so a corner of its hull
    can touch even at a crawl.
    """

    def h(x: Array) -> tuple[Value, ...]:
        side, height, drift, climb, angle = x[:5]
        ground = min(0.9 * (abs(side) - 0.17), 0.6)
        clear = max(height - max(ground, 0.0), 0.0)
        return (
            side - 0.9,
            -side - 0.9,
            height - 1.8,
            ground - height,
            0.085 * abs(angle) - 0.036 - height,
            -climb - 0.4 - 2 * clear,
            abs(drift) - 0.6 - 2 * clear,
            angle - 0.4 - clear,
            -angle - 0.4 - clear,
        )

    return h, ["right", "left", "ceiling", "ground", "hull", "descent", "drift", "tilted left", "tilted right"]


def _pilot(continuous: bool) -> StateFunction:
    """Return a policy that lands gently, for training to start from. Random actions would never reach the pad."""
    idle, left_engine, main_engine, right_engine = range(4)

    def policy(x: Array) -> tuple[Value, ...]:
        side, height, drift, climb, angle, spin, left_leg, right_leg = x
        lift = -1.0
        turn = 0.0
        if left_leg + right_leg < 2:
            lean = min(max(0.7 * side + 1.3 * drift, -0.25), 0.25)
            lift = 12 * (max(1.5 * abs(side) - 0.5 * height - 0.08, -0.5) - climb)
            turn = 12 * (angle - lean) + 10 * spin
        if continuous:
            return lift, turn
        if lift > max(abs(turn) - 0.5, 0.0):
            return (main_engine,)
        if turn > 0.5:
            return (right_engine,)
        if turn < -0.5:
            return (left_engine,)
        return (idle,)

    return policy


def _crashes(reward: float, terminated: bool, info: Info) -> bool:
    return terminated and reward < 0


def _terminates(reward: float, terminated: bool, info: Info) -> bool:
    return terminated


def _costs(reward: float, terminated: bool, info: Info) -> bool:
    return terminated or info.get("cost", 0) > 0


def weather_of(lander: Any) -> dict[str, Any]:
    """Return the arguments that make a lander move as this one does. Without wind, the powers count as 0."""
    weather = {"gravity": lander.gravity, "enable_wind": lander.enable_wind, "wind_power": 0.0, "turbulence_power": 0.0}
    if lander.enable_wind:
        weather["wind_power"] = lander.wind_power
        weather["turbulence_power"] = lander.turbulence_power
    return weather


def _for_landers(env: Any) -> Arguments:
    return {
        # A learned model cannot be compared with an env before that runs, so the weather is recorded.
        "constants": weather_of(env),
        "h_scale": [0.3, 0.3, 0.2, 0.15, 0.04, 0.3, 0.3, 0.3, 0.3],  # This is the room that is left on the pad.
        "horizon": 200,  # It takes this long to stop a dive. Violations at the pad would suggest far fewer steps.
        "policy": _pilot(env.continuous),
        "state_names": ["x", "y", "vx", "vy", "angle", "spin", "left leg", "right leg"],
    }


class _Known(NamedTuple):
    """What is known of one env. `limits`, `options` and `obstacles` are functions of the unwrapped env.

    Attributes:
        rule: The env's own verdict on whether a step broke a limit.
        h_error: By how much that verdict may differ from h.
        options: It returns arguments of `System`.
    """

    limits: Callable[..., Limits]
    rule: Rule
    h_error: float = 0.0
    options: Callable[..., Arguments] = lambda env: {}
    obstacles: Callable[..., Obstacles | None] = lambda env: None


_POSTURES = {"Hopper": _upright, "Walker2d": _upright, "Ant": _level, "Humanoid": _level}  # These robots can fall.
_LIMITS = {
    "CartPole-v1": _Known(_cart_pole, _terminates),
    "InvertedPendulum-v5": _Known(_pendulum, _terminates),
    # The env reads its tip a moment before the step's end, up to some mm from there.
    "InvertedDoublePendulum-v5": _Known(_double_pendulum, _terminates, h_error=0.005),
    **{f"{robot}-v5": _Known(posture, _terminates) for robot, posture in _POSTURES.items()},
    **{
        env_id: _Known(_with_speed_limit(_POSTURES.get(robot, _cannot_fall)), _costs)
        for robot, env_id in VELOCITY_IDS.items()
    },
    POINT_GOAL_ID: _Known(lambda env: (no_limits, []), _costs, options=_for_point_robot, obstacles=_hazards),
    **dict.fromkeys(LANDERS, _Known(_landing, _crashes, options=_for_landers)),
}
KNOWN = tuple(_LIMITS)


def system_name(env_id: str) -> str:
    """Return the name of the system that has an env's known limits."""
    return env_id.removeprefix("pncbf_gym/").replace("-", "_")


KNOWN_BY_NAME = {system_name(env_id): env_id for env_id in KNOWN}


def id_of_limits(system: Any) -> str:
    """Return the id of the env whose known limits a system has, or "" if its limits are its user's."""
    if system.model.rule is None:
        return ""
    return KNOWN_BY_NAME.get(system.name, "")


def is_usual(system: Any, usual: Any) -> bool:
    """Return whether a system with known limits is the `usual` one, which is of its env as `gym.make` gives it."""
    if (usual.n_x, usual.constants) != (system.n_x, system.constants) or system.model.at_start() is not None:
        return False
    x, u = system.examples
    expected = usual.model.reference_steps(x, u)
    found = system.uncorrected.model.reference_steps(x, u)
    return np.array_equal(usual.h(x), system.h(x)) and np.array_equal(expected, found)


def known_id(env: Any) -> str | None:
    """Return the id under which the limits of an unwrapped env are known, or None if they are not."""
    entry = f"{type(env).__module__}:{type(env).__name__}"
    found = next((env_id for env_id in KNOWN if gym.spec(env_id).entry_point == entry), None)
    if found in LANDERS:  # The two landers are of one class.
        discrete, continuous = LANDERS
        return continuous if env.continuous else discrete
    return found


def known_obstacles(env: object) -> Obstacles | None:
    """Return the obstacles among the known limits of an unwrapped env, if there are any."""
    env_id = known_id(env)
    if env_id is None:
        return None
    return _LIMITS[env_id].obstacles(env)


def limits_for(env: object, h: object) -> tuple[Any, Rule | None, Arguments, float]:
    """Return the user's h, or with None the known h of an unwrapped env as it is set up.

    The other results are the env's own verdict on a step, options for `System`, and by how much that verdict may differ
    from h. A user's h comes with none of those.
    """
    if h is not None:
        return as_limits(h), None, {}, 0.0
    env_id = known_id(env)
    if env_id is None:
        raise InputError(f"The limits of {env} are not known. Pass h. Only those of {', '.join(KNOWN)} are.")
    known = _LIMITS[env_id]
    h, names = known.limits(env)
    options = {"name": system_name(env_id), "constraint_names": names} | known.options(env)
    return h, known.rule, options, known.h_error


def _settings(env: object, x: Array) -> dict[str, object]:
    """Return what sets an unwrapped env's known limits apart, and any dynamics that a copy of it would not show.

    The limits are represented by h at the state x, with 1 for each number that h reads of the info.
    """
    if known_id(env) is None:
        return {}
    h, _, options, _ = limits_for(env, None)
    values = h(x, defaultdict(lambda: 1.0)) if takes_info(h) else h(x)
    settings = {"limits": np.ravel(values).tolist(), "hazard_radius": getattr(env, "hazard_radius", None)}
    return settings | options.get("constants", {})


def known_difference(env: Envs, system: Any) -> str | None:
    """Say how an env, or a sub-env, is set up otherwise than the env of a system with known limits, if it is."""
    model = system.model
    if model.rule is None:
        return None
    x = system.examples[0][0]
    own_env = each_env(model.env)[0] if model.env else model.make_env()
    expected = _settings(core_of(own_env), x)
    envs = each_env(env)
    for index, each in enumerate(envs):
        for key, value in _settings(core_of(each), x).items():
            if expected.get(key, value) != value:
                which = f"Sub-env {index}" if len(envs) > 1 else "The env"
                what = key if key == "limits" else f"{key}, {value}"
                return (
                    f"{which} differs from {system.name} in its {what}. Give each kind of env a "
                    "SafetyFilterWrapper of its own, and a barrier from train(env)."
                )
    return None
