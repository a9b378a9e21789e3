"""The model of a robot among obstacles. `crowd` says how their states are laid out."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import Model, Stillness
from pncbf_gym.models.response import Response
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.simulator import NO_SEED, Simulator

SEEN = 3  # The obstacles that the networks see.
# What a model declares about itself, as against its methods and properties.
_DECLARED = [name for name, value in vars(Model).items() if name[0] != "_" and not hasattr(value, "__get__")]


class _AmongObstacles(Simulator):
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
        return robot and _AmongObstacles(robot, self._columns, self._move)

    def step(self, x: Array, u: Array, seed: int = NO_SEED) -> Array:
        states = self._robot.step(x, u, seed)
        states[:, self._columns] = self._move(x[None].copy())
        return states


class Among(Model):
    """The robot's model, whatever its kind, with each obstacle's step beside it."""

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, crowd: Any) -> None:
        super().__init__(functions, actions, dt)
        self._robot: Model = crowd.robot.model
        vars(self).update({name: getattr(self._robot, name) for name in _DECLARED})
        self.crowd, self._own, functions.parts = crowd, crowd.own, (self._robot.functions, crowd.functions)
        self.limits = ()
        self.kicks = crowd.joined(np.broadcast_to(self._robot.kicks, crowd.robot.n_x))
        read = crowd.count * crowd.width * (crowd.obstacles.attribute is not None)
        self.hidden = self._robot.hidden + (str(crowd.obstacles.attribute),) * read

    @property
    def size(self) -> int:
        return self._robot.size + SEEN * self.crowd.width

    @property
    def own_size(self) -> int:
        return self._robot.own_size if self.make_env else self.n_x

    def _moved(self, x: Sequence[Value]) -> list[Value]:
        table, rows = self.crowd.functions, self.crowd.rows(x)
        return [value for row in rows for value in (table["step"](self._own(x), row) if "step" in table else row)]

    def _with_obstacles(self, own: list[Value], x: Sequence[Value]) -> list[Value]:
        return [*own[: self.crowd.first], *self._moved(x), *own[self.crowd.first :]]

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._with_obstacles(self._robot.step(self._own(x), u), x)

    def random_step(self, x: Sequence[Value], u: Sequence[Value], die: Value) -> list[Value]:
        return self._with_obstacles(self._robot.random_step(self._own(x), u, die), x)

    def moved_obstacles(self, x: Array) -> Array:
        return self.apply(self.program("obstacles", lambda x, _: self._moved(x)), x)

    def telling_steps(self, x: Array, u: Array) -> Array:
        return self.crowd.joined(self._robot.telling_steps(self._own(x), u), self.moved_obstacles(x))

    def vector_fields(self, x: Array) -> Array:
        fields = self.crowd.joined(self._robot.vector_fields(self._own(x)))
        place = np.s_[self.crowd.first : self.crowd.end]
        fields[:, 0, place] = (self.moved_obstacles(x) - x[:, place]) / self.dt
        return fields

    @cached_property
    def response(self) -> Response:
        return self._robot.response

    def knows(self, x: Array) -> Array:
        return self._robot.knows(self._own(x))

    def scatter(self, x: Array, u: Array) -> Array:
        return self.crowd.joined(np.broadcast_to(self._robot.scatter(own := self._own(x), u), own.shape))

    def h_error(self) -> Array:
        return np.append(np.broadcast_to(self._robot.h_error(), self.crowd.robot.n_h)[: self.crowd.own_limits], 0.0)

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        is_held = self.crowd.obstacles.attribute is not None
        reader = self._robot.reader(env, source, ObstacleAccess(self._width, self.crowd.read if is_held else None))
        if not (is_held and reader.is_copied):
            reader.extend = self._with_moving_obstacles
        return reader

    @property
    def _width(self) -> int:
        return self.crowd.count * self.crowd.width  # type: ignore[no-any-return]

    def _with_moving_obstacles(self, simulator: Simulator) -> Simulator:
        return _AmongObstacles(simulator, slice(self.crowd.first, self.crowd.end), self.moved_obstacles)

    def at_start(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> tuple[Array, Simulator] | None:
        if self.crowd.obstacles.attribute is not None:
            return self._robot.at_start(ObstacleAccess(self._width, self.crowd.read))
        start = self._robot.at_start(ObstacleAccess(self._width))
        if start is None:
            return None
        x = self.crowd.clear_of(self._own(start[0]))
        return x, self._with_moving_obstacles(start[1])

    def simulator_of_states(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> Simulator | None:
        simulator = self._robot.simulator_of_states(ObstacleAccess(self._width))
        return None if simulator is None else self._with_moving_obstacles(simulator)

    def stillness(self, scale: Array) -> Stillness:
        own = self._robot.stillness(self._own(scale))
        return own._replace(units=self.crowd.joined(own.units, scale[self.crowd.first : self.crowd.end]))

    @property
    def velocities(self) -> range:
        return self._robot.velocities

    def actuation(self) -> Actuation | None:
        return self._robot.actuation()

    def describe_limits(self, x: Array) -> dict[int, str]:
        return self._robot.describe_limits(self._own(x))

    def completed(self, x: Array) -> Array:
        return self.crowd.joined(self._robot.completed(self._own(x)), x[:, self.crowd.first : self.crowd.end])  # type: ignore[no-any-return]

    def _around(self, robot: dict[str, Any] | None) -> dict[str, Any] | None:
        return robot and self.crowd.around(type(self.crowd.robot)(**robot)).arguments()

    def for_training(self) -> dict[str, Any] | None:
        return self._around(self._robot.for_training())

    def in_frame(self, frame: dict[str, Any], for_features: bool = False) -> dict[str, Any] | None:
        return self._around(self._robot.in_frame(frame, for_features))

    def around(self, x: Array) -> dict[str, Any] | None:
        return self._around(self._robot.around(self._own(x)))
