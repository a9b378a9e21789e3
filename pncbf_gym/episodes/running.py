"""The one loop that runs an agent's episodes, in any world, and the record of what happened."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple, Protocol

import numpy as np

from pncbf_gym.agents.kinds import Agent, Observer, View
from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import STATUS_NAMES
from pncbf_gym.models.system import System

UNFILTERED = len(STATUS_NAMES)
_STATUS_NAMES = np.array([*STATUS_NAMES, None])


class Move(NamedTuple):
    """One step of every env of a world.

    Attributes:
        x, h: The state that was reached (N, n_x), and h / h_scale there (N, n_h).
        peak: The largest of those, which is inf for NaN (N,).
        ended: Whether the env itself ended the episode.
        sent, correction, status: The action that the env got, its distance from the agent's, and the filter's code.
        limit: The one for whose sake the action was changed, if it was.
    """

    x: Array
    h: Array
    peak: Array
    ended: Array
    sent: Array
    correction: Array
    status: Array
    limit: Array


class World(View, Protocol):
    """`count` envs, each behind a filter or not. `seconds` is the time that `Outcome` reports."""

    system: System
    count: int
    seconds: float

    def begin(self, mask: Array) -> tuple[Array, Array]:
        """Start episodes in some envs. Returns every env's state, and whether it is in the safe set."""

    def step(self, wanted: Array, running: Array) -> Move:
        """What the envs do that are not among the indices `running` does not matter."""


@dataclass
class Outcome:
    """One entry per episode. An episode stops at its first violation, and one that overflows is a violation.

    Attributes:
        safe_start: Whether the filter called the start safe.
        peak: The largest level, asinh(h / h_scale), that was reached after the start.
        interventions, broken: For each limit: the actions changed for its sake, and whether it was broken, (N, n_h).
        correction: The sum over steps of the distance from the agent's action, in half-ranges.
        seconds: The time spent in the filter, over all episodes. On a real env it includes the env's.
        states: (T + 1, N, n_x) if recorded. An episode that has stopped repeats its last state.
        actions, sent: The agent's own actions and those that the env got, (T, N, n_u), if recorded.
        statuses: The filter's status names (T, N), if recorded. They are None once an episode has stopped.
    """

    safe_start: Array
    peak: Array
    steps: Array
    interventions: Array
    broken: Array
    correction: Array
    seconds: float = field(compare=False)
    states: Array = field(default_factory=lambda: np.empty(0))
    actions: Array = field(default_factory=lambda: np.empty(0))
    sent: Array = field(default_factory=lambda: np.empty(0))
    statuses: Array = field(default_factory=lambda: np.empty(0))

    @property
    def violated(self) -> Array:
        return self.peak > 0

    @classmethod
    def joined(cls, outcomes: list["Outcome"]) -> "Outcome":
        """Of batches that were not recorded."""
        columns = {item.name: [getattr(outcome, item.name) for outcome in outcomes] for item in fields(cls)}
        seconds = sum(columns.pop("seconds"))
        return cls(seconds=seconds, **{name: np.concatenate(arrays) for name, arrays in columns.items()})


class _Tally(NamedTuple):
    """For some episodes: the env and the step at which each began, its start, and the totals of `Outcome` so far."""

    env: Array
    began: Array
    start: Array
    safe_start: Array
    peak: Array
    steps: Array
    interventions: Array
    broken: Array
    correction: Array

    @classmethod
    def at(cls, n_h: int, step: int, start: Array, safe_start: Array) -> "_Tally":
        count = len(start)
        by_limit = np.zeros((count, n_h), np.int64), np.zeros((count, n_h), bool)
        totals = np.full(count, -np.inf), np.zeros(count, np.int64), *by_limit, np.zeros(count)
        return cls(np.arange(count), np.full(count, step), start.copy(), safe_start.copy(), *totals)

    def add(self, move: Move, rows: Array) -> None:
        self.peak[rows] = np.maximum(self.peak[rows], move.peak[rows])
        self.steps[rows] += 1
        self.interventions[rows, move.limit[rows]] += move.correction[rows] > 0
        self.broken[rows] |= (move.peak[rows, None] > 0) & ~(move.h[rows] <= 0)
        self.correction[rows] += move.correction[rows]

    def of(self, rows: Array) -> "_Tally":
        return _Tally(*(column[rows] for column in self))


def play(
    world: World,
    agent: Agent | Observer,
    steps: int,
    *,
    episodes: float | None = None,
    budget: float = np.inf,
    ceiling: float = 0.0,
    record: bool = False,
) -> Outcome:
    """Episodes of up to `steps`, which stop once h / h_scale passes `ceiling`.

    There is one in each env, or so many `episodes` in all, or as many as begin within a `budget` of steps.
    """
    count, step, log, done = world.count, 0, [], []
    # Each env has a fixed share, since the episodes that end first would be the failures.
    left = np.floor(((count if episodes is None else episodes) + np.arange(count)[::-1]) / count)
    tally, running = _Tally.at(world.system.n_h, 0, *world.begin(np.ones(count, bool))), np.flatnonzero(left)
    while len(running):
        wanted = agent.act(world, tally.began == step) if isinstance(agent, Observer) else agent(world.readings(), step)
        wanted = world.system.clip(wanted)
        move, step = world.step(wanted, running), step + 1
        tally.add(move, running)
        if record:
            log.append((move.x, wanted, move.sent, move.status))
        over = (move.ended | (move.peak > ceiling) | (tally.steps >= steps))[running] | (step * count >= budget)
        if over.any():
            done.append(tally.of(ended := running[over]))
            left[ended] = (left[ended] - 1) if step * count < budget else 0
            running = np.flatnonzero(left)
            if len(again := ended[left[ended] > 0]):
                fresh = _Tally.at(world.system.n_h, step, *world.begin(np.isin(np.arange(count), again)))
                for column, new in zip(tally, fresh, strict=True):
                    column[again] = new[again]
    tally = _Tally(*map(np.concatenate, zip(*done, strict=True))) if done else tally
    # Every env's first episode, then every second, and so on. Two runs from one seed then list the same starts.
    tally = tally.of(np.lexsort((tally.began, tally.env)))
    tally = tally.of((np.arange(len(tally.env)) - np.searchsorted(tally.env, tally.env)).argsort(kind="stable"))
    totals = tally.safe_start, np.arcsinh(tally.peak), tally.steps, tally.interventions, tally.broken
    return Outcome(*totals, tally.correction, world.seconds, *(_by_episode(tally, log) if log else ()))


def _by_episode(tally: _Tally, log: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """The recorded arrays of an `Outcome`, from those of each step of every env."""
    ages = np.arange(tally.steps.max())[:, None]
    places = tally.began + np.minimum(ages, tally.steps - 1), tally.env
    after, wanted, sent, status = (np.array(column)[places] for column in zip(*log, strict=True))
    statuses = _STATUS_NAMES[np.where(ages < tally.steps, status, UNFILTERED)]
    return np.concatenate([tally.start[None], after]), wanted, sent, statuses
