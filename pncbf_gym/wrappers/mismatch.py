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


@kernel
def largest_gap(scale: Array, predicted: Array, actual: Array) -> float:
    gap = 0.0
    for n in range(len(actual)):
        for i in range(len(scale)):
            gap = max(gap, abs(actual[n, i] - predicted[n, i]) / scale[i])
    return gap


class MismatchWatch:
    """Warns once when the env departs from the model by more than the barrier allows for."""

    def __init__(self, barrier: Barrier) -> None:
        self._system, self._disturbance, self._warned = barrier.system, barrier.disturbance, False

    def departs(self, before: Array, action: Array, predicted: Array, actual: Array) -> bool:
        """Whether any row of `actual` differs from the prediction at all."""
        system = self._system
        gap = largest_gap(system.state_scale, predicted, actual)
        if gap > TOLERANCE and not self._warned:
            reach = system.control_radius @ np.abs(system.sensitivity_rows(before, action, predicted))
            errors = np.abs(actual - predicted)
            excess = (errors - 1.1 * self._disturbance * reach) / system.state_scale
            row, index = np.unravel_index(excess.argmax(), excess.shape)
            if excess[row, index] > TOLERANCE:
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

    The model matches if no error exceeds 1e-4 of half the state box's width. This resets the env.
    """
    if hasattr(env, "num_envs"):
        raise InputError("compare_model takes a single env. Pass one from gym.make.")
    system = require_system(env, system)
    read, rng, errors = StateReader(env, system, read_state), np.random.default_rng(seed), []
    env.reset(seed=seed)
    for _ in range(require_count("steps", steps)):
        before = read()[0]
        action = rng.uniform(system.control_low, system.control_high).astype(np.float32)
        _, _, terminated, truncated, _ = env.step(action)
        errors.append(np.abs(read()[0] - system.step(before, action)))
        if terminated or truncated:
            env.reset()
    most = np.max(errors, axis=0)
    matches = bool((most <= TOLERANCE * system.state_scale).all())
    return ModelComparison(system.state_names, np.mean(errors, axis=0), most, steps, matches)
