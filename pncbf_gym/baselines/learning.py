"""What the two learned baselines share: their network, its first shape, and their clock."""

import itertools
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.baselines.descent import STEPS_EVERY
from pncbf_gym.inputs import require_number
from pncbf_gym.models.system import System
from pncbf_gym.training.learner import Learner, random_network
from pncbf_gym.training.settings import Settings

_WARM_UP = 0.05  # This share of the training fits the network to its first shape.
_RATE = 2e-3
_DECAY = 3e-4


class BaselineLearner(Learner):
    """A network with one output, of the size that `train` uses on this system."""

    def __init__(self, system: System, rng: np.random.Generator, hidden: Sequence[int] | None) -> None:
        settings = Settings.for_system(system, **({} if hidden is None else {"hidden": hidden}))
        super().__init__(random_network(rng, (system.n_features, *settings.hidden, 1), settings.activation), _RATE, 1)

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        return super().__call__(inputs)[:, 0]

    def update(self, loss: torch.Tensor, elapsed: float) -> None:
        """Descend, with weight decay. Without that, long runs end far worse than short ones."""
        self.descend(self.by_layer(loss), elapsed)
        for layer in self.layers:
            layer[:-1] *= 1 - _DECAY * (1 - elapsed)

    def schedule(
        self, clock: Iterator[float], features: torch.Tensor, first_shape: Array, rng: np.random.Generator
    ) -> Iterator[tuple[float, bool]]:
        """Fit the first shape. Then yield, for each update, the share of time spent and whether new steps are due."""
        updates = itertools.count()
        for elapsed in clock:
            if elapsed < _WARM_UP:
                batch = rng.integers(len(features), size=512)
                self.descend(self.by_layer(((self(features[batch]) - tensor(first_shape[batch])) ** 2).mean()), elapsed)
            else:
                yield elapsed, next(updates) % STEPS_EVERY == 0


def tensor(array: Array) -> torch.Tensor:
    return torch.as_tensor(array, dtype=torch.float32)


def budget(seconds: float, updates: int | None) -> Iterator[float]:
    """Yield the share of the processor time that is spent, until all is. `updates`, if given, replaces the clock."""
    if updates is not None:
        yield from np.arange(updates) / updates
        return
    began = time.process_time()
    seconds = require_number("seconds", seconds, positive=True)
    while (elapsed := (time.process_time() - began) / seconds) < 1:
        yield elapsed
