"""An env's steps, as the data that a model is fitted to."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import InputError
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.obstacle_field import robot_of, unpadded
from pncbf_gym.models.system import System

_FEWEST_STEPS = 50
# Steps are held out in long runs. A wind that lasts an episode would be learned from a step's neighbours.
FOLDS = 5


class Steps:
    """The steps of some episodes that stayed within the limits.

    The states are the robot's alone, since the motion of obstacles is not learned.

    Attributes:
        x, after: The states before and after each step, (N, n_x).
        u: The control that took effect, (N, n_u). It was sent `delay` steps earlier.
        episode: The number of each step's episode, (N,).
        held_out: The indices of the steps that the residual's network is not trained on.
    """

    def __init__(self, system: System, outcomes: list[Outcome], delay: int) -> None:
        parts: list[tuple[Array, ...]] = []
        for outcome in outcomes:
            # Beyond a limit, the env may hit a stop or jump.
            for row, count in enumerate(outcome.steps - outcome.violated):
                x = unpadded(system, outcome.states[:, row])
                u = np.concatenate([np.tile(system.control_centre, (delay, 1)), outcome.sent[:, row]])
                parts.append((x[:count], u[:count], x[1 : count + 1], np.full(count, len(parts))))
        self.x, self.u, self.after, self.episode = map(np.concatenate, zip(*parts, strict=True))
        self.held_out = np.concatenate(np.array_split(np.arange(len(self.x)), 8 * FOLDS)[::FOLDS])
        if len(self.x) < _FEWEST_STEPS:
            raise InputError(
                f"Only {len(self.x)} of the env's steps stayed within the limits of {system.name}, too few to learn "
                "from. Check h and read_state, or raise env_steps."
            )

    def errors(self, system: System) -> Array:
        """Return the error of the system's model in each step, (N, n_x)."""
        robot = robot_of(system)
        return model_errors(robot, self.x, self.u, robot.step_rows(self.x, self.u), self.after)

    def sums(self, values: Array, width: int) -> Array:
        """Return for each step the sum of `values` over the last `width` steps of its episode, itself included."""
        totals = np.cumsum(np.vstack([np.zeros(values.shape[1]), values]), axis=0)
        ends = np.arange(1, len(totals))
        first = np.searchsorted(self.episode, self.episode)
        return totals[ends] - totals[np.maximum(ends - width, first)]
