"""What the two learned baselines share: their network, its first shape, and their clock."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pncbf_gym.arrays import Array, require_number
from pncbf_gym.systems.system import System
from pncbf_gym.training.autograd import TorchNetwork
from pncbf_gym.training.optimiser import Learner, random_network
from pncbf_gym.training.settings import Settings

WARM_UP = 0.05  # The share of the training that fits the first shape.
_DECAY = 3e-4


def new_learner(system: System, rng: np.random.Generator, hidden: Sequence[int] | None, rate: float) -> TorchNetwork:
    """A network with one output, of the size and with the optimiser that `train` uses on this system."""
    settings = Settings.for_system(system, **({} if hidden is None else {"hidden": hidden}))
    network = random_network(rng, (system.n_features, *settings.hidden, 1), settings.activation)
    return TorchNetwork(Learner(network, rate, 1))


def warm_up(
    learner: TorchNetwork, features: torch.Tensor, targets: Array, rng: np.random.Generator, elapsed: float
) -> None:
    """One update toward the network's first shape."""
    batch = rng.integers(len(features), size=512)
    learner.descend(((learner(features[batch])[:, 0] - learner.tensor(targets[batch])) ** 2).mean(), elapsed)


def update(learner: TorchNetwork, loss: torch.Tensor, elapsed: float) -> None:
    """Descend, with weight decay. Without that, long runs end far worse than short ones."""
    learner.descend(loss, elapsed)
    learner.shrink(1 - _DECAY * (1 - elapsed))


@contextmanager
def single_threaded_algebra() -> Iterator[None]:
    """Small networks gain little from threads, and one thread gives the same result on any number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)


def budget(seconds: float, updates: int | None) -> Iterator[float]:
    """The share of the processor time that is spent, until all is. `updates`, if given, replaces the clock."""
    if updates is not None:
        yield from np.arange(updates) / updates
        return
    began, seconds = time.process_time(), require_number("seconds", seconds, positive=True)
    while (elapsed := (time.process_time() - began) / seconds) < 1:
        yield elapsed
