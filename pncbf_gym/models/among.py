"""The model of a robot among obstacles. `crowd` says how their states are laid out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import Model
from pncbf_gym.models.response import Response

SEEN = 3  # The obstacles that the networks see.
# What a model declares about itself, as against its methods and properties.
_DECLARED = [name for name, value in vars(Model).items() if name[0] != "_" and not hasattr(value, "__get__")]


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

    def _around(self, robot: dict[str, Any] | None) -> dict[str, Any] | None:
        return robot and self.crowd.around(type(self.crowd.robot)(**robot)).arguments()

    def for_training(self) -> dict[str, Any] | None:
        return self._around(self._robot.for_training())

    def in_frame(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        return self._around(self._robot.in_frame(frame))

    def around(self, x: Array) -> dict[str, Any] | None:
        return self._around(self._robot.around(self._own(x)))
