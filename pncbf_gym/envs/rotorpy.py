"""The paper's hardware experiment in RotorPy: the two quadcopters as full six-degree-of-freedom quadrotors."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.plant import Plant, Step, observe
from pncbf_gym.errors import InputError

# The onboard loops run this many times in each of the filter's steps.
_ONBOARD_STEPS = 5
_HEIGHT_GAIN = 2.0  # Per second. The filter's model is planar, so this loop holds the height.
_GUST_SECONDS = 2.0


class _RotorPyPlant(Plant):
    """Two AscTec Hummingbirds with their motors, attitude loops and aerodynamics, in a wind with gusts."""

    def __init__(self, system: str, count: int, wind: float = 0.15, **options: Any) -> None:
        super().__init__(system, count, **options)
        try:
            from rotorpy.vehicles.hummingbird_params import quad_params
            from rotorpy.vehicles.multirotor import Multirotor
        except ImportError:
            raise InputError('This env needs RotorPy. Install it with: pip install ".[rotorpy]"') from None
        parameters = quad_params | {"k_v": self.system.constants["response_rate"]}
        integrator = {"method": "RK23", "first_step": self.system.dt / _ONBOARD_STEPS / 2, "rtol": 1e-2, "atol": 1e-4}
        self._vehicle = Multirotor(parameters, control_abstraction="cmd_vel", integrator_kwargs=integrator)
        self._hover = np.full(4, np.sqrt(parameters["mass"] * 9.81 / 4 / parameters["k_eta"]))
        self._wind_speed = wind
        self._wind = np.zeros(2)
        self._gusts = np.zeros((2, 2))
        self._bodies: list[dict[str, Array]] = []

    def reset(self, rng: np.random.Generator, mask: Array, states: Array | None) -> tuple[Array, Array]:
        result = super().reset(rng, mask, states)
        bearing = rng.uniform(0, 2 * np.pi)
        self._wind = self._wind_speed * np.array([np.cos(bearing), np.sin(bearing)])
        self._gusts = np.zeros((2, 2))
        level = {
            "q": np.array([0.0, 0, 0, 1]),
            "w": np.zeros(3),
            "rotor_speeds": self._hover,
            "x": np.zeros(3),
            "v": np.zeros(3),
        }
        self._bodies = [{key: value.copy() for key, value in level.items()} for _ in range(2)]
        return result

    def advance(self, rng: np.random.Generator, u: Array, limits: tuple[Array, Array]) -> Step:
        system = self.system
        x = self.state[0].reshape(3, 4).copy()
        setpoints = system.constants["max_speed"] * np.clip(u[0], *limits).reshape(2, 2)
        memory = np.exp(-system.dt / _GUST_SECONDS)
        self._gusts = memory * self._gusts + np.sqrt(1 - memory**2) * self._wind_speed / 4 * rng.normal(size=(2, 2))
        for index, body in enumerate(self._bodies):
            body["x"][:2] = x[index, :2]
            body["v"][:2] = x[index, 2:]
            body["wind"] = np.append(self._wind + self._gusts[index], 0)
            for _ in range(_ONBOARD_STEPS):
                command = {"cmd_v": np.append(setpoints[index], -_HEIGHT_GAIN * body["x"][2])}
                body = self._vehicle.step(body, command, system.dt / _ONBOARD_STEPS)
            self._bodies[index] = body
            x[index] = np.concatenate([body["x"][:2], body["v"][:2]])
        x[2, :2] += system.dt * x[2, 2:]
        after = x.reshape(1, -1)
        h = system.h(after)
        return Step(after, h, observe(system, after), np.array([[self.reward(after[0], u[0]), h.max() > 0]], float))


class RotorPyEnv(SystemEnv):
    """`pncbf_gym/TwoQuadcopters-v0`, flown in RotorPy. Its `system` is then only a rough model of it.

    Besides that env's options it takes `wind`, the mean speed in m/s, which blows from a random bearing. Each
    quadrotor has gusts of its own, of a quarter of that.
    """

    _plant_class = _RotorPyPlant
