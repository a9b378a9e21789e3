"""Find what else than the state a network should see, by comparing all that an env's copies hold in many episodes."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.models.simulators.hidden import Entries, Hidden
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.parts import numbers_in

_EPISODES = 40
_MOST_NUMBERS = 200
_SEEDS = ("_np_random_seed",)  # Gymnasium's record of the last seed.


class _Moment(NamedTuple):
    """All the numbers in an env at the start of an episode and before one of its steps, and that step."""

    start: dict[Path, Array]
    numbers: dict[Path, Array]
    x: Array
    u: Array


def _moments(simulator: Simulator, found: Survey, rows: Array) -> list[_Moment]:
    """The survey's episodes are played again, up to those of its steps."""
    copy, moments, firsts = Copy(simulator.template), [], [0, *(last + 1 for last in found.lasts)]
    with copy as env, borrowed_globals():
        for row in rows:
            episode = int(np.searchsorted(found.lasts, row))
            generators, start = simulator.begin(copy, found.seeds[episode]), numbers_in(env)
            for earlier in range(firsts[episode], row):
                simulator.take_step(env, found.u[earlier], generators, earlier)
            moments.append(_Moment(start, numbers_in(env), found.x[row], found.u[row]))
    return moments


def _varying(simulator: Simulator, moments: list[_Moment]) -> dict[Entries, bool]:
    """The numbers that are not always the same, and for each whether only a reset changes it."""
    tables = [numbers_in(Copy(simulator.template).env), *(table for moment in moments for table in moment[:2])]
    found = {}
    for path, first in tables[0].items():
        if path[-1] not in _SEEDS and all(len(table.get(path, ())) == len(first) for table in tables):
            values = np.array([table[path] for table in tables])
            if len(places := np.flatnonzero((values != first).any(axis=0) & np.isfinite(values).all(axis=0))):
                found[Entries(path, tuple(places.tolist()))] = bool((values[1::2] == values[2::2])[:, places].all())
    return found


def discover(simulator: Simulator, found: Survey, suspects: Array) -> Hidden:
    """What a copy needs to repeat the env, above all in the survey's steps `suspects`. It may not be enough.

    All that a reset draws is kept if there is room, since what played no part here may do so later.
    """
    rows = [*suspects[: _EPISODES // 2], *np.linspace(0, len(found.x) - 1, _EPISODES // 2).astype(int)]
    moments, own = _moments(simulator, found, np.array(rows)), simulator.access.size

    def outcomes(hidden: Any) -> Array:
        simulator.hidden, results = Hidden(hidden), []
        for _, numbers, x, u in moments:
            values = [numbers[path][list(places)] for path, places in hidden]
            after = simulator.step(np.concatenate([x[:own], *values, x[own:]]), u, die=0)
            results.append(np.delete(after, slice(own, own + len(simulator.hidden.names))))
        return np.nan_to_num(results)

    varying = _varying(simulator, moments)
    kept, expected = list(varying), outcomes(varying)
    for drawn in (False, True):
        if not drawn or len(Hidden(kept).names) > _MOST_NUMBERS:
            for entries in reversed([each for each in kept if varying[each] == drawn]):
                fewer = [other for other in kept if other != entries]
                kept = fewer if np.allclose(outcomes(fewer), expected, 1e-9, 1e-12) else kept
    simulator.hidden = Hidden()
    return Hidden(kept if len(Hidden(kept).names) <= _MOST_NUMBERS else ())
