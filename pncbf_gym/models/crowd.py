"""A robot among obstacles that are alike. Their states follow its own, before any reports.

They are one limit, which is that of the nearest, and the features are those of the nearest few. So the networks are
the same among any number. They cannot see the others, but have been trained among more than they see, and the shield
simulates every one.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, half_widths
from pncbf_gym.compiled.elementary import asinh, clip, maximum, where
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.tracing import Composed
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import as_floats, require_count
from pncbf_gym.models.among import SEEN, Among
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.obstacles import MOST_OBSTACLES, Obstacles
from pncbf_gym.simulation.layers import each_env, single_env

_FAR = 8.0  # An obstacle's features are held within this, so that open country is no unfamiliar state.
_EXAMPLES, _DRAWS = 64, 100
_USUAL_COUNT = 8  # The default h_scale is half of the depth of the nearest among so many.


class Crowd(Transient):
    """`count` of the `obstacles` around the `robot`, which is a `System`.

    A state with fewer repeats some of them, which changes nothing.
    """

    def __init__(self, robot: Any, obstacles: Obstacles, count: int | None) -> None:
        if not isinstance(obstacles, Obstacles):
            raise InputError(f"The obstacles are {obstacles!r}. Pass a pncbf_gym.Obstacles.")
        self.robot, self.obstacles, self.width = robot, obstacles, len(obstacles.box[0])
        self.count = self._count_in_env() if count is None else count
        require_count("The count of obstacles", self.count, most=MOST_OBSTACLES)
        self.first = robot.n_x - len(robot.model.reports)
        self.end = self.first + self.count * self.width
        self.own_limits = robot.n_h * robot.has_limits  # How many entries of h come before the obstacles'.

    def around(self, robot: Any) -> "Crowd":
        return Crowd(robot, self.obstacles, self.count)

    @cached_property
    def with_one(self) -> Any:
        """The `System` of the robot as its user wrote it, beside one obstacle."""
        crowd = Crowd(self.robot.uncorrected, self.obstacles, 1)
        crowd.functions = self.functions
        return type(self.robot)(**crowd.arguments())

    def _count_in_env(self) -> int:
        model = self.robot.model
        if self.obstacles.attribute is None or (env := model.make_env() if model.make_env else model.env) is None:
            raise InputError("There is no env whose obstacles could be counted. Pass count, or Obstacles(attribute=).")
        if model.make_env:
            env.reset(seed=0)
        return len(self.in_env(single_env(env).get_wrapper_attr))

    def in_env(self, get: Callable[[str], Any]) -> Array:
        """The obstacles of an env, given its attributes, (any number, width)."""
        name = str(self.obstacles.attribute)
        try:
            rows = as_floats(found() if callable(found := get(name)) else found, f"env's {name}")
        except AttributeError:
            raise InputError(f"The env has no attribute {name!r}. Give it one, with a row for each obstacle.") from None
        if rows.ndim != 2 or rows.shape[1] != self.width or not len(rows):
            raise InputError(
                f"The env's {name} has shape {rows.shape}. It needs a row of {self.width} for each obstacle, as the "
                "box has. Where there is none, put one far away."
            )
        return rows

    def read(self, get: Callable[[str], Any]) -> Array:
        """Their part of the state of an env, given its attributes."""
        if len(rows := self.in_env(get)) > self.count:
            raise InputError(
                f"The env has {len(rows)} obstacles, and {self.robot.name} has room for {self.count}. Pass the most "
                "that there can be, as the count of System.among."
            )
        return np.resize(rows, self.count * self.width)

    @cached_property
    def functions(self) -> FunctionTable:
        """Those of one obstacle, each of the robot's state and the obstacle's."""
        rng, (low, high), name = np.random.default_rng(0), self.obstacles.box, f"{self.robot.name}'s obstacles"
        x, o = self.robot.sample(rng, _EXAMPLES), rng.uniform(low, high, (_EXAMPLES, self.width))
        given = {"h": (self.obstacles.h, (1,)), "features": (self.obstacles.features, None)}
        given |= {"step": (self.obstacles.step, (self.width,))} if self.obstacles.step else {}  # type: ignore[dict-item]
        for key, (function, shape) in given.items():
            checked_outputs(name, key, function, shape, x, o)
        scales = self.robot.state_scale, half_widths(low, high)
        return FunctionTable(name, {key: pair[0] for key, pair in given.items()}, (x, o), scales, paired=True)

    def own(self, x: Any) -> Any:
        """The robot's part of a list of symbols, or of states (..., n_x)."""
        if isinstance(x, np.ndarray):
            return np.delete(x, np.s_[self.first : self.end], axis=-1)
        return [*x[: self.first], *x[self.end :]]

    def rows(self, x: Sequence[Value]) -> list[Sequence[Value]]:
        return [x[start : start + self.width] for start in range(self.first, self.end, self.width)]

    def joined(self, own: Any, others: Any = 0.0) -> Array:
        """From the robot's part, (..., its n_x), and the obstacles' or one number for them all."""
        own = np.asarray(own)
        others = np.broadcast_to(others, (*own.shape[:-1], self.end - self.first))
        return np.concatenate([own[..., : self.first], others, own[..., self.first :]], axis=-1)

    def _gaps(self, x: Sequence[Value]) -> list[Value]:
        return [self.functions["h"](self.own(x), row)[0] for row in self.rows(x)]

    def h(self, x: Sequence[Value]) -> list[Value]:
        return [*self.robot.model.h(self.own(x))[: self.own_limits], reduce(maximum, self._gaps(x))]

    def features(self, x: Sequence[Value]) -> list[Value]:
        """The robot's own, and then those of the nearest, the next, and so on, or of the last again if none is left."""
        found, gaps, rows = list(self.robot.model.features(self.own(x))), self._gaps(x), self.rows(x)
        ceiling, chosen = math.inf, rows[0]
        for _ in range(SEEN):
            best = -math.inf
            for gap, row in zip(gaps, rows, strict=True):
                better = apply("and", gap < ceiling, gap > best)
                best, chosen = (
                    where(better, gap, best),
                    [where(better, *pair) for pair in zip(row, chosen, strict=True)],
                )
            found += [
                2 * asinh(clip(value, -_FAR, _FAR) / 2) for value in self.functions["features"](self.own(x), chosen)
            ]
            ceiling = best
        return found

    def _h_of(self, x: Array, others: Array) -> Array:
        """Of each of the `others` (N, K, width), at the robot's states (N, n_x)."""
        h = self.functions["h"].program(x.repeat(others.shape[1], axis=0), others.reshape(-1, self.width))
        self.functions.raise_pending()
        return np.asarray(h.reshape(others.shape[:2]))

    def _clear_of(self, x: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """So many obstacles for each of the robot's states, of which it hits none, and their h."""
        others = rng.uniform(*self.obstacles.box, (len(x), count, self.width))
        h = self._h_of(x, others)
        for _ in range(_DRAWS):
            if not len((hits := np.nonzero(~(h < 0)))[0]):
                return others, h
            others[hits] = rng.uniform(*self.obstacles.box, (len(hits[0]), self.width))
            h[hits] = self._h_of(x[hits[0]], others[hits][:, None])[:, 0]
        raise ModelError(
            f"{self.robot.name} hits nearly every obstacle in their box. Check the sign of their h, which is positive "
            "at a hit, as in radius - distance, or widen the box."
        )

    def clear_of(self, own: Array) -> Array:
        """Return one state of the robot among obstacles, of which it hits none."""
        return self.joined(own, self._clear_of(own[None], self.count, np.random.default_rng(0))[0].ravel())

    def sample_start(self, rng: np.random.Generator, count: int) -> Array:
        x = self.robot.sample_start(rng, count)
        return self.joined(x, self._clear_of(x, self.count, rng)[0].reshape(count, self.end - self.first))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Each has the nearest of a crowd of any size."""
        x, most = self.robot.sample(rng, count), max(self.obstacles.most, self.count)
        (others, h), sizes = self._clear_of(x, most, rng), np.ceil(most * rng.random((count, 1)) ** 2).clip(1)
        order = np.where(np.arange(most) < sizes, -h, np.inf).argsort(axis=1)
        nearest = np.take_along_axis(order, np.arange(self.count) % sizes.astype(int), axis=1)
        return self.joined(x, others[np.arange(count)[:, None], nearest].reshape(count, self.end - self.first))

    def _usual_h_scale(self) -> float:
        h = self._clear_of(self.functions.examples[0], _USUAL_COUNT, np.random.default_rng(0))[1]
        return -float(np.median(h.max(axis=1))) / 2

    def _policy(self, key: str, x: Sequence[Value]) -> list[Value]:
        return self.robot.model.functions[key](self.own(x))  # type: ignore[no-any-return]

    def arguments(self) -> dict[str, Any]:
        """Those of its `System`."""
        robot, kept = self.robot, slice(self.own_limits)
        formulas: dict[str, Any] = {
            key: partial(self._policy, key) for key in ("policy", "test_policy") if key in robot.model.functions
        }
        formulas |= {"h": self.h, "features": self.features}
        sides = zip((robot.state_low, robot.state_high), self.obstacles.box, strict=True)
        names = [f"obstacle{k}[{i}]" for k in range(self.count) for i in range(self.width)]
        return {
            **{key: getattr(robot, key) for key in ("name", "dt", "episode_steps", "horizon", "training", "constants")},
            **{key: Composed(formula, robot.n_x + self.end - self.first) for key, formula in formulas.items()},
            **{"f": None, "g": None, "_model": partial(Among, crowd=self), "control_limits": robot.actions},
            "state_box": tuple(self.joined(own, np.tile(one, self.count)) for own, one in sides),
            "h_scale": [*robot.h_scale[kept], self.obstacles.h_scale or self._usual_h_scale()],
            "sample": self.sample,
            "sample_start": self.sample_start,
            "state_names": self.joined(robot.state_names, names).tolist(),
            "constraint_names": [*robot.constraint_names[kept], "obstacles"],
        }


def robot_of(system: Any) -> Any:
    """A `System` without its obstacles, if it has any."""
    return system if system.model.crowd is None else system.model.crowd.robot


def canonical(system: Any) -> Any:
    """Return a `System` as a barrier knows it: with its dynamics uncorrected, and with one obstacle for any number."""
    return system.uncorrected if system.model.crowd is None else system.model.crowd.with_one


def unpadded(system: Any, x: Array) -> Array:
    """The robot's part of the system's states, (..., n_x)."""
    return x if system.model.crowd is None else system.model.crowd.own(x)


def padded(system: Any, own: Any) -> Array:
    """From a number for each of the robot's states to one for each of the system's, with 0 for an obstacle's."""
    return np.array(own if system.model.crowd is None else system.model.crowd.joined(own))


def with_room_for(system: Any, env: Any) -> Any:
    """The `System`, among more obstacles if the env, or any of a vector env's, is seen to have more."""
    with contextlib.suppress(InputError):  # It may have none before its first reset.
        if (crowd := system.model.crowd) is not None and crowd.obstacles.attribute is not None:
            count = max(len(crowd.in_env(each.get_wrapper_attr)) for each in each_env(env))
            return system.among(crowd.obstacles, count) if count > crowd.count else system
    return system
