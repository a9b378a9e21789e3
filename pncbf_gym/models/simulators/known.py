"""The envs whose limits this package knows: Gymnasium's own termination rules, and the half-cheetah's speed limit."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from pncbf_gym.errors import InputError

CHEETAH_ID = "pncbf_gym/HalfCheetahVelocity-v0"
Limits = tuple[Callable[..., Any], list[str]]
# From whether a step terminated the episode, and its info, to whether the env says that it broke a limit.
Rule = Callable[[Any, dict[str, Any]], Any]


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


def _speed(env: Any) -> Limits:
    limit = env.speed_limit
    return lambda x, info: (info["x_velocity"] - limit,), ["speed"]


def _terminates(terminated: Any, info: dict[str, Any]) -> Any:
    return terminated


def _costs(terminated: Any, info: dict[str, Any]) -> Any:
    return info.get("cost", 0) > 0


_LIMITS: dict[str, Callable[[Any], Limits]] = {
    "CartPole-v1": _cart_pole,
    "InvertedPendulum-v5": _pendulum,
    "InvertedDoublePendulum-v5": _double_pendulum,
    "Hopper-v5": _upright,
    "Walker2d-v5": _upright,
    CHEETAH_ID: _speed,
}
KNOWN = tuple(_LIMITS)


def system_name(env_id: str) -> str:
    return env_id.removeprefix("pncbf_gym/").replace("-", "_")


KNOWN_BY_NAME = {system_name(env_id): env_id for env_id in KNOWN}


def known_id(env: Any) -> str | None:
    """The id under which the limits of this unwrapped env are known, if they are."""
    entry = f"{type(env).__module__}:{type(env).__name__}"
    return next((env_id for env_id in KNOWN if gym.spec(env_id).entry_point == entry), None)


def known_limits(env: Any) -> tuple[Callable[..., Any], Rule, dict[str, Any]]:
    """h for this env, as it is set up, the rule of its own that h repeats, and the options that go with it."""
    if (env_id := known_id(env)) is None:
        raise InputError(f"The limits of {env} are not known. Pass h. Only those of {', '.join(KNOWN)} are.")
    h, names = _LIMITS[env_id](env)
    return h, _costs if env_id == CHEETAH_ID else _terminates, {"name": system_name(env_id), "constraint_names": names}
