"""Compare a model with the env that it describes: in one call, or when a filtered step departs from it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.filtering.monitor import Departure
from pncbf_gym.filtering.uncertainty import SAME, TOLERANCE
from pncbf_gym.inputs import require_count
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.system import System
from pncbf_gym.wrappers.inspection import require_system
from pncbf_gym.wrappers.reader import StateReader, StateSource

_MOST_REPEATS = 64


def _refuse_other_steps(system: System, departure: Departure, after_end: bool) -> None:
    """Name the cause if the model is right, and a wrapper inside the filter has changed what a step is."""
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


def report_departure(system: System, departure: Departure, after_end: bool) -> None:
    """Warn of a step that the declared errors do not explain. `after_end`: the episode had ended before it."""
    _refuse_other_steps(system, departure, after_end)
    index = departure.state
    warnings.warn(
        f"The env departs from {system.name}'s model: {system.state_names[index]} became "
        f"{departure.actual[index]:.6g} where the model gave {departure.predicted[index]:.6g}. The filter leaves more "
        'room while that lasts, as info["room"] shows, but it may fail. Declare the error as disturbance=, '
        "sensor_noise= or action_delay=, or learn it with train(env, system=...). This warning is given once.",
        PncbfWarning,
        stacklevel=4,
    )


@dataclass(frozen=True)
class ModelComparison:
    """The absolute one-step errors of each state, in its own units. Print it for a table."""

    state_names: tuple[str, ...]
    mean_error: Array
    max_error: Array
    steps: int
    matches: bool

    def __str__(self) -> str:
        verdict = "matches" if self.matches else "does NOT match"
        rows = zip(self.state_names, self.mean_error, self.max_error, strict=True)
        lines = [f"The model {verdict} the env over {self.steps} random steps.", f"{'state':14}mean error  max error"]
        return "\n".join(lines + [f"{name:14}{mean:10.2e} {most:10.2e}" for name, mean, most in rows])


def compare_model(
    env: Any, system: System | None = None, *, read_state: StateSource = None, steps: int = 1000, seed: int = 0
) -> ModelComparison:
    """Step `env` with random actions, and compare each next state with the model's.

    The model matches if no error exceeds 1e-4 of half the state box's width. An angle that the env wraps
    is compared modulo a turn. This resets the env.
    """
    if hasattr(env, "num_envs"):
        raise InputError("compare_model takes a single env. Pass one from gym.make.")
    system = require_system(env, system)
    read, rng, errors = StateReader(env, system, read_state), np.random.default_rng(seed), []
    env.reset(seed=seed)
    for _ in range(require_count("steps", steps)):
        before = read()
        action = system.actions.for_env(
            rng.uniform(system.control_low, system.control_high).astype(np.float32), env.action_space.dtype
        )
        *_, terminated, truncated, info = env.step(action)
        read.note(info)
        u = np.array(action, float).reshape(1, -1)
        errors.append(np.abs(model_errors(system, before, u, system.step_rows(before, u), read())[0]))
        if terminated or truncated:
            env.reset()
    most = np.max(errors, axis=0)
    matches = bool((most <= TOLERANCE * system.error_scale).all())
    return ModelComparison(system.state_names, np.mean(errors, axis=0), most, steps, matches)
