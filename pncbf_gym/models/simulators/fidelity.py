"""Refuse a simulator whose copies, or whose h, would tell the filter something else than the env does."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import StandIns
from pncbf_gym.errors import InputError, ModelError, PncbfWarning
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.simulators.copies import LEARN_INSTEAD
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey

_CHECKS = 150  # The steps to repeat from anywhere in the survey, and as many from the ends of its episodes.
_ROUNDED_SHARE = 0.04  # At a contact, a solver's rounding can grow past the tolerance in this share of the steps.
_MOST_STALE = 0.25  # In h_scale. Some envs take a report from what MuJoCo last computed within the step before.
_STRETCH = 10.0
_TYPICAL_TRIES = 16  # The dice, and the states, among which the typical die is chosen.


def on_rows(h: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return lambda x: np.array([np.ravel(np.array(h(row), float)) for row in x])


def far_out(found: Survey, count: int, stretch: float = _STRETCH) -> tuple[Array, Array]:
    """States of the survey with half of their entries moved up to `stretch` spreads, and controls."""
    rng = np.random.default_rng(2)
    rows, spread = rng.integers(len(found.x), size=count), found.x.std(axis=0)
    sizes = np.where(spread > 0, spread, 1.0) * stretch ** rng.random((count, 1))
    return found.x[rows] + sizes * rng.choice([-1, 0, 0, 1], sizes.shape), found.u[rows]


def _steps(simulator: Simulator, found: Survey, rows: Any, dice: Any) -> Array:
    try:
        return np.array(
            [simulator.step(found.x[i], found.u[i], die=int(die)) for i, die in zip(rows, dice, strict=True)]
        )
    except Exception as error:
        raise InputError(
            f"A copy of the env that was restored from {simulator.access.description} raised {error!r} in its step. "
            f"set_state must take the unwrapped env and a state, and put back all of it. If it cannot: {LEARN_INSTEAD}."
        ) from error


def _wrong(comparison: Comparison, actual: Array, errors: Array) -> Array:
    """Which of some steps the comparison rejects, (N,)."""
    return np.asarray(comparison.excess(errors, comparison.h_errors(actual, np.nan_to_num(errors))).max(axis=1) > 1)


class Repeats(NamedTuple):
    """How well restored copies repeat a survey.

    Attributes:
        wrong: The steps that they do not repeat, unless those are no more than rounding explains.
        errors: In those, or else in all that were tried, (N, n_x).
    """

    wrong: Array
    errors: Array
    after: Array

    def refusal(self, simulator: Simulator, found: Survey) -> InputError:
        shares = np.nan_to_num(np.abs(self.errors) / (found.after.std(axis=0) + 1e-12), nan=np.inf)
        entry = shares.max(axis=0).argmax()
        return InputError(
            f"A copy of the env that is restored from {simulator.access.description} does not repeat it: after one "
            f"step, {simulator.names[entry]} is off by up to {np.abs(self.errors[:, entry]).max():.3g}, and no numbers "
            f"that the env holds make up for it. Pass get_state and set_state that cover all that a step reads. If "
            f"there are none: {LEARN_INSTEAD}."
        )


def repeats(simulator: Simulator, found: Survey, comparison: Comparison) -> Repeats:
    physics, lasts = simulator.engine is not None, np.array(found.lasts[:_CHECKS])
    rows = np.concatenate([lasts, np.linspace(0, len(found.x) - 1, _CHECKS).astype(int)])
    reached = _steps(simulator, found, rows, rows)
    errors, lenient = found.after[rows] - reached, comparison._replace(slack=_MOST_STALE * physics)
    if (wrong := _wrong(lenient, found.after[rows], errors)).mean() > _ROUNDED_SHARE * physics:
        return Repeats(rows[wrong], errors[wrong], found.after[rows])
    # Nothing is stale, or rounded otherwise, in an episode's own env once it is restored. What is left, a reset drew.
    known = np.flatnonzero(np.isfinite(found.again[:_CHECKS]).all(axis=1))
    if (
        len(known)
        and (wrong := _wrong(comparison, found.again[known], drawn := found.again[known] - reached[known])).any()
    ):
        return Repeats(lasts[known][wrong], drawn[wrong], found.after[rows])
    return Repeats(rows[:0], errors, found.after[rows])


def scatter_of(simulator: Simulator, found: Survey) -> Array | None:
    """The most by which the die changed each state in the survey, or None if never. This chooses the typical die."""
    if not (simulator.draws or simulator.draws_globals):
        return None
    rows, dice = np.linspace(0, len(found.x) - 1, _TYPICAL_TRIES).astype(int), range(_TYPICAL_TRIES)
    tried = np.nan_to_num([_steps(simulator, found, rows, [die] * len(rows)) for die in dice])
    oddness = (np.abs(tried - np.median(tried, axis=0)) / (found.after.std(axis=0) + 1e-12)).sum(axis=(1, 2))
    simulator.typical, rows = int(oddness.argmin()), np.arange(len(found.x))
    gaps = np.abs(_steps(simulator, found, rows, rows) - _steps(simulator, found, rows, simulator.typical + 0 * rows))
    if np.nan_to_num(gaps).any():
        return np.asarray(np.nan_to_num(gaps).max(axis=0))
    warnings.warn(
        f"The env's step draws random numbers. They changed nothing that the filter relies on in {len(found.x)} "
        "steps, so it is taken as not random. A rarer event would not be allowed for.",
        PncbfWarning,
        stacklevel=4,
    )
    return None


def _reading_the_env(simulator: Simulator, found: Survey, h: Callable[[Array], Any], original: Any) -> Array:
    """The entries of h that change at one state, as a copy moves that stands in for any env that h refers to."""
    env, values = simulator.stepped.env.unwrapped, []
    parts = {id(value): vars(env).get(name) for name, value in vars(original).items() if hasattr(value, "__len__")}

    def in_its_place(value: Any) -> Any:
        if simulator.engine and type(value) is type(data := simulator.engine.data(simulator.stepped.env)):
            return data
        return env if type(value) is type(env) else parts.get(id(value))

    for row in found.lasts[:8]:
        try:
            simulator.step(found.x[row], found.u[row])
            values.append(np.ravel(np.array(StandIns(in_its_place).of(h)(found.x[0].copy()), float)))
        except Exception:  # The stand-ins do not suit all code.
            return np.empty(0, int)
    return np.flatnonzero(np.ptp(values, axis=0))


def require_pure(simulator: Simulator, found: Survey, h: Callable[[Array], Any], original: Any) -> None:
    """Refuse an h that reads the `original` env, which a rollout never moves."""
    right_way = (
        'Read the state from x, and all else from a second argument: h(x, info) can use info["key"] for what the '
        'step reports, info.reward, info.attribute("name") for what the env holds, and on MuJoCo '
        'info.body("name"), site, geom, sensor and contact_force.'
    )
    if len(entries := _reading_the_env(simulator, found, h, original)):
        raise ModelError(
            f"Entry {entries[0]} of h reads the env, so the filter would take it for a constant. {right_way}"
        )
    values = list(on_rows(h)(found.after[::5]))
    for x in far_out(found, 200, _STRETCH**3)[0] if not np.ptp(values, axis=0).all() else ():
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # It need not be defined so far out.
            values += list(on_rows(h)(x[None]))
    if (constant := (np.array(values) == values[0]).all(axis=0)).all():
        raise ModelError(
            f"h is the same at every state that the env reached. It must show the limits, and not read the env. "
            f"{right_way}"
        )
    if constant.any():
        message = f"Entry {constant.argmax()} of h is the same at every state tried, so it limits nothing. {right_way}"
        warnings.warn(message, PncbfWarning, stacklevel=4)
