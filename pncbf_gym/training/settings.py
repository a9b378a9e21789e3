"""The settings of a training run."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from pncbf_gym.barriers.file import MAX_LAYERS, MAX_WIDTH
from pncbf_gym.compiled.dense import ACTIVATIONS
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.system import System

_MAY_BE_ZERO = ("iteration_rounds", "polish_rounds", "learners")
# The largest settings, by the end of their names.
_MOST = {
    "_steps": 10**9,
    "labels": 10**8,
    **dict.fromkeys(("rounds", "passes", "horizons", "learners"), 1000),
    "": 10**6,
}


@dataclass(frozen=True)
class Settings:
    """docs/training.md explains each setting. Defaults grow with the system: see `for_system`."""

    hidden: tuple[int, ...] = (64, 64)
    activation: str = "silu"
    backup_hidden: tuple[int, ...] = (32, 32)
    iteration_rounds: int = 2
    polish_rounds: int = 3
    episodes: int = 3072
    labels: int = 16_000
    updates: int = 400
    final_updates: int = 1500
    final_passes: int = 2
    polish_steps: int = 200
    polish_horizons: int = 1
    reset_share: float = 0.0
    hostile_episodes: int = 384
    batch_size: int = 1024
    learning_rate: float = 5e-3
    disturbance: float = 0.0
    env_steps: int = 20_000
    search_steps: int = 500_000
    value_steps: int = 1_000_000
    learners: int = 0
    learner_steps: int = 1_000_000

    def __post_init__(self) -> None:
        require_choice("activation", self.activation, ACTIVATIONS)
        require_number("learning_rate", self.learning_rate, positive=True)
        require_number("disturbance", self.disturbance, below=1)
        require_number("reset_share", self.reset_share, below=1)
        for item in fields(self):
            value = getattr(self, item.name)
            if item.type is int:
                most = next(most for ending, most in _MOST.items() if item.name.endswith(ending))
                least = 0 if item.name in _MAY_BE_ZERO else 1
                object.__setattr__(self, item.name, require_count(item.name, value, least, most))
            elif item.name.endswith("hidden"):
                if not isinstance(value, list | tuple) or not 0 < len(value) <= MAX_LAYERS:
                    raise InputError(f"{item.name} is {value!r}. Pass 1 to {MAX_LAYERS} widths, such as (64, 64).")
                widths = tuple(require_count(f"A width in {item.name}", width) for width in value)
                require_number(f"A width in {item.name}", max(widths), below=MAX_WIDTH + 1)
                object.__setattr__(self, item.name, widths)

    @classmethod
    def for_system(cls, system: System, **overrides: Any) -> "Settings":
        """Return the defaults for the system's size, overridden by those that it declares and then by `overrides`."""
        chosen = system.model.training_defaults(system.horizon) | system.training | overrides
        for key in chosen:
            require_choice("training setting", key, [item.name for item in fields(cls)])
        return cls(**chosen)

    def _divided(self, divisor: int, *names: str) -> dict[str, Any]:
        return {name: math.ceil(getattr(self, name) / divisor) for name in names}

    def for_exploring(self) -> "Settings":
        """Return cheaper settings, for a barrier that only has to take an env to the states that matter."""
        fewer = self._divided(4, "final_updates", "value_steps")
        return replace(self, final_passes=1, polish_rounds=min(self.polish_rounds, 2), **fewer)

    @classmethod
    def for_refining(cls, system: System, **overrides: Any) -> "Settings":
        """Return the settings of a short run that goes on from a barrier."""
        fewer = cls.for_system(system)._divided(2, "search_steps", "value_steps", "final_updates")
        return cls.for_system(system, **fewer | {"polish_rounds": 1, "final_passes": 2, "learners": 0} | overrides)
