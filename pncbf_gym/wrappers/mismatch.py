"""Compare a model with the env that it describes: in one call, and at every filtered step."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, require_count
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.systems.system import System
from pncbf_gym.wrappers.inspection import StateReader, StateSource, require_system

# In shares of each state's scale. Below the first, a state counts as the predicted one: float32 envs differ
# by about 1e-7. Above the second, the model is wrong.
SAME, TOLERANCE = 1e-6, 1e-4
_TURNS, _MOST_REPEATS = (2 * np.pi, 360.0), 64


@kernel
def largest_gap(scale: Array, predicted: Array, actual: Array) -> float:
    gap = 0.0
    for n in range(len(actual)):
        for i in range(len(scale)):
            gap = max(gap, abs(actual[n, i] - predicted[n, i]) / scale[i])
    return gap


def model_errors(system: System, before: Array, action: Array, predicted: Array, actual: Array) -> Array:
    """actual - predicted, less any whole turns by which the env has wrapped an angle that the dynamics repeat in."""
    errors = actual - predicted
    for turn in _TURNS:
        turns = np.rint(errors / turn) * (np.abs(errors - turn * np.rint(errors / turn)) < turn / 8)
        if len(rows := np.flatnonzero(turns.any(axis=1))):
            shift = turn * turns[rows]
            change = system.step_rows(before[rows] + shift, action[rows]) - shift - predicted[rows]
            errors[rows] -= shift * (np.abs(change) <= SAME * system.state_scale).all(axis=1, keepdims=True)
    return errors


class MismatchWatch:
    """Warns once when the env departs from the model by more than the barrier allows for."""

    def __init__(self, barrier: Barrier) -> None:
        self._system, self._disturbance, self._warned = barrier.system, barrier.disturbance, False

    def departs(self, before: Array, action: Array, predicted: Array, actual: Array, after_end: bool = False) -> bool:
        """Whether any row of `actual` differs from the prediction at all. `after_end`: the episode had ended."""
        system = self._system
        gap = largest_gap(system.state_scale, predicted, actual)
        if gap > TOLERANCE and not self._warned:
            reach = system.control_radius @ np.abs(system.sensitivity_rows(before, action, predicted))
            errors = np.abs(model_errors(system, before, action, predicted, actual))
            excess = (errors - 1.1 * self._disturbance * reach) / system.state_scale
            row, index = np.unravel_index(excess.argmax(), excess.shape)
            if excess[row, index] > TOLERANCE:
                self._refuse_other_steps(action[row], predicted[row], actual[row], after_end)
                self._warned = True
                warnings.warn(
                    f"The env departs from {system.name}'s model: {system.state_names[index]} became "
                    f"{actual[row, index]:.6g} where the model gave {predicted[row, index]:.6g}, so the filter may "
                    "fail. Measure it with pncbf_gym.compare_model; then mend f, g or step, or train with "
                    "disturbance=. This warning is given once.",
                    PncbfWarning,
                    stacklevel=3,
                )
        return gap > SAME

    def _refuse_other_steps(self, action: Array, predicted: Array, actual: Array, after_end: bool) -> None:
        """Name the cause if the model is right, and a wrapper inside the filter has changed what a step is."""
        system, remedy = self._system, "Put the filter on first, and the wrapper that does this outside it"
        if after_end:
            raise InputError(f"The env restarted by itself, from a state that the filter has not checked. {remedy}.")
        for steps in range(2, _MOST_REPEATS + 1):
            predicted = system.step_rows(predicted[None], action[None])[0]
            if (np.abs(actual - predicted) <= SAME * system.state_scale).all():
                raise InputError(
                    f"The env took {steps} steps on an action that the filter had checked for one. {remedy}, or give "
                    f"the system a dt of {steps * system.dt:g}."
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
        action = rng.uniform(system.control_low, system.control_high).astype(np.float32)
        *_, terminated, truncated, _ = env.step(action)
        u = action[None].astype(float)
        errors.append(np.abs(model_errors(system, before, u, system.step_rows(before, u), read())[0]))
        if terminated or truncated:
            env.reset()
    most = np.max(errors, axis=0)
    matches = bool((most <= TOLERANCE * system.state_scale).all())
    return ModelComparison(system.state_names, np.mean(errors, axis=0), most, steps, matches)
