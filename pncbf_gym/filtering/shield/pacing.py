"""What corrections remember from step to step, so that they move on from the last command and do not swing."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import Rows

# A command of position that swings to and fro under a steady request slows down by the first of these
# factors. Otherwise its pace recovers by the second.
_SLOWING = 0.4
_RECOVERY = 1.2
_LEAST_PACE = 0.01
_STEADY = 0.05  # A request that changes by less than this in a step is steady.
_HEADWAY = 0.05  # An env makes headway while it moves at over this share of its highest speed in the episode.
_FREE_STEPS = 40  # After so many steps with no correction, an env has left its obstacle behind.


class Pacing(NamedTuple):
    """The last steps of some envs. Each array has a row for each env, and actions are scaled to [-1, 1].

    Attributes:
        commands, nominals: The last action that was sent and the last that the agent wanted, or NaN, (N, n_u).
        moves: How the last command differed from the one before, (N, n_u).
        paces: The share of the way to the agent's positions that the next correction aims at, (N,).
        in_corner: Whether the last correction of a steady request needed a cut, as it does in a corner, (N,).
        states: The last state, (N, n_x).
        fastest: The highest speed of the state in this episode, (N,).
        stalled: For how many steps in a row the env has been corrected and has made no headway, (N,).
        uncorrected: For how many steps in a row it has not been corrected, (N,).
        searches: How often a way round has been sought since it was last free, (N,).
        sidesteps: The direction of the way round that it is taking, (N, n_u).
        progress: How many steps of that way it has taken, and how many there are, (N, 2).
    """

    commands: Array
    nominals: Array
    moves: Array
    paces: Array
    in_corner: Array
    states: Array
    fastest: Array
    stalled: Array
    uncorrected: Array
    searches: Array
    sidesteps: Array
    progress: Array

    @classmethod
    def blank(cls, count: int, system: System) -> "Pacing":
        """Return the pacing of so many envs, each at the start of an episode."""
        pacing = cls(
            commands=np.empty((count, system.n_u)),
            nominals=np.empty((count, system.n_u)),
            moves=np.empty((count, system.n_u)),
            paces=np.empty(count),
            in_corner=np.empty(count, bool),
            states=np.empty((count, system.n_x)),
            fastest=np.empty(count),
            stalled=np.empty(count, np.int64),
            uncorrected=np.empty(count, np.int64),
            searches=np.empty(count, np.int64),
            sidesteps=np.empty((count, system.n_u)),
            progress=np.empty((count, 2)),
        )
        pacing.restart(slice(None))
        return pacing

    def restart(self, rows: Rows) -> None:
        for column in self:
            column[rows] = 0
        self.commands[rows] = np.nan
        self.states[rows] = np.nan
        self.paces[rows] = 1.0

    def of(self, rows: Array) -> "Pacing":
        """Return a copy of some envs' rows."""
        return Pacing._make([column[rows] for column in self])

    def put(self, rows: Array, other: "Pacing") -> None:
        """Replace some envs' rows."""
        for column, new in zip(self, other, strict=True):
            column[rows] = new

    def note(self, system: System, envs: Array, x: Array, nominal: Array, action: Array) -> None:
        """Take in the states of some envs, what their agents wanted, and what was sent."""
        step = (np.ascontiguousarray(envs), contiguous(x), contiguous(nominal), contiguous(action))
        _note(self, system.control_centre, system.control_radius, system.stillness.units, step)


@hot_kernel
def _note(pacing: Pacing, centre: Array, radius: Array, units: Array, step: tuple[Array, Array, Array, Array]) -> None:
    envs, x, nominal, action = step
    for n, env in enumerate(envs):
        agreement = 0.0
        largest_move = 0.0
        largest_request = 0.0
        is_corrected = False
        for j in range(len(radius)):
            command = (action[n, j] - centre[j]) / radius[j]
            request = (nominal[n, j] - centre[j]) / radius[j]
            move = command - pacing.commands[env, j]
            agreement += move * pacing.moves[env, j]
            largest_move = max(largest_move, abs(move))
            largest_request = max(largest_request, abs(request - pacing.nominals[env, j]))
            is_corrected |= command != request
            pacing.moves[env, j] = move
            pacing.nominals[env, j] = request
            pacing.commands[env, j] = command
        if agreement < 0 and largest_move > 2 * largest_request:
            pacing.paces[env] = max(pacing.paces[env] * _SLOWING, _LEAST_PACE)
        else:
            pacing.paces[env] = min(pacing.paces[env] * _RECOVERY, 1.0)

        speed = 0.0
        for i in range(len(units)):
            speed = max(speed, abs(x[n, i] - pacing.states[env, i]) / units[i])
            pacing.states[env, i] = x[n, i]
        pacing.fastest[env] = max(pacing.fastest[env], speed)
        is_stalled = is_corrected and speed <= _HEADWAY * pacing.fastest[env]
        pacing.stalled[env] = pacing.stalled[env] + 1 if is_stalled else 0
        pacing.uncorrected[env] = 0 if is_corrected else pacing.uncorrected[env] + 1
        pacing.in_corner[env] &= is_corrected and largest_request < _STEADY
        pacing.progress[env, 0] += 1
        if pacing.uncorrected[env] >= _FREE_STEPS:
            pacing.searches[env] = 0
