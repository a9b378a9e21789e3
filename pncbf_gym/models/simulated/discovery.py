"""Find what else than the state a network should see, by comparing all that an env's copies hold in many episodes."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.env_copy import EnvCopy
from pncbf_gym.simulation.hidden import Entries, Hidden
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.parts import numbers_in
from pncbf_gym.simulation.template import Template, reset_copy

_EPISODES = 40
_MOST_NUMBERS = 200
_SEEDS = ("_np_random_seed",)  # Gymnasium's record of the last seed.


class _Moment(NamedTuple):
    """All the numbers in an env at the start of an episode and before one of its steps, and that step."""

    start: dict[Path, Array]
    numbers: dict[Path, Array]
    x: Array
    u: Array


def _moments(template: Template, found: Survey, rows: list[int]) -> list[_Moment]:
    """Play the survey's episodes again, each up to one of its steps."""
    env_copy = Copy(template.snapshot)
    simulator = EnvCopy(template.layout, lambda last: env_copy)
    firsts = [0, *(last + 1 for last in found.lasts)]
    moments = []
    for row in rows:
        episode = int(np.searchsorted(found.lasts, row))
        reset_copy(env_copy, found.seeds[episode])
        simulator.forget_generators()
        with simulator.start():
            start = numbers_in(env_copy.env)
            for earlier in range(firsts[episode], row):
                simulator.step(None, found.u[earlier], earlier)
            moments.append(_Moment(start, numbers_in(env_copy.env), found.x[row], found.u[row]))
    return moments


def _varying(template: Template, moments: list[_Moment]) -> dict[Entries, bool]:
    """The numbers that are not always the same, and for each whether only a reset changes it."""
    tables = [numbers_in(template.env), *(table for moment in moments for table in moment[:2])]
    found = {}
    for path, first in tables[0].items():
        if path[-1] not in _SEEDS and all(len(table.get(path, ())) == len(first) for table in tables):
            values = np.array([table[path] for table in tables])
            if len(places := np.flatnonzero((values != first).any(axis=0) & np.isfinite(values).all(axis=0))):
                found[Entries(path, tuple(places.tolist()))] = bool((values[1::2] == values[2::2])[:, places].all())
    return found


def discover(template: Template, found: Survey, suspects: Array) -> Hidden:
    """What a copy needs to repeat the env, above all in the survey's steps `suspects`. It may not be enough.

    All that a reset draws is kept if there is room, since what played no part here may do so later.
    """
    rows = [*suspects[: _EPISODES // 2], *np.linspace(0, len(found.x) - 1, _EPISODES // 2).astype(int)]
    moments = _moments(template, found, rows)
    own = template.layout.access.size

    def outcomes(hidden: Any) -> Array:
        tried = template.changed(hidden=Hidden(hidden))
        results = []
        for _, numbers, x, u in moments:
            values = [numbers[path][list(places)] for path, places in hidden]
            after = tried.step(np.concatenate([x[:own], *values, x[own:]]), u, seed=0)
            results.append(np.delete(after, slice(own, tried.layout.own)))
        return np.nan_to_num(results)

    varying = _varying(template, moments)
    kept, expected = list(varying), outcomes(varying)
    for drawn in (False, True):
        if not drawn or len(Hidden(kept).names) > _MOST_NUMBERS:
            for entries in reversed([each for each in kept if varying[each] == drawn]):
                fewer = [other for other in kept if other != entries]
                kept = fewer if np.allclose(outcomes(fewer), expected, 1e-9, 1e-12) else kept
    return Hidden(kept if len(Hidden(kept).names) <= _MOST_NUMBERS else ())
