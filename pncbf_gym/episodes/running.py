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
        x: The states that were reached, (N, n_x).
        h: h / h_scale at those states, (N, n_h).
        peak: The largest entry of each row of h, where NaN counts as inf, (N,).
        ended: Whether the env itself ended the episode.
        sent: The actions that the envs got, (N, n_u).
        correction: The distance of each from the agent's action, in half-ranges.
        status: The filter's status code, or UNFILTERED.
        limit: The index of the limit for which the action was changed, if it was.
    """

    x: Array
    h: Array
    peak: Array
    ended: Array
    sent: Array
    correction: Array
    status: Array
    limit: Array

    @classmethod
    def unfiltered(cls, x: Array, h: Array, peak: Array, ended: Array, sent: Array) -> "Move":
        """Return a step on which no filter acted. A caller that has a filter fills in the last three columns."""
        status = np.full(len(x), UNFILTERED, np.int8)
        return cls(x, h, peak, ended, sent.astype(float), np.zeros(len(x)), status, np.zeros(len(x), int))


class World(View, Protocol):
    """A batch of `count` envs, with or without a filter. `seconds` is the time that `Outcome` reports."""

    system: System
    count: int
    seconds: float

    def begin(self, mask: Array) -> tuple[Array, Array]:
        """Start episodes in the envs `mask`. Return every env's state, and whether it is in the safe set."""

    def step(self, wanted: Array, running: Array) -> Move:
        """Step the envs with the agent's actions. Only those with an index in `running` matter."""


@dataclass
class Outcome:
    """What happened in each episode. An episode stops at its first violation, and an overflow is a violation.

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
        """Whether each episode broke a limit."""
        return self.peak > 0

    @classmethod
    def joined(cls, outcomes: list["Outcome"]) -> "Outcome":
        """Join the outcomes of batches whose steps were not recorded."""
        columns = {item.name: [getattr(outcome, item.name) for outcome in outcomes] for item in fields(cls)}
        seconds = sum(columns.pop("seconds"))
        return cls(seconds=seconds, **{name: np.concatenate(arrays) for name, arrays in columns.items()})


class _Tally(NamedTuple):
    """The totals of `Outcome` so far for some episodes, with each one's env, its first step and its start."""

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
    def starting(cls, world: World, step: int, mask: Array) -> "_Tally":
        """Start episodes in the envs `mask` of a world, and return a blank tally for each of its envs."""
        start, safe_start = world.begin(mask)
        return cls(
            env=np.arange(world.count),
            began=np.full(world.count, step),
            start=start.copy(),
            safe_start=safe_start.copy(),
            peak=np.full(world.count, -np.inf),
            steps=np.zeros(world.count, np.int64),
            interventions=np.zeros((world.count, world.system.n_h), np.int64),
            broken=np.zeros((world.count, world.system.n_h), bool),
            correction=np.zeros(world.count),
        )

    def add(self, move: Move, rows: Array) -> None:
        """Count a step in the episodes `rows`."""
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
    """Run episodes of up to `steps`. Each stops early once h / h_scale passes `ceiling`.

    Each env runs one episode, unless the number of `episodes` in all is given. All stop after a `budget` of steps.
    """
    count = world.count
    if episodes is None:
        episodes = count
    # Each env has a fixed share of the episodes, since those that end first would be the failures.
    episodes_left = np.floor((episodes + np.arange(count)[::-1]) / count)
    running = np.flatnonzero(episodes_left)
    tally = _Tally.starting(world, 0, np.ones(count, bool))
    finished = []
    log = []
    step = 0
    while len(running):
        if isinstance(agent, Observer):
            wanted = world.system.clip(agent.act(world, tally.began == step))
        else:
            wanted = world.system.clip(agent(world.readings(), step))
        move = world.step(wanted, running)
        step += 1
        tally.add(move, running)
        if record:
            log.append((move.x, wanted, move.sent, move.status))
        if step * count >= budget:
            finished.append(tally.of(running))
            break
        is_over = move.ended | (move.peak > ceiling) | (tally.steps >= steps)
        ended = running[is_over[running]]
        if not len(ended):
            continue
        finished.append(tally.of(ended))
        episodes_left[ended] -= 1
        running = np.flatnonzero(episodes_left)
        again = ended[episodes_left[ended] > 0]
        if len(again):
            fresh = _Tally.starting(world, step, np.isin(np.arange(count), again))
            for column, new in zip(tally, fresh, strict=True):
                column[again] = new[again]

    tally = _in_order(finished or [tally])
    totals = (tally.safe_start, np.arcsinh(tally.peak), tally.steps, tally.interventions, tally.broken)
    recorded = _by_episode(tally, log) if log else ()
    return Outcome(*totals, tally.correction, world.seconds, *recorded)


def _in_order(parts: Sequence[_Tally]) -> _Tally:
    """List every env's first episode, then every second, and so on, so that runs from one seed list like starts."""
    tally = _Tally(*map(np.concatenate, zip(*parts, strict=True)))
    tally = tally.of(np.lexsort((tally.began, tally.env)))
    number_in_env = np.arange(len(tally.env)) - np.searchsorted(tally.env, tally.env)
    return tally.of(number_in_env.argsort(kind="stable"))


def _by_episode(tally: _Tally, log: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Return the recorded arrays of an `Outcome`, given a `log` of each step of every env."""
    ages = np.arange(tally.steps.max())[:, None]
    places = tally.began + np.minimum(ages, tally.steps - 1), tally.env
    after, wanted, sent, status = (np.array(column)[places] for column in zip(*log, strict=True))
    statuses = _STATUS_NAMES[np.where(ages < tally.steps, status, UNFILTERED)]
    return np.concatenate([tally.start[None], after]), wanted, sent, statuses
