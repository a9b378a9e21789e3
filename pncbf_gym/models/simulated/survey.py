"""Random episodes on a private copy of an env. They suggest a box, scales and features, and certify nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.actions import random_controls
from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.generators import GLOBALS, Streams, borrowed_globals
from pncbf_gym.limits.limit import Limit
from pncbf_gym.models.aliases import Function, StateFunction
from pncbf_gym.models.constraints import h_at, takes_info
from pncbf_gym.models.obstacles import no_limits
from pncbf_gym.simulation.env_copy import EnvCopy
from pncbf_gym.simulation.layers import Env
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.reports import Attribute, Key, Source, Unforeseen
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.template import Template, reset_copy

_STRETCH = 10.0  # A state that lies far out has been moved by up to this many spreads.


class Extent(NamedTuple):
    """How much of an env a survey sees.

    Attributes:
        steps: The steps in all.
        longest: The most steps in an episode.
        resets: Whether each episode has its own reset, which can take a second. Otherwise all start at the template.
        passive: How many of the episodes hold the middle action.
    """

    steps: int
    longest: int
    resets: bool
    passive: int = 0


BRIEF = Extent(60, 20, resets=False)  # This is enough for a filter with no training.
WITH_RESETS = Extent(120, 20, resets=True)
FULL = Extent(3000, 200, resets=True, passive=3)  # Only a network needs this.


class Survey(NamedTuple):
    """Steps from states within the limits. The seed of each step is its index.

    Attributes:
        x, u, after: Each step's state, controls and next state, (N, ...).
        failure_times, passive_failure_times: The length of each random and each passive episode that ended at a limit.
        lasts: The last step of each episode.
        again: The state that each episode's own env reached when it was restored to take its last step again.
        seeds: The seed of each episode's reset.
    """

    x: Array
    u: Array
    after: Array
    failure_times: list[int]
    passive_failure_times: list[int]
    lasts: list[int]
    again: Array
    seeds: list[int]

    def spaced_rows(self, count: int) -> Array:
        """Return the indices of `count` steps, evenly spaced over the survey."""
        return np.linspace(0, len(self.x) - 1, count).astype(int)

    def far_out(self, count: int, stretch: float = _STRETCH) -> tuple[Array, Array]:
        """Return some of the states with half of their entries moved by up to `stretch` spreads, and their controls."""
        rng = np.random.default_rng(2)
        rows = rng.integers(len(self.x), size=count)
        spread = self.x.std(axis=0)
        sizes = np.where(spread > 0, spread, 1.0) * stretch ** rng.random((count, 1))
        return self.x[rows] + sizes * rng.choice([-1, 0, 0, 1], sizes.shape), self.u[rows]

    def very_far_out(self) -> Array:
        """Return states far beyond any that the env reached."""
        return self.far_out(200, _STRETCH**3)[0]


def draws_numbers(template: Template) -> bool:
    """Return whether a survey has seen the env's step draw random numbers, from any generator."""
    return template.layout.draws or template.layout.draws_globals


def on_whole_state(h: Function, layout: Layout) -> StateFunction:
    """Return the user's h as a function of the system's whole state."""
    size = layout.access.size
    if takes_info(h):
        return layout.reports.on_whole_state(h, size, layout.own)
    if layout.hidden and h is not no_limits:
        return lambda x: h(x[:size])
    return h


def limit_values(h: StateFunction, x: Array, size: int) -> Array:
    """Return h at a whole state, of which the user's function takes the first `size` entries."""
    try:
        values = h_at(h, x.copy())
    except InputError:
        raise
    except Exception as error:
        raise ModelError(
            f"h raised {error!r} at x = {x[:size]}. It must take the state, of shape {(size,)}, and perhaps the step's "
            "info, and return numbers."
        ) from error
    if np.isneginf(values).any():
        raise ModelError(
            f"Entry {np.isneginf(values).argmax()} of h is -inf at x = {x[:size]}",
            "Return a finite distance from the limit, or leave out an entry that limits nothing.",
        )
    return values


def read_once(source: Source, env: Env, layout: Layout, result: tuple[Any, ...]) -> Array:
    """Return the values of a source that is not among the reports yet, after a step that gave this `result`."""
    if isinstance(source, Key):
        return np.array([source.read(result)], float)
    if isinstance(source, Attribute):
        return source.read(env)
    data = layout.data(env)
    if data is None:
        raise InputError(f"h reads {source}, and this is no MuJoCo env", "Report the number in the env's info.")
    if isinstance(source, Limit):
        return np.zeros(1)  # All the limits are measured together, once they are known.
    from pncbf_gym.limits.gauge import AFTER_FRAME, BEFORE_FRAME, Gauge

    gauge = Gauge(data.model, [source])
    gauge.measure(data, BEFORE_FRAME)
    gauge.measure(data, AFTER_FRAME)
    return gauge.values.copy()


class _Outdated(Exception):
    """The episodes have shown something that the `template` must know from the start."""

    def __init__(self, template: Template) -> None:
        self.template = template


@dataclass
class _Episodes:
    """A survey that is under way."""

    template: Template
    h: StateFunction
    extent: Extent
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    steps: list[tuple[Array, Array, Array]] = field(default_factory=list)
    failure_times: list[int] = field(default_factory=list)
    passive_failure_times: list[int] = field(default_factory=list)
    lasts: list[int] = field(default_factory=list)
    again: list[Array] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)

    def run(self) -> Survey:
        self.simulator = EnvCopy(self.template.layout, self._next_start)
        while len(self.steps) < self.extent.steps:
            self.seeds.append(int(self.rng.integers(2**31)))
            with self.simulator.start():
                self._episode()
        x, u, after = map(np.array, zip(*self.steps, strict=True))
        again = np.array(self.again)
        return Survey(x, u, after, self.failure_times, self.passive_failure_times, self.lasts, again, self.seeds)

    def _next_start(self, last: Copy | None) -> Copy:
        if not self.extent.resets:
            return Copy(self.template.snapshot, last)
        if last is None:
            first = Copy(self.template.snapshot)
            reset_copy(first, self.seeds[-1])
            return first
        reset_copy(last, self.seeds[-1], self.simulator.generators)
        return last

    def _episode(self) -> None:
        layout = self.template.layout
        self.simulator.forget_generators()
        own_streams = Streams(self.simulator.generators)
        global_streams = Streams(GLOBALS)
        is_passive = layout.actions.choices is None and len(self.lasts) < self.extent.passive
        controls: Iterator[Array] = repeat(layout.actions.centre)
        failure_times = self.passive_failure_times
        if not is_passive:
            controls = random_controls(layout.actions, self.rng)
            failure_times = self.failure_times
        after = self.template.state_of(self.simulator.recorder)
        for length, u in zip(range(1, self.extent.longest + 1), controls, strict=False):
            x = after
            after = self.simulator.step(None, u, len(self.steps))[-1].copy()
            self.steps.append((x, u, after))
            is_safe = self.is_safe(after)
            if not is_safe:
                failure_times.append(length)
            if self.simulator.has_ended or not is_safe:
                break
        self.lasts.append(len(self.steps) - 1)
        self.again.append(after if layout.data_path is None else self._step_again(x, u))
        draws = layout.draws or own_streams.have_moved()
        draws_globals = layout.draws_globals or global_streams.have_moved()
        if (draws, draws_globals) != (layout.draws, layout.draws_globals):
            raise _Outdated(self.template.changed(draws=draws, draws_globals=draws_globals))

    def _step_again(self, x: Array, u: Array) -> Array:
        self.simulator.has_ended = False
        try:
            return self.simulator.step(x, u, self.lasts[-1])[-1].copy()
        except Exception:  # An env may refuse to step once it has ended. What else is wrong shows later.
            return np.full(len(x), np.nan)

    def is_safe(self, x: Array) -> bool:
        try:
            return bool(limit_values(self.h, x, self.template.layout.access.size).max() <= 0)
        except Unforeseen as unforeseen:
            raise self.with_source(unforeseen.source) from None

    def with_source(self, source: Source) -> _Outdated:
        """Return the exception that starts the survey again, with one more report in the state."""
        layout = self.template.layout
        if isinstance(source, Key):  # A key that h reads on one branch alone need not be in every step's info.
            source = Key(source.name, source.optional or source.name not in self.simulator.result[-1])
        with self.simulator.copy as env:
            size = len(read_once(source, env, layout, self.simulator.result))
        return _Outdated(self.template.changed(reports=layout.reports.with_source(source, size)))


def _checked_survey(template: Template, h: Function, extent: Extent) -> Survey:
    access = template.layout.access
    episodes = _Episodes(template, on_whole_state(h, template.layout), extent)
    found = episodes.run()
    if not np.ptp(found.after[:, : access.size], axis=0).any():
        raise InputError(
            f"{access.description} does not change as a copy of the env is stepped. get_state must read the env that "
            "it is given, and no other."
        )
    if not takes_info(h):
        return found
    for x in found.very_far_out():  # There h may take another branch, and read more.
        try:
            with np.errstate(all="ignore"):
                episodes.h(x)
        except Unforeseen as unforeseen:
            raise episodes.with_source(unforeseen.source) from None
        except Exception:  # It need not be defined so far out.
            continue
    return found


@borrowed_globals()
def survey(template: Template, h: Function, extent: Extent) -> tuple[Template, Survey]:
    """Survey an env. The episodes are seeded, so the result is always the same.

    Also returns its template, which now knows all the reports that h reads, and whether a step draws random numbers.
    """
    while True:
        try:
            return template, _checked_survey(template, h, extent)
        except _Outdated as outdated:
            template = outdated.template
