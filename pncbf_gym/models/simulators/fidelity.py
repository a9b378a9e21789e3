"""Refuse a simulator whose copies, or whose h, would tell the filter something else than the env does."""

import contextlib
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import StandIns
from pncbf_gym.errors import InputError, ModelError, PncbfWarning
from pncbf_gym.generators import Streams
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey, random_controls

_CHECKS = 150  # The steps to repeat from anywhere in the survey, and as many from the ends of its episodes.
_ROUNDED_SHARE = 0.04  # At a contact, a solver's rounding can grow past the tolerance in this share of the steps.
_MOST_STALE = 0.25  # In h_scale. Some envs take a report from what MuJoCo last computed within the step before.
_STRETCH = 10.0
_RANDOM = "Its step is random. Pass an env with that noise turned off, and declare it to the filter"


def on_rows(h: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return lambda x: np.array([np.ravel(np.array(h(row), float)) for row in x])


def far_out(found: Survey, count: int, stretch: float = _STRETCH) -> tuple[Array, Array]:
    """States of the survey with half of their entries moved up to `stretch` spreads, and controls."""
    rng = np.random.default_rng(2)
    rows, spread = rng.integers(len(found.x), size=count), found.x.std(axis=0)
    sizes = np.where(spread > 0, spread, 1.0) * stretch ** rng.random((count, 1))
    return found.x[rows] + sizes * rng.choice([-1, 0, 0, 1], sizes.shape), found.u[rows]


def _steps(simulator: Simulator, x: Array, u: Array) -> Array:
    try:
        return np.array([simulator.step(*row) for row in zip(x, u, strict=True)])
    except Exception as error:
        raise InputError(
            f"Restoring {simulator.access.description} and stepping raised {error!r}. set_state must take the "
            "unwrapped env and a state."
        ) from error


def _wrong(comparison: Comparison, actual: Array, errors: Array) -> Array:
    """Which of some steps the comparison rejects, (N,)."""
    return np.asarray(comparison.excess(errors, comparison.h_errors(actual, np.nan_to_num(errors))).max(axis=1) > 1)


def _is_drawing(simulator: Simulator, found: Survey) -> bool:
    """Whether the step draws random numbers. It is refused if they show in any step of the survey, however rarely."""
    streams = Streams(simulator.stepped[1].generators)
    _steps(simulator, found.x[:_CHECKS], found.u[:_CHECKS])
    if not streams.have_moved():
        return False
    gaps = np.nan_to_num(np.abs(_steps(simulator, found.x, found.u) - _steps(simulator, found.x, found.u)))
    if gaps.any():
        raise _refusal(simulator, gaps, gaps.max(axis=0).argmax(), _RANDOM)
    return True


def _mismatch(simulator: Simulator, found: Survey, comparison: Comparison, errors: Array, draws: bool) -> InputError:
    missing = _missing(simulator, lambda actual, other: _wrong(comparison, actual[None], (actual - other)[None])[0])
    lacks = f"The state lacks {', '.join(f'env.{name}' for name in missing)}" if missing else "Some of it is missing"
    remedy = f"{lacks}. Pass get_state and set_state that cover all that a step reads"
    shares = np.nan_to_num(np.abs(errors) / (found.after.std(axis=0) + 1e-12), nan=np.inf)
    return _refusal(
        simulator, np.abs(errors), shares.max(axis=0).argmax(), _RANDOM if draws and not missing else remedy
    )


def require_repeats(simulator: Simulator, found: Survey, comparison: Comparison) -> Array:
    """Refuse a state that does not decide the next one, and name what it lacks.

    Returns by how much each entry of h is missed even so, in h_scale.
    """
    draws, physics = _is_drawing(simulator, found), simulator.engine is not None
    lasts = np.array(found.lasts[:_CHECKS])
    rows = np.concatenate([lasts, np.linspace(0, len(found.x) - 1, _CHECKS).astype(int)])
    reached = _steps(simulator, found.x[rows], found.u[rows])
    errors, lenient = found.after[rows] - reached, comparison._replace(slack=_MOST_STALE * physics)
    if _wrong(lenient, found.after[rows], errors).mean() > _ROUNDED_SHARE * physics:
        raise _mismatch(simulator, found, comparison, errors, draws)
    # Nothing is stale, or rounded otherwise, in an episode's own env once it is restored. What is left, a reset drew.
    known = np.flatnonzero(np.isfinite(found.again[:_CHECKS]).all(axis=1))
    if len(known) and _wrong(comparison, found.again[known], drawn := found.again[known] - reached[known]).any():
        raise _mismatch(simulator, found, comparison, drawn, draws)
    if draws:
        warnings.warn(
            f"The env's step draws random numbers. They changed nothing that the filter relies on in {len(found.x)} "
            "steps, so it is taken as not random. A rarer event would not be allowed for.",
            PncbfWarning,
            stacklevel=4,
        )
    errors[:, : simulator.access.size] = 0  # The wrappers watch for those.
    return np.asarray(comparison.h_errors(found.after[rows], np.nan_to_num(errors)).max(axis=0))


def _refusal(simulator: Simulator, gaps: Array, entry: Any, remedy: str) -> InputError:
    name = [*simulator.access.names, *simulator.reports.names][entry]
    return InputError(
        f"A copy of the env that is restored from {simulator.access.description} does not repeat it: after one step, "
        f"{name} is off by up to {gaps[:, entry].max():.3g}. {remedy}."
    )


def _missing(simulator: Simulator, differ: Callable[[Array, Array], bool]) -> list[str]:
    """The attributes that a restored copy must take from the original as well, to repeat it."""
    env, rng, missing = simulator.blueprint.build(), np.random.default_rng(1), dict[str, None]()
    for seed in range(1, 6):
        env.reset(seed=seed)
        for _, u in zip(range(seed), random_controls(simulator.actions, rng), strict=False):
            simulator.take_step(env, u)
        attributes, x = deepcopy(vars(env), {id(env): env}), simulator.access.save(env)
        expected = simulator.state_of(env, simulator.take_step(env, u)[-1])
        for name in attributes:
            copy = simulator.blueprint.build()
            vars(copy).update(
                deepcopy({key: value for key, value in attributes.items() if key != name}, {id(env): copy})
            )
            try:
                after = simulator.advance(copy, x, u)
            except AttributeError:
                after = np.nan * expected
            if differ(expected, after):
                missing[name] = None
    return list(missing)


def _reading_the_env(simulator: Simulator, found: Survey, h: Callable[[Array], Any], original: Any) -> Array:
    """The entries of h that change at one state, as a copy moves that stands in for any env that h refers to."""
    env, values = simulator.stepped[0], []
    parts = {id(value): vars(env).get(name) for name, value in vars(original).items() if hasattr(value, "__len__")}

    def in_its_place(value: Any) -> Any:
        if simulator.engine and type(value) is type(env.data):
            return env.data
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
        'step reports, and on MuJoCo info.body("name"), site, geom, sensor and contact_force.'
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
        raise ModelError(f"h is the same at every state. It must read its arguments, not the env. {right_way}")
    if constant.any():
        message = f"Entry {constant.argmax()} of h is the same at every state tried, so it limits nothing. {right_way}"
        warnings.warn(message, PncbfWarning, stacklevel=4)
