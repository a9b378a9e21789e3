"""Compare a model with the env that it describes: in one call, or when a filtered step departs from it."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pncbf_gym.actions import random_controls
from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.model_error.monitor import Departure
from pncbf_gym.filtering.supervisor import limit_values
from pncbf_gym.inputs import MOST_STEPS, require_count
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.comparison import SAME
from pncbf_gym.models.reframing import for_training
from pncbf_gym.models.system import System
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.wrappers.inspection import reader_for, require_system

_MOST_REPEATS = 64
_LONGEST_EPISODE = 50  # So that there are many resets.


def refuse_other_steps(system: System, departure: Departure, after_end: bool) -> None:
    """Name the cause if the model is right, and a wrapper inside the filter has changed what a step is.

    `after_end`: the episode had ended before it.
    """
    predicted, remedy = departure.predicted, "Put the filter on first, and the wrapper that does this outside it"
    if after_end:
        raise InputError(f"The env restarted by itself, from a state that the filter has not checked. {remedy}.")
    for steps in range(2, _MOST_REPEATS + 1):
        predicted = system.step_rows(predicted[None], departure.action[None])[0]
        if (np.abs(departure.actual - predicted) <= SAME * system.state_scale).all():
            raise InputError(
                f"The env took {steps} steps on an action that the filter had checked for one. {remedy}, or give "
                f"the system a dt of {steps * system.dt:g}."
            )


@dataclass(frozen=True)
class ModelComparison:
    """The absolute one-step errors of each state, in its own units. Print it for a table.

    Attributes:
        h_error: The largest error of each limit, in `h_scale`.
        overruled: The steps at which the env's own rule found a limit broken, and h did not.
    """

    state_names: tuple[str, ...]
    mean_error: Array
    max_error: Array
    steps: int
    matches: bool
    h_error: Array
    overruled: int

    def __str__(self) -> str:
        verdict = "matches" if self.matches else "does NOT match"
        rows = zip(self.state_names, self.mean_error, self.max_error, strict=True)
        lines = [f"The model {verdict} the env over {self.steps} random steps.", f"{'state':14}mean error  max error"]
        lines += [f"{name:14}{mean:10.2e} {most:10.2e}" for name, mean, most in rows]
        lines.append(f"h is off by up to {self.h_error.max():.2g} of h_scale.")
        return "\n".join(
            lines + [f"The env broke a rule of its own {self.overruled} times where h did not."] * bool(self.overruled)
        )


def compare_model(
    env: Any, system: System | None = None, *, read_state: StateSource = None, steps: int = 1000, seed: int = 0
) -> ModelComparison:
    """Step `env` with random actions, and compare each next state with the model's.

    The model matches if no state is off by 1e-4 of half the state box's width, and no limit by 1e-3 of `h_scale`. An
    angle that the env wraps is compared modulo a turn. Actions are held, so that they reach the limits, and episodes
    are short. This resets the env.
    """
    if hasattr(env, "num_envs"):
        raise InputError("compare_model takes a single env. Pass one from gym.make.")
    system, count = require_system(env, system), require_count("steps", steps, most=MOST_STEPS)
    system = for_training(system)  # Its state then has whatever else a step reads.
    read, rng, seen, overruled = reader_for(env, system, read_state), np.random.default_rng(seed), list[Any](), 0
    while len(seen) < count:
        read.saw(env.reset(seed=None if seen else seed)[0])
        for wanted in islice(random_controls(system.actions, rng), min(_LONGEST_EPISODE, count - len(seen))):
            before, action = read().copy(), system.actions.for_env(wanted, env.action_space.dtype)
            if (allowed := read.allowed()) is not None:
                action = system.actions.legal(action, system.actions.masks(allowed)[0])
            (*_, terminated, truncated, _), reached = read.step(env, action)
            seen.append((before[0], np.ravel(action).astype(float), reached.x[0].copy()))
            h, highest = limit_values(system, reached)
            overruled += highest is not None
            if terminated or truncated or system.h(before).max() <= 0 < h.max():
                break
    x, u, after = map(np.array, zip(*seen, strict=True))
    errors = model_errors(system, x, u, system.step_rows(x, u), after)
    sizes = np.abs(errors)
    errors = system.model.beyond_chance(x, u, errors)
    h_errors = system.comparison.h_errors(after, errors)
    system.model.functions.warn_of_changes()
    matches = bool(system.comparison.excess(errors, h_errors).max() <= 1 and not overruled)
    return ModelComparison(
        system.state_names, sizes.mean(axis=0), sizes.max(axis=0), count, matches, h_errors.max(axis=0), overruled
    )
