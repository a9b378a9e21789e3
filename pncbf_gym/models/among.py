"""The model of a robot among obstacles. An `ObstacleField` says how their states are laid out."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.aliases import Arguments, Json
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import Model, Stillness
from pncbf_gym.models.response import Response
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.simulator import NO_SEED, Simulator

SEEN_OBSTACLES = 3  # The networks see only the nearest few.
# These are the plain attributes of a model, as against its methods and properties.
_DECLARED = [name for name, value in vars(Model).items() if name[0] != "_" and not hasattr(value, "__get__")]


class _MovingObstacles(Simulator):
    """A simulator whose env does not hold the obstacles. They lie in the state's `columns`, and `move` steps them."""

    def __init__(self, robot: Simulator, columns: slice, move: Callable[[Array], Array]) -> None:
        self._robot = robot
        self._columns = columns
        self._move = move
        self.method = robot.method
        self.is_light = robot.is_light

    @property
    def keeps_time(self) -> bool:  # type: ignore[override]
        return self._robot.keeps_time

    def start(self) -> AbstractContextManager[object]:
        return self._robot.start()

    def checking_time(self) -> AbstractContextManager[object]:
        return self._robot.checking_time()

    def after(self, states: Array, actions: Array) -> Simulator | None:
        robot = self._robot.after(states, actions)
        return robot and _MovingObstacles(robot, self._columns, self._move)

    def step(self, x: Array, u: Array, seed: int = NO_SEED) -> Array:
        states = self._robot.step(x, u, seed)
        states[:, self._columns] = self._move(x[None].copy())
        return states


class AmongObstacles(Model):
    """Steps a robot by its own model, whatever its kind, and each obstacle of an `ObstacleField` beside it."""

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, field: Any) -> None:
        super().__init__(functions, actions, dt)
        self._field = field
        self._robot: Model = field.robot.model
        self._robot_part = field.robot_part
        self._is_in_env = field.obstacles.attribute is not None
        functions.parts = (self._robot.functions, field.functions)

        for name in _DECLARED:
            setattr(self, name, getattr(self._robot, name))
        self.obstacle_field = field
        self.limits = ()
        self.kicks = field.joined(np.broadcast_to(self._robot.kicks, field.robot.n_x))
        if self._is_in_env:
            self.hidden += (field.obstacles.attribute,) * field.size

    @property
    def size(self) -> int:
        return self._robot.size + SEEN_OBSTACLES * self._field.width

    @property
    def own_size(self) -> int:
        return self._robot.own_size if self.make_env else self.n_x

    def _obstacles_step(self, x: Sequence[Value]) -> list[Value]:
        """Return the obstacles' part of the next state."""
        functions = self._field.functions
        if "step" not in functions:
            return list(x[self._field.columns])
        robot = self._robot_part(x)
        return [value for obstacle in self._field.each_obstacle(x) for value in functions["step"](robot, obstacle)]

    def _with_obstacles(self, robot_after: list[Value], x: Sequence[Value]) -> list[Value]:
        """Return the whole state that follows x, given the robot's part of it."""
        first = self._field.columns.start
        return [*robot_after[:first], *self._obstacles_step(x), *robot_after[first:]]

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._with_obstacles(self._robot.step(self._robot_part(x), u), x)

    def random_step(self, x: Sequence[Value], u: Sequence[Value], seed: Value) -> list[Value]:
        return self._with_obstacles(self._robot.random_step(self._robot_part(x), u, seed), x)

    def moved_obstacles(self, x: Array) -> Array:
        """Return the obstacles' part of the states that follow x, (N, n_x)."""
        return self.apply(self.program("obstacles", lambda x, _: self._obstacles_step(x)), x)

    def reference_steps(self, x: Array, u: Array) -> Array:
        return self._field.joined(self._robot.reference_steps(self._robot_part(x), u), self.moved_obstacles(x))

    def vector_fields(self, x: Array) -> Array:
        fields = self._field.joined(self._robot.vector_fields(self._robot_part(x)))
        columns = self._field.columns
        fields[:, 0, columns] = (self.moved_obstacles(x) - x[:, columns]) / self.dt
        return fields

    @cached_property
    def response(self) -> Response:
        return self._robot.response

    def knows(self, x: Array) -> Array:
        return self._robot.knows(self._robot_part(x))

    def scatter(self, x: Array, u: Array) -> Array:
        robot = self._robot_part(x)
        return self._field.joined(np.broadcast_to(self._robot.scatter(robot, u), robot.shape))

    def h_error(self) -> Array:
        robot_errors = np.broadcast_to(self._robot.h_error(), self._field.robot.n_h)
        return np.append(robot_errors[: self._field.n_robot_limits], 0.0)

    @property
    def _access(self) -> ObstacleAccess:
        """How a reader gets the obstacles from an env."""
        return ObstacleAccess(self._field.size, self._field.read if self._is_in_env else None)

    def _with_moving_obstacles(self, simulator: Simulator) -> Simulator:
        return _MovingObstacles(simulator, self._field.columns, self.moved_obstacles)

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        reader = self._robot.reader(env, source, self._access)
        if not (self._is_in_env and reader.is_copied):
            reader.extend = self._with_moving_obstacles
        return reader

    def at_start(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> tuple[Array, Simulator] | None:
        start = self._robot.at_start(self._access)
        if start is None or self._is_in_env:
            return start
        x, simulator = start
        x = self._field.placed_around(self._robot_part(x)[None], np.random.default_rng(0))[0]
        return x, self._with_moving_obstacles(simulator)

    def simulator_of_states(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> Simulator | None:
        simulator = self._robot.simulator_of_states(ObstacleAccess(self._field.size))
        return simulator and self._with_moving_obstacles(simulator)

    def stillness(self, scale: Array) -> Stillness:
        robot = self._robot.stillness(self._robot_part(scale))
        return robot._replace(units=self._field.joined(robot.units, scale[self._field.columns]))

    @property
    def velocities(self) -> range:
        return self._robot.velocities

    def actuation(self) -> Actuation | None:
        return self._robot.actuation()

    def describe_limits(self, x: Array) -> dict[int, str]:
        return self._robot.describe_limits(self._robot_part(x))

    def completed(self, x: Array) -> Array:
        return self._field.joined(self._robot.completed(self._robot_part(x)), x[:, self._field.columns])

    def _among_same_obstacles(self, robot_arguments: Arguments | None) -> Arguments | None:
        """Return the arguments of the system in which another robot stands among these obstacles."""
        if robot_arguments is None:
            return None
        robot = type(self._field.robot)(**robot_arguments)
        return self._field.around(robot).arguments()

    def for_training(self) -> Arguments | None:
        return self._among_same_obstacles(self._robot.for_training())

    def in_frame(self, frame: Json, for_features: bool = False) -> Arguments | None:
        return self._among_same_obstacles(self._robot.in_frame(frame, for_features))

    def around(self, x: Array) -> Arguments | None:
        return self._among_same_obstacles(self._robot.around(self._robot_part(x)))
