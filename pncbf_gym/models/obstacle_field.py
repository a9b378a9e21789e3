"""A robot among obstacles that are alike. The obstacles' states follow the robot's, before any reports.

All the obstacles share one entry of h, which is that of the nearest, and the features describe only the nearest few. So
the same networks serve for any number of obstacles. The networks are trained among more obstacles than they see, and
the shield simulates every one.

`system.py` imports this module, so a `System` has the type `Any` here.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array, half_widths
from pncbf_gym.compiled.elementary import asinh, clip, maximum, where
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.tracing import Composed
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import as_floats, require_count
from pncbf_gym.models.aliases import Arguments, Function
from pncbf_gym.models.among import SEEN_OBSTACLES, AmongObstacles
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.obstacles import MOST_OBSTACLES, Obstacles
from pncbf_gym.readers.reader import Envs
from pncbf_gym.simulation.layers import each_env, single_env
from pncbf_gym.simulation.snapshot.parts import Getter

_LARGEST_FEATURE = 8.0  # An obstacle's features are clipped to this, so that open space is no unfamiliar state.
_EXAMPLES = 64  # An obstacle's functions are checked at this many states.
_MOST_DRAWS = 100  # An obstacle that hits the robot is drawn again up to this many times.
_USUAL_COUNT = 8  # The default h_scale is half of the usual -h of the nearest among this many obstacles.


class ObstacleField(Transient):
    """The layout, the formulas and the samplers of a `robot`, which is a `System`, among `count` obstacles.

    A state that has fewer obstacles repeats some of them, which changes neither h nor the features.

    Attributes:
        width: The size of one obstacle's state.
        size: The size of all the obstacles' states together.
        columns: Where the obstacles lie in the system's state.
        n_robot_limits: How many entries of h come before that of the obstacles.
    """

    def __init__(self, robot: Any, obstacles: Obstacles, count: int | None) -> None:
        if not isinstance(obstacles, Obstacles):
            raise InputError(f"The obstacles are {obstacles!r}. Pass a pncbf_gym.Obstacles.")
        self.robot = robot
        self.obstacles = obstacles
        self.width = len(obstacles.box[0])
        if count is None:
            count = self._count_in_env()
        self.count = require_count("The count of obstacles", count, most=MOST_OBSTACLES)
        self.size = self.count * self.width
        first = robot.n_x - len(robot.model.reports)
        self.columns = slice(first, first + self.size)
        self.n_robot_limits = robot.n_h if robot.has_limits else 0

    def around(self, robot: Any) -> "ObstacleField":
        """Return the same obstacles around another robot."""
        return ObstacleField(robot, self.obstacles, self.count)

    @cached_property
    def with_one_obstacle(self) -> Any:
        """The `System` of the robot as its user wrote it, beside a single obstacle."""
        field = ObstacleField(self.robot.uncorrected, self.obstacles, 1)
        field.functions = self.functions
        return type(self.robot)(**field.arguments())

    # These read the obstacles from an env.

    def _count_in_env(self) -> int:
        model = self.robot.model
        if self.obstacles.attribute is None or (model.make_env is None and model.env is None):
            raise InputError("There is no env whose obstacles could be counted. Pass count, or Obstacles(attribute=).")
        env = model.env
        if model.make_env is not None:
            env = model.make_env()
            env.reset(seed=0)
        return len(self.in_env(single_env(env).get_wrapper_attr))

    def in_env(self, get: Getter) -> Array:
        """Return an env's obstacles, (any number, width). `get` looks up the env's attributes."""
        name = str(self.obstacles.attribute)
        try:
            found = get(name)
            if callable(found):
                found = found()
            rows = as_floats(found, f"env's {name}")
        except AttributeError:
            raise InputError(f"The env has no attribute {name!r}. Give it one, with a row for each obstacle.") from None
        if rows.ndim != 2 or rows.shape[1] != self.width or not len(rows):
            raise InputError(
                f"The env's {name} has shape {rows.shape}. It needs a row of {self.width} for each obstacle, as the "
                "box has. Where there is none, put one far away."
            )
        return rows

    def read(self, get: Getter) -> Array:
        """Return the obstacles' part of an env's state, (size,). `get` looks up the env's attributes."""
        rows = self.in_env(get)
        if len(rows) > self.count:
            raise InputError(
                f"The env has {len(rows)} obstacles, and {self.robot.name} has room for {self.count}. Pass the most "
                "that there can be, as the count of System.among."
            )
        return np.resize(rows, self.size)

    # These split and join states.

    def robot_part(self, x: Any) -> Any:
        """Return a list of symbols, or states (..., n_x), without the obstacles."""
        if isinstance(x, np.ndarray):
            return np.delete(x, self.columns, axis=-1)
        return [*x[: self.columns.start], *x[self.columns.stop :]]

    def each_obstacle(self, x: Sequence[Value]) -> list[Sequence[Value]]:
        """Return the state of each obstacle in a list of symbols."""
        return [x[start : start + self.width] for start in range(self.columns.start, self.columns.stop, self.width)]

    def joined(self, robot: ArrayLike, obstacles: ArrayLike = 0.0) -> Array:
        """Return whole states, given the robot's part and the obstacles' part, which is broadcast to (..., size)."""
        robot = np.asarray(robot)
        obstacles = np.broadcast_to(obstacles, (*robot.shape[:-1], self.size))
        first = self.columns.start
        return np.concatenate([robot[..., :first], obstacles, robot[..., first:]], axis=-1)

    # These are the formulas.

    @cached_property
    def functions(self) -> FunctionTable:
        """The functions of one obstacle. Each takes the robot's state and that obstacle's."""
        rng = np.random.default_rng(0)
        low, high = self.obstacles.box
        name = f"{self.robot.name}'s obstacles"
        examples = (self.robot.sample(rng, _EXAMPLES), rng.uniform(low, high, (_EXAMPLES, self.width)))
        functions: dict[str, Function] = {"h": self.obstacles.h, "features": self.obstacles.features}
        if self.obstacles.step:
            functions["step"] = self.obstacles.step
        shapes = {"h": (1,), "step": (self.width,)}
        for key, function in functions.items():
            checked_outputs(name, key, function, shapes.get(key), *examples)
        scales = (self.robot.state_scale, half_widths(low, high))
        return FunctionTable(name, functions, examples, scales, paired=True)

    def _h_of_each(self, x: Sequence[Value]) -> list[Value]:
        return [self.functions["h"](self.robot_part(x), obstacle)[0] for obstacle in self.each_obstacle(x)]

    def h(self, x: Sequence[Value]) -> list[Value]:
        """Return the robot's own limits, and then the highest h of any obstacle."""
        robot_limits = self.robot.model.h(self.robot_part(x))[: self.n_robot_limits]
        return [*robot_limits, reduce(maximum, self._h_of_each(x))]

    def features(self, x: Sequence[Value]) -> list[Value]:
        """Return the robot's features, and then those of the nearest few obstacles, from the nearest on.

        Obstacles with the same h count as one. If too few are left, the last is repeated.
        """
        robot = self.robot_part(x)
        features = list(self.robot.model.features(robot))
        values = self._h_of_each(x)
        obstacles = self.each_obstacle(x)
        chosen = obstacles[0]
        last_highest = math.inf
        for _ in range(SEEN_OBSTACLES):
            highest = -math.inf
            for value, obstacle in zip(values, obstacles, strict=True):
                is_nearer = apply("and", value < last_highest, value > highest)
                highest = where(is_nearer, value, highest)
                chosen = [where(is_nearer, new, old) for new, old in zip(obstacle, chosen, strict=True)]
            for feature in self.functions["features"](robot, chosen):
                features.append(2 * asinh(clip(feature, -_LARGEST_FEATURE, _LARGEST_FEATURE) / 2))
            last_highest = highest
        return features

    def _policy(self, key: str, x: Sequence[Value]) -> list[Value]:
        return self.robot.model.functions[key](self.robot_part(x))

    # These draw obstacles.

    def _h_at(self, x: Array, obstacles: Array) -> Array:
        """Return the h of some obstacles (N, K, width) at the robot's states (N, n_x), as (N, K)."""
        h = self.functions["h"].program(x.repeat(obstacles.shape[1], axis=0), obstacles.reshape(-1, self.width))
        self.functions.raise_pending()
        return np.asarray(h.reshape(obstacles.shape[:2]))

    def _draw_clear_of(self, x: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw obstacles that do not hit the robot at its states x. Return them, (N, count, width), and their h."""
        low, high = self.obstacles.box
        obstacles = rng.uniform(low, high, (len(x), count, self.width))
        h = self._h_at(x, obstacles)
        for _ in range(_MOST_DRAWS):
            rows, places = np.nonzero(~(h < 0))
            if not len(rows):
                return obstacles, h
            redrawn = rng.uniform(low, high, (len(rows), self.width))
            obstacles[rows, places] = redrawn
            h[rows, places] = self._h_at(x[rows], redrawn[:, None])[:, 0]
        raise ModelError(
            f"{self.robot.name} hits nearly every obstacle in their box. Check the sign of their h, which is positive "
            "at a hit, as in radius - distance, or widen the box."
        )

    def placed_around(self, x: Array, rng: np.random.Generator) -> Array:
        """Return whole states, in which random obstacles surround the robot's states x, (N, ...), and none hits it."""
        obstacles, _ = self._draw_clear_of(x, self.count, rng)
        return self.joined(x, obstacles.reshape(len(x), self.size))

    def sample_start(self, rng: np.random.Generator, count: int) -> Array:
        """Return states for plain resets, (count, n_x)."""
        return self.placed_around(self.robot.sample_start(rng, count), rng)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Return states to train on, (count, n_x). Each holds the nearest of a random number of obstacles."""
        x = self.robot.sample(rng, count)
        most = max(self.obstacles.most, self.count)
        obstacles, h = self._draw_clear_of(x, most, rng)
        n_present = np.ceil(most * rng.random((count, 1)) ** 2).clip(1)
        by_distance = np.where(np.arange(most) < n_present, -h, np.inf).argsort(axis=1)
        nearest = np.take_along_axis(by_distance, np.arange(self.count) % n_present.astype(int), axis=1)
        return self.joined(x, obstacles[np.arange(count)[:, None], nearest].reshape(count, self.size))

    def _usual_h_scale(self) -> float:
        _, h = self._draw_clear_of(self.functions.examples[0], _USUAL_COUNT, np.random.default_rng(0))
        return -float(np.median(h.max(axis=1))) / 2

    def arguments(self) -> Arguments:
        """Return the arguments of the `System` of the robot among these obstacles."""
        robot = self.robot
        formulas: dict[str, Function] = {"h": self.h, "features": self.features}
        for key in ("policy", "test_policy"):
            if key in robot.model.functions:
                formulas[key] = partial(self._policy, key)
        low, high = (np.tile(side, self.count) for side in self.obstacles.box)
        names = [f"obstacle{k}[{i}]" for k in range(self.count) for i in range(self.width)]
        return {
            **{key: getattr(robot, key) for key in ("name", "dt", "episode_steps", "horizon", "training", "constants")},
            **{key: Composed(formula, robot.n_x + self.size) for key, formula in formulas.items()},
            "f": None,
            "g": None,
            "_model": partial(AmongObstacles, field=self),
            "control_limits": robot.actions,
            "state_box": (self.joined(robot.state_low, low), self.joined(robot.state_high, high)),
            "h_scale": [*robot.h_scale[: self.n_robot_limits], self.obstacles.h_scale or self._usual_h_scale()],
            "sample": self.sample,
            "sample_start": self.sample_start,
            "state_names": self.joined(robot.state_names, names).tolist(),
            "constraint_names": [*robot.constraint_names[: self.n_robot_limits], "obstacles"],
        }


def robot_of(system: Any) -> Any:
    """Return a `System` without its obstacles, if it has any."""
    field = system.model.obstacle_field
    return system if field is None else field.robot


def canonical(system: Any) -> Any:
    """Return a `System` as a barrier knows it: with its dynamics uncorrected, and with one obstacle for any number."""
    field = system.model.obstacle_field
    return system.uncorrected if field is None else field.with_one_obstacle


def unpadded(system: Any, x: Array) -> Array:
    """Return the robot's part of a system's states (..., n_x)."""
    field = system.model.obstacle_field
    return x if field is None else field.robot_part(x)


def padded(system: Any, values: ArrayLike) -> Array:
    """Return a value for each of a system's states, (n_x,), given the robot's `values`. The obstacles get 0."""
    field = system.model.obstacle_field
    return np.array(values) if field is None else field.joined(values)


def with_room_for(system: Any, env: Envs) -> Any:
    """Return a `System` with enough obstacles in its state for an env, or for each env of a vector env."""
    field = system.model.obstacle_field
    if field is None or field.obstacles.attribute is None:
        return system
    with contextlib.suppress(InputError):  # An env may have no obstacles before its first reset.
        count = max(len(field.in_env(each.get_wrapper_attr)) for each in each_env(env))
        if count > field.count:
            return system.among(field.obstacles, count)
    return system
