"""Random episodes on a private copy of an env, and the check that a restored copy repeats them."""

import inspect
from collections.abc import Callable, Iterator
from copy import deepcopy
from itertools import count, repeat, takewhile
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.models.simulators.simulator import Simulator

_STEPS, _LONGEST_EPISODE = 3000, 200
_PASSIVE, _CHECKS = 3, 60
# In shares of each state's spread. The filter takes more than the first as an error of the model.
_TOLERANCE, _REPORT_TOLERANCE = 1e-4, 0.25


class Survey(NamedTuple):
    """Steps from states within the limits, (N, ...), and the length of each episode that ended at a limit.

    The passive episodes hold the middle action.
    """

    x: Array
    u: Array
    after: Array
    falls: list[int]
    passive_falls: list[int]


def takes_info(h: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(h).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(item.default is item.empty and item.kind <= item.POSITIONAL_OR_KEYWORD for item in parameters) == 2


class _Noted(dict[str, Any]):
    """An info that notes which of its keys are read."""

    read: dict[str, None]

    def __getitem__(self, key: str) -> Any:
        if key not in self or np.ndim(super().__getitem__(key)):
            numbers = ", ".join(repr(name) for name, value in self.items() if np.isscalar(value)) or "none"
            raise InputError(
                f"h reads info[{key!r}], which is no number that the env's step reports. It has {numbers}."
            )
        self.read[key] = None
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self:
            return default
        return self[key]


def _random_controls(simulator: Simulator, rng: np.random.Generator) -> Iterator[Array]:
    """Controls at the limits or anywhere, each held for about one to thirty steps."""
    rate = 30 ** -(rng.random() ** 2)
    while True:
        yield from [simulator.actions.draw(rng).astype(np.float32).astype(float)] * rng.geometric(rate)


def _is_safe(h: Callable[..., Any], *arguments: Any) -> bool:
    try:
        return bool(np.max(np.array(h(*arguments), dtype=float)) <= 0)
    except InputError:
        raise
    except Exception as error:
        raise ModelError(
            f"h raised {error!r} at x = {arguments[0]}. It must take the state, of shape {arguments[0].shape}, and "
            "perhaps the step's info, and return numbers."
        ) from error


def survey(simulator: Simulator, h: Callable[..., Any]) -> Survey:
    """This also tells `simulator` which reports h reads. The same env always gives the same survey."""
    env, access, rng = simulator.blueprint.build(), simulator.access, np.random.default_rng(0)
    reading, read, steps, falls = takes_info(h), dict[str, None](), list[Any](), list[int]()
    passive_falls = list[int]()
    for episode in takewhile(lambda _: len(steps) < _STEPS, count()):
        env.reset(seed=int(rng.integers(2**31)))
        x, before = access.save(env), None
        passive = simulator.actions.choices is None and episode < _PASSIVE
        controls = repeat(simulator.actions.centre) if passive else _random_controls(simulator, rng)
        for length, u in zip(range(1, _LONGEST_EPISODE + 1), controls, strict=False):
            *_, terminated, truncated, info = env.step(simulator.action(u))
            after, noted = access.save(env), _Noted(info)
            noted.read = read
            steps.append((x, before, u, after, info))
            if not (safe := _is_safe(h, after.copy(), *[noted] * reading)):
                (passive_falls if passive else falls).append(length)
            if terminated or truncated or not safe:
                break
            x, before = after, info
    if not np.ptp([step[3] for step in steps], axis=0).any():
        raise InputError(
            f"{access.description} does not change as a copy of the env is stepped. get_state must read the env that "
            "it is given, and no other."
        )
    simulator.reports = tuple(read)
    starts = [simulator.at_start(x) if info is None else simulator.reported(x, info) for x, info, *_ in steps]
    ends = [simulator.reported(*step[3:]) for step in steps]
    return Survey(np.array(starts), np.array([step[2] for step in steps]), np.array(ends), falls, passive_falls)


def require_repeats(simulator: Simulator, found: Survey) -> Array:
    """Refuse a state that does not decide the next one, and name what it lacks. Return the errors that remain.

    Reports may differ a little: some envs take them from quantities that MuJoCo last computed within the step.
    """
    size = simulator.access.size
    spread = found.after.std(axis=0) + 1e-2 * np.abs(found.after).max(axis=0)
    allowed = np.where(np.arange(len(spread)) < size, _TOLERANCE, _REPORT_TOLERANCE) * spread
    rows = np.linspace(0, len(found.x) - 1, _CHECKS).astype(int)
    try:
        errors = np.array([simulator.step(found.x[row], found.u[row]) for row in rows]) - found.after[rows]
    except Exception as error:
        raise InputError(
            f"Restoring {simulator.access.description} and stepping raised {error!r}. set_state must take the "
            "unwrapped env and a state."
        ) from error
    # At a contact, a solver's rounding can grow past the tolerance now and then.
    wrong = ~(np.abs(errors) <= allowed)
    if wrong.any(axis=1).mean() <= 0.04 * simulator.access.physics:
        return np.nan_to_num(errors)
    missing, index = _missing(simulator, allowed), wrong.sum(axis=0).argmax()
    name = [*simulator.access.names, *simulator.reports][index]
    if "_np_random" in missing:
        remedy = "Its step is random. Pass an env with that noise turned off, and declare it to the filter"
    else:
        lacks = (
            f"The state lacks {', '.join(f'env.{name}' for name in missing)}" if missing else "Some of it is missing"
        )
        remedy = f"{lacks}. Pass get_state and set_state that cover all that a step reads"
    raise InputError(
        f"A copy of the env that is restored from {simulator.access.description} does not repeat it: after one step, "
        f"{name} is off by up to {np.abs(errors[:, index]).max():.3g}. {remedy}."
    )


def _missing(simulator: Simulator, allowed: Array) -> list[str]:
    """The attributes that a restored copy must take from the original as well, to repeat it."""
    env, rng, missing = simulator.blueprint.build(), np.random.default_rng(1), dict[str, None]()
    for seed in range(1, 6):
        env.reset(seed=seed)
        for _, u in zip(range(seed), _random_controls(simulator, rng), strict=False):
            env.step(simulator.action(u))
        attributes, x = deepcopy(vars(env), {id(env): env}), simulator.access.save(env)
        info = env.step(simulator.action(u))[-1]
        expected = simulator.reported(simulator.access.save(env), info)
        for name in attributes:
            copy = simulator.blueprint.build()
            vars(copy).update(
                deepcopy({key: value for key, value in attributes.items() if key != name}, {id(env): copy})
            )
            try:
                after = simulator.advance(copy, x, u)
            except AttributeError:
                after = np.nan * expected
            if not (np.abs(after - expected) <= allowed).all():
                missing[name] = None
    return list(missing)
