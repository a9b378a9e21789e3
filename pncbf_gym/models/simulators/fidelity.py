"""How well an env's copies repeat it, and whether h tells the filter what the env does."""

import contextlib
import time
import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import StandIns
from pncbf_gym.errors import InputError, ModelError, PncbfError, PncbfWarning
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey, random_controls
from pncbf_gym.simulation.layers import copied_part, core_of
from pncbf_gym.simulation.snapshot import LEARN_INSTEAD, Copy, Snapshot

_CHECKS = 150  # The steps to repeat from anywhere in the survey, and as many from the ends of its episodes.
_ROUNDED_SHARE = 0.04  # At a contact, a solver's rounding can grow past the tolerance in this share of the steps.
_MOST_STALE = 0.25  # In h_scale. Some envs take a report from what MuJoCo last computed within the step before.
_TYPICAL_TRIES = 16  # The dice, and the states, among which the typical die is chosen.
_COPIED_STEPS = 8


def on_rows(h: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return lambda x: np.array([np.ravel(np.array(h(row), float)) for row in x])


def _require_true_copies(simulator: Simulator) -> float:
    """Step a copy in mid-episode beside its original, while a third is stepped otherwise. Returns a step's seconds."""

    def step(copy: Copy, u: Array) -> tuple[bytes, bool]:
        with copy as env, borrowed_globals():
            *_, terminated, truncated, _ = simulator.take_step(env, u)
            return simulator.save(env).tobytes(), terminated or truncated

    original, actions, seconds = Copy(simulator.template), simulator.actions, list[float]()
    if step(original, actions.high)[1]:
        original = Copy(simulator.template, original)
    with original as env:
        copy, meddler = Copy(snapshot := Snapshot(env)), Copy(snapshot)
    for u in islice(random_controls(actions, np.random.default_rng(0)), _COPIED_STEPS):
        began, (expected, ended) = time.process_time(), step(original, u)
        seconds.append(time.process_time() - began)
        ended |= step(meddler, actions.low + actions.high - u)[1]
        if step(copy, u)[0] != expected:
            name = type(core_of(env)).__name__
            cause = (
                f"A copy of {name} does not repeat it. Its step depends on something outside, such as another process"
            )
            raise InputError(cause, f"{LEARN_INSTEAD}.")
        if ended:
            break
    return min(seconds)


def simulator_of(env: Any, get_state: Any, set_state: Any, left_out: tuple[type, ...] = ()) -> tuple[Simulator, float]:
    """A simulator whose copies are true, and the seconds that a step of it takes."""
    part = copied_part(env, left_out)
    try:
        simulator = Simulator(part, get_state, set_state, left_out)
        return simulator, _require_true_copies(simulator)
    except Exception as error:
        if type(part).step in (gym.ObservationWrapper.step, gym.RewardWrapper.step):  # It may draw, which no copy can.
            return simulator_of(env, get_state, set_state, (*left_out, type(part)))
        if isinstance(error, PncbfError):
            raise
        cause = f"A copy of {type(core_of(env)).__name__} raised {error!r} when it was reset and stepped"
        raise InputError(cause, f"If the env itself does not: {LEARN_INSTEAD}.") from error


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


def repeats(simulator: Simulator, found: Survey, comparison: Comparison, brief: bool) -> Repeats:
    physics, lasts = simulator.engine is not None, np.array(found.lasts[:_CHECKS])
    rows = np.concatenate([lasts, np.linspace(0, len(found.x) - 1, _COPIED_STEPS if brief else _CHECKS).astype(int)])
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


def scatter_of(simulator: Simulator, found: Survey, brief: bool) -> Array | None:
    """The most by which the die changed each state in the survey, or None if never. This chooses the typical die."""
    if not (simulator.draws or simulator.draws_globals):
        return None
    rows, dice = np.linspace(0, len(found.x) - 1, _TYPICAL_TRIES).astype(int), range(_TYPICAL_TRIES)
    if not brief:
        tried = np.nan_to_num([_steps(simulator, found, rows, [die] * len(rows)) for die in dice])
        oddness = (np.abs(tried - np.median(tried, axis=0)) / (found.after.std(axis=0) + 1e-12)).sum(axis=(1, 2))
        simulator.typical, rows = int(oddness.argmin()), np.arange(len(found.x))
    gaps = np.abs(_steps(simulator, found, rows, rows) - _steps(simulator, found, rows, simulator.typical + 0 * rows))
    return np.asarray(np.nan_to_num(gaps).max(axis=0)) if np.nan_to_num(gaps).any() else None


def _reading_the_env(simulator: Simulator, found: Survey, h: Callable[[Array], Any], original: Any) -> Array:
    """The entries of h that change at one state, as a copy moves that stands in for any env that h refers to."""
    env, values = core_of(simulator.stepped.env), []
    parts = {id(value): vars(env).get(name) for name, value in vars(original).items() if hasattr(value, "__len__")}

    def in_its_place(value: Any) -> Any:
        if simulator.engine and type(value) is type(data := simulator.engine.data(simulator.stepped.env)):
            return data
        return env if type(value) is type(env) else parts.get(id(value))

    for row in found.lasts[:8]:
        _steps(simulator, found, [row], [row])
        try:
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
    for x in found.very_far_out() if not np.ptp(values, axis=0).all() else ():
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
