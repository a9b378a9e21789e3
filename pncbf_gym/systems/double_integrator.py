"""A point mass on a line."""

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System


def double_integrator(*, max_acceleration: float = 1.0, position_limit: float = 1.0) -> System:
    """State (p, v) in m and m/s, with dp = v and dv = max_acceleration × u. Limit: |p| <= position_limit."""
    constants = dict(locals())
    top_speed = 2 * (max_acceleration * position_limit) ** 0.5

    def f(x: Array) -> tuple[float, ...]:
        return x[1], 0.0

    def g(x: Array) -> tuple[tuple[float], ...]:
        return (0.0,), (max_acceleration,)

    def h(x: Array) -> tuple[float, ...]:
        return x[0] - position_limit, -x[0] - position_limit

    def features(x: Array) -> tuple[float, ...]:
        return x[0] / position_limit, 2 * x[1] / top_speed

    def policy(x: Array) -> float:
        return -1.01 * x[0] - 0.2 * x[1]

    return System(
        "DoubleIntegrator",
        f,
        g,
        h,
        control_limits=(-1, 1),
        state_box=([-position_limit, -top_speed], [position_limit, top_speed]),
        dt=0.1,
        episode_steps=100,
        horizon=60,
        policy=policy,
        features=features,
        h_scale=position_limit / 2,
        sample_start=lambda rng, count: rng.uniform(-1, 1, (count, 2)) * [0.6 * position_limit, 0.3 * top_speed],
        constants=constants,
        state_names=("p", "v"),
        constraint_names=("right", "left"),
    )
