"""Compare a model with the env that it describes: in one call, or when a filtered step departs from it."""

from dataclasses import dataclass
from itertools import islice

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
from pncbf_gym.readers.reader import Reader
from pncbf_gym.simulation.layers import Env
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.wrappers.inspection import reader_for, require_system

# A wrapper that repeats each action is recognised if it does so at most this many times.
_MOST_REPEATS = 64
# A comparison cuts its episodes off after this many steps, so that it meets many resets.
_LONGEST_EPISODE = 50


def refuse_other_steps(system: System, departure: Departure, had_ended: bool) -> None:
    """Raise an error if a departure from the model comes from a wrapper that restarts the env or repeats actions.

    Args:
        had_ended: Whether the episode had ended before the step that departed.
    """
    predicted = departure.predicted
    remedy = "Put the filter on first, and the wrapper that does this outside it"
    if had_ended:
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
        overruled: The number of steps at which the env's own rule found a limit broken, and h did not.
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
        if self.overruled:
            lines.append(f"The env broke a rule of its own {self.overruled} times where h did not.")
        return "\n".join(lines)


def _random_steps(env: Env, system: System, reader: Reader, count: int, seed: int) -> tuple[Array, Array, Array, int]:
    """Take `count` random steps in an env.

    Returns:
        The states, the actions, the next states, and how often the env's own rule found a limit broken where h did not.
    """
    rng = np.random.default_rng(seed)
    steps: list[tuple[Array, Array, Array]] = []
    overruled = 0
    while len(steps) < count:
        observation, _ = env.reset(seed=None if steps else seed)
        reader.saw(observation)
        for wanted in islice(random_controls(system.actions, rng), min(_LONGEST_EPISODE, count - len(steps))):
            before = reader().copy()
            action = system.actions.for_env(wanted, env.action_space.dtype)
            allowed = reader.allowed()
            if allowed is not None:
                action = system.actions.legal(action, system.actions.masks(allowed)[0])
            (*_, terminated, truncated, _), reached = reader.step(env, action)
            steps.append((before[0], np.ravel(action).astype(float), reached.x[0].copy()))
            h, h_where_overruled = limit_values(system, reached)
            if h_where_overruled is not None:
                overruled += 1
            if terminated or truncated or system.h(before).max() <= 0 < h.max():
                break
    x, u, after = map(np.array, zip(*steps, strict=True))
    return x, u, after, overruled


def compare_model(
    env: Env, system: System | None = None, *, read_state: StateSource = None, steps: int = 1000, seed: int = 0
) -> ModelComparison:
    """Step `env` with random actions, and compare each next state with the model's.

    The model matches if no state is off by 1e-4 of half the state box's width, and no limit by 1e-3 of `h_scale`. An
    angle that the env wraps is compared modulo a turn. Actions are held, so that they reach the limits, and episodes
    are short. This resets the env.
    """
    if hasattr(env, "num_envs"):
        raise InputError("compare_model takes a single env. Pass one from gym.make.")
    system = require_system(env, system)
    count = require_count("steps", steps, most=MOST_STEPS)
    system = for_training(system)  # Its state then has whatever else a step reads.
    x, u, after, overruled = _random_steps(env, system, reader_for(env, system, read_state), count, seed)
    errors = model_errors(system, x, u, system.step_rows(x, u), after)
    sizes = np.abs(errors)
    errors = system.model.beyond_chance(x, u, errors)
    h_errors = system.comparison.h_errors(after, errors)
    system.model.functions.warn_of_changes()
    matches = bool(system.comparison.excess(errors, h_errors).max() <= 1 and not overruled)
    return ModelComparison(
        system.state_names, sizes.mean(axis=0), sizes.max(axis=0), count, matches, h_errors.max(axis=0), overruled
    )
