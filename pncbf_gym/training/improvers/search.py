"""Find a backup policy without the simulator's gradient, by proximal policy optimisation (Schulman et al., 2017).

The cost is a violation, and a little for each step near a limit, in motion, or far from where the env starts. So the
policy comes to rest soon, and in one place, which keeps the shield's rollouts short. The critic estimates the two
parts apart, so that its chance of a violation can choose the episodes.
"""

import math
from functools import partial

import numpy as np
from scipy.special import expit

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, exp, sigmoid, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.threads import together
from pncbf_gym.models.system import System
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.recoveries import Recoveries, Risk, Stretch
from pncbf_gym.training.learner import Examples, Learner, Loss, random_network

_STEPS = 32  # An iteration takes this many steps of each env.
_EPOCHS = 3
_MINIBATCHES = 4
_FEWEST_ITERATIONS = 250
_MOST_ENVS = 256
DISCOUNT = 1.2  # This is the rate of discounting, per horizon.
_CRITIC_ALONE = 0.02  # In this first share of the iterations, only the new critic learns.
_ACTOR_RATE = 1.5e-3
_CRITIC_RATE = 3e-3
_CLIP = 0.2  # This is PPO's clip on the ratio of probabilities.
_GAE_LAMBDA = 0.95
SMALL_COST = 0.25  # This is the weight of the small cost, where a violation has 1.
# The small cost has these shares for nearness to a limit, for motion, and for the distance from where the env starts.
_NEAR = 0.55
_MOVING = 0.18
_AWAY = 0.27
# The small cost's weight falls by a factor of e with each this much risk. A robot must catch itself before it stops.
_SAFETY_FIRST = 0.05
_BRISK = 40.0  # Motion has half of its cost when the features change by this much in a horizon, on average.
_FIRST_NOISE = 0.4  # The exploring noise starts at this many half-ranges.
_LEAST_NOISE = 0.08  # Its lower bound falls to this by the end.


def _surrogate_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """Return the slopes of PPO's clipped loss.

    The facts are the action that was tried, the mean and the 1 / variance with which it was drawn, and its advantage.
    """
    count = len(outputs)
    advantage = facts[-1]
    terms = list(zip(outputs, facts, facts[count:], facts[2 * count :], strict=False))
    ratio = exp(clip(sum(((a - old) ** 2 - (a - y) ** 2) * precision / 2 for y, a, old, precision in terms), -9.0, 2.0))
    weight = where(advantage * (ratio - 1) < _CLIP * abs(advantage), advantage * ratio, 0.0)
    # Far beyond a control's limit, no noise would reach back inside.
    return [weight * (y - a) * precision + 0.1 * (y - clip(y, -1.2, 1.2)) for y, a, _, precision in terms]


def _critic_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """Return the slopes of the critic's loss. Its outputs are the log-odds of a violation, and the small cost."""
    return [sigmoid(outputs[0]) - facts[0], outputs[1] - facts[1]]


def _outputs(system: System, network: Network, x: Array) -> Array:
    return np.nan_to_num(network.run(system, x.reshape(-1, system.n_x)).reshape(*x.shape[:-1], -1))


def _estimates(system: System, critic: Network, x: Array) -> Array:
    """Return the critic's chance of a violation and its expected small cost, (..., 2)."""
    outputs = _outputs(system, critic, x)
    return np.stack([expit(outputs[..., 0]), outputs[..., 1].clip(0, 1)], axis=-1)


def costs_of(system: System, stretch: Stretch, features: Array, usual: Array) -> Array:
    """Return the small cost of each step, given the `features` before it and the `usual` ones at the env's starts."""
    after = system.features(stretch.after)
    moving = np.abs(after - features).mean(axis=2) * system.horizon / _BRISK
    away = np.abs(after - usual).mean(axis=2)
    near = np.minimum(np.exp(1.5 * stretch.levels).sum(axis=2), 1)
    return np.nan_to_num(_NEAR * near + _MOVING * moving / (1 + moving) + _AWAY * away / (1 + away))


def _advantages(stretch: Stretch, costs: Array, now: Array, after: Array, gamma: float) -> Array:
    """Return how much less each step cost than expected, (steps, envs, 2), by the critic's `now` and `after` it."""
    going_on = gamma * after + (1 - gamma) * np.stack([np.zeros(costs.shape), costs], axis=2)
    surprises = now - np.where(stretch.levels.max(axis=2, keepdims=True) >= 0, 1.0, going_on)
    for step in range(len(costs) - 2, -1, -1):
        surprises[step] += gamma * _GAE_LAMBDA * ~stretch.ended[step, :, None] * surprises[step + 1]
    return surprises


def _learn(learner: Learner, loss: Loss, examples: Examples, batches: list[Array]) -> None:
    for batch in batches:
        learner.descend(learner.gradients(loss, examples, batch, shared=False))


def _explore(
    context: Context, recoveries: Recoveries, mean_of: Policy, noise: Array, risk: Risk
) -> tuple[Stretch, Array]:
    """Run the actor with Gaussian noise. Return the steps, and the outputs that were drawn for them."""
    drawn = []

    def policy(x: Array) -> Array:
        drawn.append(mean_of(x) + noise * context.rng.normal(size=(len(x), len(noise))))
        return context.system.actions.from_outputs(drawn[-1])

    stretch = recoveries.run(policy, risk, _STEPS)
    return stretch, np.array(drawn)


def search(context: Context, network: Network, given: Array) -> BackupPolicy:
    """Improve `network` for `search_steps`. `given` are states to recover from, besides those that it finds."""
    system = context.system
    settings = context.settings
    rng = context.rng
    n_envs = int(np.clip(settings.search_steps // (_STEPS * _FEWEST_ITERATIONS), 8, _MOST_ENVS))
    iterations = max(1, settings.search_steps // (_STEPS * n_envs))
    updates = iterations * _EPOCHS * _MINIBATCHES
    gamma = math.exp(-DISCOUNT / system.horizon)
    actor = context.learner(network, updates, _ACTOR_RATE)
    critic_sizes = (system.n_features, *settings.hidden[:2], 2)
    critic = context.learner(random_network(rng, critic_sizes, "silu"), updates, _CRITIC_RATE)
    recoveries = Recoveries(system, n_envs, False, settings.disturbance, given, rng)
    usual = np.median(system.features(system.sample_start(rng, 64)), axis=0)
    noise = np.full(network.sizes[-1], _FIRST_NOISE)

    for iteration in range(iterations):
        mean_of = partial(_outputs, system, actor.network())
        estimate = partial(_estimates, system, critic.network())
        stretch, drawn = _explore(context, recoveries, mean_of, noise, estimate)
        context.tick(1 / iterations)
        own = stretch.age >= 0  # The actor learns nothing from the steps of a shove.
        if own.sum() < _MINIBATCHES:
            continue

        features = system.features(stretch.x)
        now = estimate(stretch.x)
        parts = _advantages(stretch, costs_of(system, stretch, features, usual), now, stretch.estimates, gamma)[own]
        advantages = parts[:, 0] + SMALL_COST * np.exp(-now[own][:, 0] / _SAFETY_FIRST) * parts[:, 1]
        scaled = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).clip(-6, 6)
        tried = drawn[own]
        means = mean_of(stretch.x[own])
        facts = np.column_stack([tried, means, np.broadcast_to(noise**-2, means.shape), scaled])
        returns = (now[own] - parts).clip(0, 1)

        batches = [part for _ in range(_EPOCHS) for part in np.array_split(rng.permutation(len(scaled)), _MINIBATCHES)]
        tasks = [partial(_learn, critic, _critic_loss, critic.examples(features[own], returns), batches)]
        if iteration >= _CRITIC_ALONE * iterations - 1:
            tasks.append(partial(_learn, actor, _surrogate_loss, actor.examples(features[own], facts), batches))
        together(*tasks)

        # The logarithm of the noise follows its own policy gradient.
        least = _FIRST_NOISE * (_LEAST_NOISE / _FIRST_NOISE) ** math.sqrt(iteration / iterations)
        noise = np.clip(noise * np.exp(0.5 * scaled @ (((tried - means) / noise) ** 2 - 1) / len(scaled)), least, 1.0)
    return BackupPolicy(system, actor.network())
