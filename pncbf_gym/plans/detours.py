"""What a rollout is given: where it starts, the policy that it follows, and how it departs from that policy."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array


class Starts(NamedTuple):
    """Where some rollouts begin.

    Attributes:
        x: The states, (N, n_x).
        memory: The last action and state, for a backup policy that reads them, (N, n_u + n_x). With None, they are as
            at the start of an episode.
        simulators: The `Simulator` of each rollout, or None where the model's own step will do. None alone stands for
            all of them.
        steps_left: For how many steps the limits must hold, (N,). With None, they must hold for good.
    """

    x: Array
    memory: Array | None = None
    simulators: Array | None = None
    steps_left: Array | None = None


class CompiledBackup(NamedTuple):
    """A backup policy as a kernel calls it.

    Attributes:
        act: The address of the program from a state and a memory to the controls.
        parameters: The address of that program's weights.
        low, high: The limits of the controls, (n_u,).
    """

    act: int
    parameters: int
    low: Array
    high: Array


class Adversary(NamedTuple):
    """Errors that always take the sign that raises one limit's value, going by the barrier's slopes.

    Attributes:
        slopes: The address of the program that gives the slopes, or 0 if there is no adversary.
        parameters: The address of that program's weights.
        every: The steps between two choices of the signs.
        sizes: The bounds on the error of each control and of each state in a step, and then on that of each state at
            the start, (n_u + 2 n_x,).
    """

    slopes: int
    parameters: int
    every: int
    sizes: Array


NO_ADVERSARY = Adversary(0, 0, 1, np.empty(0))


class Manoeuvres(NamedTuple):
    """Swerves, in which the `nudges` (N, n_u) are added to the policy's controls for the first `holds` (N,) steps."""

    nudges: Array
    holds: Array

    def over(self, steps: int) -> Array:
        """Return the nudge at each step, (N, steps, n_u)."""
        is_held = np.arange(steps) < self.holds[:, None]
        return np.where(is_held[:, :, None], self.nudges[:, None], 0.0)


class Detours(NamedTuple):
    """How each rollout differs from the plain policy on the exact model. An array with no columns makes no difference.

    Attributes:
        memory: The action and the state before the start, if the policy remembers them, (N, n_u + n_x).
        first: The actions that come before the policy's, (N, steps × n_u).
        nudges: What is added to the policy's first controls before they are clipped, (N, steps × n_u).
        holds: Under missed cycles: how long the last first action is held, and then each of the policy's, (N, 2).
        pushes: What is added in every step to the clipped controls, and then to the state, (N, n_u + n_x).
        seeds: The seed of the first step, if the steps are to be random ones, (N, 1).
        targets: The limit that the adversary attacks, or -1 for none, (N,).
        patience: From this step on, a rollout is given up where the barrier calls it lost, (N,).
        steps_left: For how many steps the limits must hold, or NEVER if the episode may go on for good, (N,).
        course: The array into which h is written at the first states, (N, any number × n_h).
    """

    memory: Array
    first: Array
    nudges: Array
    holds: Array
    pushes: Array
    seeds: Array
    targets: Array
    patience: Array
    steps_left: Array
    course: Array
