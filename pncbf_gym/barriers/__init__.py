"""The barrier interface, the neural barrier and its files."""

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier
from pncbf_gym.barriers.neural import NeuralBarrier

__all__ = ["Barrier", "NeuralBarrier", "load_barrier"]
