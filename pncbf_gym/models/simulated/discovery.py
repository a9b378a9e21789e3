"""Find the hidden numbers that an env's step reads besides its state, by comparing its copies over many episodes."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.env_copy import EnvCopy
from pncbf_gym.simulation.hidden import Entries, Hidden
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.parts import numbers_in
from pncbf_gym.simulation.template import Template, reset_copy

_EPISODES = 40  # This many are played again.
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
    """Return the numbers that are not always the same, and for each whether only a reset changes it."""
    at_starts = [moment.start for moment in moments]
    before_steps = [moment.numbers for moment in moments]
    found = {}
    for path, first in numbers_in(template.env).items():
        keeps_its_size = all(len(table.get(path, ())) == len(first) for table in at_starts + before_steps)
        if path[-1] in _SEEDS or not keeps_its_size:
            continue
        early = np.array([table[path] for table in at_starts])
        late = np.array([table[path] for table in before_steps])
        values = np.vstack([first, early, late])
        places = np.flatnonzero((values != first).any(axis=0) & np.isfinite(values).all(axis=0))
        if len(places):
            found[Entries(path, tuple(places.tolist()))] = bool((early == late)[:, places].all())
    return found


def discover(template: Template, found: Survey, suspects: Array) -> Hidden:
    """Return the hidden numbers that a copy needs to repeat the env. They may not be enough.

    All that a reset draws is kept if there is room, since what played no part here may do so later.

    Args:
        suspects: The survey's steps that a copy did not repeat from their states alone.
    """
    rows = [*suspects[: _EPISODES // 2], *found.spaced_rows(_EPISODES // 2)]
    moments = _moments(template, found, rows)
    own = template.layout.access.size

    def outcomes(hidden: list[Entries]) -> Array:
        """Return the next state at each moment, if a copy is given only these numbers."""
        tried = template.changed(hidden=Hidden(hidden))
        results = []
        for _, numbers, x, u in moments:
            values = [numbers[path][list(places)] for path, places in hidden]
            after = tried.step(np.concatenate([x[:own], *values, x[own:]]), u, seed=0)
            results.append(np.delete(after, slice(own, tried.layout.own)))
        return np.nan_to_num(results)

    is_drawn = _varying(template, moments)
    kept = list(is_drawn)
    expected = outcomes(kept)

    def drop_unneeded(candidates: list[Entries]) -> None:
        for entries in reversed(candidates):
            fewer = [other for other in kept if other != entries]
            if np.allclose(outcomes(fewer), expected, rtol=1e-9, atol=1e-12):
                kept.remove(entries)

    drop_unneeded([entries for entries in kept if not is_drawn[entries]])
    if len(Hidden(kept).names) > _MOST_NUMBERS:
        drop_unneeded([entries for entries in kept if is_drawn[entries]])
    if len(Hidden(kept).names) > _MOST_NUMBERS:
        return Hidden()
    return Hidden(kept)
