"""How well an env's copies repeat it from their states alone, and whether h tells the filter what the env does."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import StandIns
from pncbf_gym.errors import ModelError, warn
from pncbf_gym.models.aliases import StateFunction
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.constraints import h_at, h_at_each
from pncbf_gym.models.simulated.survey import FULL, Extent, Survey, draws_numbers
from pncbf_gym.simulation.layers import Env, core_of
from pncbf_gym.simulation.snapshot.refusals import refusal
from pncbf_gym.simulation.template import Template

_CHECKS = 150  # This many steps of a full survey are repeated, and as many last steps of its episodes.
_STEPS_PER_CHECK = 8  # In a shorter survey, one step in this many is repeated.
_ROUNDED_SHARE = 0.04  # At a contact, a solver's rounding can grow past the tolerance in this share of the steps.
# A report may be off by this much, in h_scale. Some envs take one from what MuJoCo last computed in the step before.
_MOST_STALE = 0.25
_SEED_TRIES = 16  # The default seed is the best of this many, at as many states.
_RIGHT_WAY = (
    'Read the state from x, and all else from a second argument: h(x, info) can use info["key"] for what the step '
    'reports, info.reward, info.attribute("name") for what the env holds, and on MuJoCo info.body("name"), site, geom, '
    "sensor and contact_force."
)


def _steps(template: Template, found: Survey, rows: Iterable[int], seeds: Iterable[int]) -> Array:
    """Return the next states of some of the survey's steps, taken again from their states alone."""
    try:
        pairs = zip(rows, seeds, strict=True)
        return np.array([template.step(found.x[row], found.u[row], int(seed)) for row, seed in pairs])
    except Exception as error:
        raise refusal(
            template.env,
            f"A copy that was restored from {template.layout.access.description} raised {error!r} in its step",
            "set_state must take the unwrapped env and a state, and put back all of it.",
        ) from error


def _are_wrong(comparison: Comparison, actual: Array, errors: Array) -> Array:
    """Return which of some steps the comparison rejects, (N,)."""
    h_errors = comparison.h_errors(actual, np.nan_to_num(errors))
    return np.asarray(comparison.excess(errors, h_errors).max(axis=1) > 1)


class Repeats(NamedTuple):
    """How well restored copies repeat a survey.

    Attributes:
        wrong: The steps that they do not repeat, unless those are no more than rounding explains.
        errors: The errors in those steps, or else in all that were tried, (N, n_x).
        after: The states that the tried steps reached in the survey.
    """

    wrong: Array
    errors: Array
    after: Array


def repeats(template: Template, found: Survey, comparison: Comparison, extent: Extent) -> Repeats:
    """Take some of the survey's steps again from their states alone, and compare."""
    has_physics = template.layout.data_path is not None
    lasts = np.array(found.lasts[:_CHECKS])
    spread_out = found.spaced_rows(min(_CHECKS, extent.steps // _STEPS_PER_CHECK + 1))
    rows = np.concatenate([lasts, spread_out])
    reached = _steps(template, found, rows, rows)
    after = found.after[rows]
    errors = after - reached
    lenient = comparison
    wrong_share = 0.0
    if has_physics:
        lenient = comparison._replace(slack=_MOST_STALE)
        wrong_share = _ROUNDED_SHARE
    wrong = _are_wrong(lenient, after, errors)
    if wrong.mean() > wrong_share:
        return Repeats(rows[wrong], errors[wrong], after)
    # An episode's own env, once restored, has nothing stale and rounds as the template does. So the strict comparison
    # applies to its steps, and any difference comes from what the episode's reset drew.
    known = np.flatnonzero(np.isfinite(found.again[:_CHECKS]).all(axis=1))
    if len(known):
        drawn = found.again[known] - reached[known]
        wrong = _are_wrong(comparison, found.again[known], drawn)
        if wrong.any():
            return Repeats(lasts[known][wrong], drawn[wrong], after)
    return Repeats(rows[:0], errors, after)


def typical_seed(template: Template, found: Survey) -> int:
    """Return the seed whose steps lie nearest to the median of several seeds'."""
    if not draws_numbers(template):
        return 0
    rows = found.spaced_rows(_SEED_TRIES)
    tried = np.nan_to_num([_steps(template, found, rows, [seed] * len(rows)) for seed in range(_SEED_TRIES)])
    oddness = np.abs(tried - np.median(tried, axis=0)) / (found.after.std(axis=0) + 1e-12)
    return int(oddness.sum(axis=(1, 2)).argmin())


def scatter_of(template: Template, found: Survey, extent: Extent) -> Array | None:
    """Return the most by which a step's seed changed each state in the survey, or None if it never did."""
    if not draws_numbers(template):
        return None
    # What is random may be rare, so there are as many tries as can be afforded.
    tries = FULL.steps if extent == FULL or template.layout.is_light else _SEED_TRIES
    rows = found.spaced_rows(tries)
    distinct, places = np.unique(rows, return_inverse=True)
    usual = _steps(template, found, distinct, [template.default_seed] * len(distinct))[places]
    gaps = np.nan_to_num(np.abs(_steps(template, found, rows, range(tries)) - usual))
    if not gaps.any():
        return None
    return np.asarray(gaps.max(axis=0))


def _entries_that_read_the_env(template: Template, found: Survey, h: StateFunction, original: Env) -> Array:
    """Return the entries of h that read an env.

    A copy takes the place of any env that h refers to. Those entries change as the copy moves, though x stays the same.
    """
    env = core_of(template.rewinding.copy.env)
    data = template.layout.data(env)
    parts = {id(value): vars(env).get(name) for name, value in vars(original).items() if hasattr(value, "__len__")}

    def in_its_place(value: object) -> object:
        if data is not None and type(value) is type(data):
            return data
        if type(value) is type(env):
            return env
        return parts.get(id(value))

    values = []
    for row in found.lasts[:8]:
        _steps(template, found, [row], [row])
        try:
            values.append(h_at(StandIns(in_its_place).of(h), found.x[0].copy()))
        except Exception:  # The stand-ins do not suit all code.
            return np.empty(0, int)
    return np.flatnonzero(np.ptp(values, axis=0))


def require_pure(template: Template, found: Survey, h: StateFunction, original: Env) -> None:
    """Refuse an h that reads the `original` env, which a rollout never moves."""
    entries = _entries_that_read_the_env(template, found, h, original)
    if len(entries):
        raise ModelError(
            f"Entry {entries[0]} of h reads the env, so the filter would take it for a constant", _RIGHT_WAY
        )
    values = list(h_at_each(h, found.after[::5]))
    if not np.ptp(values, axis=0).all():
        for x in found.very_far_out():
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # It need not be defined so far out.
                values.append(h_at(h, x))
    constant = (np.array(values) == values[0]).all(axis=0)
    if constant.all():
        cause = "h is the same at every state that the env reached. It must show the limits, and not read the env"
        raise ModelError(cause, _RIGHT_WAY)
    if constant.any():
        warn(f"Entry {constant.argmax()} of h is the same at every state tried, so it limits nothing. {_RIGHT_WAY}")
