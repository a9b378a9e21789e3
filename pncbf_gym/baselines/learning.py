"""What the two learned baselines share: their data, their network and their clock."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pncbf_gym.arrays import Array, require_number
from pncbf_gym.barriers.barrier import central_differences
from pncbf_gym.episodes.agents import erratic
from pncbf_gym.episodes.running import run_episodes
from pncbf_gym.systems.system import System
from pncbf_gym.training.autograd import TorchNetwork
from pncbf_gym.training.first_policy import first_policy, home
from pncbf_gym.training.optimiser import Learner, random_network
from pncbf_gym.training.settings import Settings


def training_states(system: System, rng: np.random.Generator, count: int) -> Array:
    """States within and beyond the limits: sampled ones, and those that an erratic agent reaches.

    The agent's states matter where the box holds a state fixed that the controls then move.
    """
    outcome = run_episodes(system, None, erratic(system, rng), system.sample(rng, 4000), record=True)
    episodes = rng.integers(4000, size=count // 2)
    reached = outcome.states[(rng.random(len(episodes)) * (outcome.steps[episodes] + 1)).astype(int), episodes]
    x = np.concatenate([system.sample(rng, count - len(reached)), reached])
    return rng.permutation(x + x.std(axis=0) * rng.normal(size=x.shape) * rng.uniform(0, 0.4, (count, 1)))


def resting_states(system: System, rng: np.random.Generator) -> Array:
    """Where the first policy ends up when it stays safe, or the system's `home` if it never does."""
    policy = first_policy(system)
    outcome = run_episodes(system, None, lambda x, step: policy(x), system.sample(rng, 4000), record=True)
    ends = outcome.states[-1, ~outcome.violated]
    return (
        ends[np.argsort(system.levels(ends).max(axis=1))][: -(-len(ends) // 2)] if len(ends) else home(system)[0][None]
    )


def new_learner(system: System, rng: np.random.Generator, hidden: Sequence[int] | None, rate: float) -> TorchNetwork:
    """A network with one output, of the size and with the optimiser that `train` uses on this system."""
    settings = Settings.for_system(system, **({} if hidden is None else {"hidden": hidden}))
    network = random_network(rng, (system.n_features, *settings.hidden, 1), settings.activation)
    return TorchNetwork(Learner(network, rate, 1))


def feature_rates(system: System, x: Array) -> Array:
    """The derivatives of the features along f and each column of g, (N, 1 + n_u, n_features)."""
    return central_differences(system.features, x, system.vector_fields(x), system.state_scale)


def output_and_rates(
    learner: TorchNetwork, features: torch.Tensor, rates: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The network's output (N,), and its derivatives (N, 1 + n_u) given `feature_rates`."""
    features = features.detach().requires_grad_()
    output = learner(features)[:, 0]
    (gradient,) = torch.autograd.grad(output.sum(), features, create_graph=True)
    return output, (rates * gradient[:, None]).sum(dim=2)


def least_rate(system: System, rates: torch.Tensor) -> torch.Tensor:
    """The minimum over the control box of rates[:, 0] + rates[:, 1:] · u."""
    centre, radius = (rates.new_tensor(array) for array in (system.control_centre, system.control_radius))
    return rates[:, 0] + rates[:, 1:] @ centre - rates[:, 1:].abs() @ radius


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
