"""Random episodes on a private copy of an env. They suggest a box, scales and features, and certify nothing."""

from collections.abc import Callable, Iterator
from itertools import count, repeat, takewhile
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.generators import GLOBALS, Streams, borrowed_globals
from pncbf_gym.models.constraints import takes_info
from pncbf_gym.models.simulators.reports import Unforeseen
from pncbf_gym.models.simulators.simulator import Simulator, generators_in, told
from pncbf_gym.simulation.snapshot import Copy

STEPS, LONGEST_EPISODE, _PASSIVE = 3000, 200, 3
_BRIEF_STEPS, _BRIEF_EPISODE = 60, 20
_STRETCH = 10.0


class Survey(NamedTuple):
    """Steps from states within the limits, (N, ...), and the length of each episode that ended at a limit.

    The passive episodes hold the middle action. `lasts` are the last step of each episode, and `again` is the state
    that the episode's own env reached when it was restored to take that step again. Each step's die is its index, and
    `seeds` are those of the episodes.
    """

    x: Array
    u: Array
    after: Array
    falls: list[int]
    passive_falls: list[int]
    lasts: list[int]
    again: Array
    seeds: list[int]

    def far_out(self, count: int, stretch: float = _STRETCH) -> tuple[Array, Array]:
        """Its states with half of their entries moved up to `stretch` spreads, and controls."""
        rng = np.random.default_rng(2)
        rows, spread = rng.integers(len(self.x), size=count), self.x.std(axis=0)
        sizes = np.where(spread > 0, spread, 1.0) * stretch ** rng.random((count, 1))
        return self.x[rows] + sizes * rng.choice([-1, 0, 0, 1], sizes.shape), self.u[rows]

    def very_far_out(self) -> Array:
        return self.far_out(200, _STRETCH**3)[0]


def random_controls(actions: Actions, rng: np.random.Generator) -> Iterator[Array]:
    """Controls at the limits or anywhere, each held for about one to thirty steps."""
    rate = 30 ** -(rng.random() ** 2)
    while True:
        yield from [actions.draw(rng).astype(np.float32).astype(float)] * rng.geometric(rate)


def is_safe(h: Callable[..., Any], *arguments: Any) -> bool:
    try:
        return bool(np.max(np.array(h(*arguments), dtype=float)) <= 0)
    except InputError:
        raise
    except Exception as error:
        raise ModelError(
            f"h raised {error!r} at x = {arguments[0]}. It must take the state, of shape {arguments[0].shape}, and "
            "perhaps the step's info, and return numbers."
        ) from error


def _again(simulator: Simulator, env: Any, x: Array, *arguments: Any) -> Array:
    try:
        return simulator.advance(env, x, *arguments)
    except Exception:  # An env may refuse to step once it has ended. What else is wrong shows later.
        return np.full(len(x), np.nan)


def _episodes(simulator: Simulator, h: Callable[..., Any], brief: bool) -> Survey | None:
    """None if they have shown the simulator something that it must know from the start."""
    reports, rng, copy = simulator.reports, np.random.default_rng(0), Copy(simulator.template)
    reading, known, steps, lasts, again = takes_info(h), reports.names, list[Any](), [], []
    falls, passive_falls, seeds, own = list[int](), list[int](), list[int](), simulator.access.size
    most, longest = (_BRIEF_STEPS, _BRIEF_EPISODE) if brief else (STEPS, LONGEST_EPISODE)
    for episode in takewhile(lambda _: len(steps) < most, count()):
        seeds.append(int(rng.integers(2**31)))
        copy = Copy(simulator.template, copy) if brief else copy  # A reset can take a second.
        with copy as env:
            generators = generators_in(copy) if brief else simulator.begin(copy, seeds[-1])
            x, streams = simulator.at_start(simulator.save(env)), (Streams(generators), Streams(GLOBALS))
            passive = simulator.actions.choices is None and episode < _PASSIVE and not brief
            controls = repeat(simulator.actions.centre) if passive else random_controls(simulator.actions, rng)
            for length, u in zip(range(1, longest + 1), controls, strict=False):
                result = *_, terminated, truncated, _ = simulator.take_step(env, u, generators, len(steps))
                info = told(result)
                safe = is_safe(h, simulator.access.save(env), *[reports.noting(env, info)] * reading)
                if reports.names != known:
                    return None
                steps.append((x, u, after := simulator.state_of(env, info)))
                if not safe:
                    (passive_falls if passive else falls).append(length)
                if terminated or truncated or not safe:
                    break
                x = after
            lasts.append(len(steps) - 1)
            again.append(_again(simulator, env, *steps[-1][:2], generators, lasts[-1]) if simulator.engine else after)
        draws = simulator.draws or streams[0].have_moved(), simulator.draws_globals or streams[1].have_moved()
        if draws != (simulator.draws, simulator.draws_globals):
            simulator.draws, simulator.draws_globals = draws
            return None
    before, sent, reached = map(np.array, zip(*steps, strict=True))
    found = Survey(before, sent, reached, falls, passive_falls, lasts, np.array(again), seeds)
    if not np.ptp(found.after[:, :own], axis=0).any():
        raise InputError(
            f"{simulator.access.description} does not change as a copy of the env is stepped. get_state must read the "
            "env that it is given, and no other."
        )
    for x in found.very_far_out() if reading else ():  # There h may take another branch, and read more.
        try:
            with np.errstate(all="ignore"):
                reports.on_whole_state(h, own, simulator.own)(x)
        except Unforeseen as unforeseen:
            with copy as env:
                reports.noting(env, info).take_in(unforeseen.source)
            return None
        except Exception:  # It need not be defined so far out.
            continue
    return found


@borrowed_globals()
def survey(simulator: Simulator, h: Callable[..., Any], brief: bool) -> Survey:
    """This also tells `simulator` which reports h reads, and whether it draws. An env always gives the same survey."""
    while (found := _episodes(simulator, h, brief)) is None:
        pass
    return found
