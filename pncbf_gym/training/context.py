"""What every part of a training round shares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from threadpoolctl import threadpool_limits

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.systems.system import System
from pncbf_gym.training.settings import Settings


@dataclass
class Context:
    """`rng` is the only source of randomness. `tick` reports a finished share of the current phase."""

    system: System
    envs: VectorEnv
    settings: Settings
    device: torch.device
    rng: np.random.Generator
    tick: Callable[[float], object] = float

    def batch(self, count: int) -> torch.Tensor:
        """Random indices for one update."""
        return torch.as_tensor(self.rng.integers(count, size=self.settings.batch_size), device=self.device)

    def _fresh(self, count: int) -> Array:
        resets = int(self.settings.reset_share * count)
        x = self.system.sample(self.rng, count - resets)
        return self.rng.permutation(np.concatenate([x, self.system.sample_start(self.rng, resets)])) if resets else x

    def starts(self, count: int, visited: Array) -> Array:
        """Shuffled states: from the system's sampler, and mostly from `visited` if it has any."""
        reused = int(0.6 * count)
        if not (len(visited) and reused):
            return self._fresh(count)
        # The newest states are drawn most, since they show what the last barrier got wrong.
        again = visited[(len(visited) * np.sqrt(self.rng.random(reused))).astype(np.int64)].astype(np.float64)
        # Filtered agents slide along the edge of the safe set. Scatter shows the network both of its sides.
        again += again.std(axis=0) * self.rng.normal(size=again.shape) * self.rng.uniform(0, 0.35, (reused, 1)) ** 2
        return self.rng.permutation(np.concatenate([self._fresh(count - reused), again]))


def checked_device(device: str | torch.device) -> torch.device:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Pass device="cpu".') from None
    return torch.device(device)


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
