"""Find a backup policy without the simulator's gradient, by proximal policy optimisation (Schulman et al., 2017).

The cost is a violation, and a little for each step near a limit, in motion, or far from where the env starts. So the
policy comes to rest soon, and in one place, which keeps the shield's rollouts short.
"""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, exp, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.models.system import System
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.recoveries import Recoveries, Stretch
from pncbf_gym.training.learner import random_network

# An iteration takes so many steps of each env, and then goes over them so often, in so many parts.
_STEPS, _EPOCHS, _MINIBATCHES = 32, 3, 4
_FEWEST_ITERATIONS, _MOST_ENVS = 250, 256
DISCOUNT = 1.2  # Per horizon.
_CRITIC_ALONE = 0.02  # The share of the iterations in which only the new critic learns.
# The two learning rates, the clip on the ratio of probabilities, and the λ of the advantages.
_RATE, _CRITIC_RATE, _CLIP, _TRACE = 1.5e-3, 3e-3, 0.2, 0.9
# The weights of nearness to a limit, of motion, and of the distance from the start, against 1 for a violation.
_NEAR, _MOVING, _AWAY = 0.3, 0.1, 0.15
# The exploring noise, in half-ranges: where it starts, and the least that is allowed at the end.
_NOISE, _LEAST_NOISE = 0.4, 0.08


def _surrogate_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """The facts are the action that was tried, the mean and 1 / variance that it was drawn with, and its advantage."""
    count, advantage = len(outputs), facts[-1]
    terms = list(zip(outputs, facts, facts[count:], facts[2 * count :], strict=False))
    ratio = exp(clip(sum(((a - old) ** 2 - (a - y) ** 2) * precision / 2 for y, a, old, precision in terms), -9.0, 2.0))
    weight = where(advantage * (ratio - 1) < _CLIP * abs(advantage), advantage * ratio, 0.0)
    # Far beyond a control's limit, no noise would reach back inside.
    return [weight * (y - a) * precision + 0.1 * (y - clip(y, -1.2, 1.2)) for y, a, _, precision in terms]


def _critic_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    return [outputs[0] - facts[0]]


def costs_of(system: System, stretch: Stretch, features: Array, home: Array) -> Array:
    after = system.features(stretch.after)
    moving = np.abs(after - features).mean(axis=2) * system.horizon / 8
    away = np.abs(after - home).mean(axis=2)
    near = np.minimum(np.exp(1.5 * stretch.levels).sum(axis=2), 1)
    return np.nan_to_num(_NEAR * near + _MOVING * moving / (1 + moving) + _AWAY * away / (1 + away))


def _advantages(stretch: Stretch, costs: Array, now: Array, after: Array, gamma: float) -> Array:
    """How much less each step cost than the critic expected, from its estimates `now` and `after`."""
    surprises = now - np.where(stretch.levels.max(axis=2) >= 0, 1.0, (1 - gamma) * costs + gamma * after)
    for step in range(len(costs) - 2, -1, -1):
        surprises[step] += gamma * _TRACE * ~stretch.ended[step] * surprises[step + 1]
    return surprises


def search(context: Context, network: Network, given: Array) -> BackupPolicy:
    """Improve `network` for `search_steps`. `given` are states to recover from, besides those that it finds."""
    system, rng, budget = context.system, context.rng, context.settings.search_steps
    count = int(np.clip(budget // (_STEPS * _FEWEST_ITERATIONS), 8, _MOST_ENVS))
    iterations, gamma = max(1, budget // (_STEPS * count)), math.exp(-DISCOUNT / system.horizon)
    updates = iterations * _EPOCHS * _MINIBATCHES
    actor = context.learner(network, updates, _RATE)
    critic = context.learner(random_network(rng, (system.n_features, 64, 64, 1), "silu", 0.5), updates, _CRITIC_RATE)
    recoveries = Recoveries(system, count, False, context.settings.disturbance, rng)
    recoveries.given = given
    home, noise = np.median(system.features(system.sample_start(rng, 64)), axis=0), np.full(network.sizes[-1], _NOISE)

    def run(network: Network, x: Array) -> Array:
        return np.nan_to_num(network.run(system, x.reshape(-1, system.n_x)).reshape(*x.shape[:-1], -1))

    for iteration in range(iterations):
        acting, judging, drawn = actor.network(), critic.network(), list[Array]()

        def policy(x: Array, acting: Network = acting, noise: Array = noise, drawn: list[Array] = drawn) -> Array:
            drawn.append(run(acting, x) + noise * rng.normal(size=(len(x), len(noise))))
            return system.actions.from_outputs(drawn[-1])

        stretch = recoveries.run(policy, _STEPS)
        features, now, own = system.features(stretch.x), run(judging, stretch.x)[..., 0], stretch.age >= 0
        costs, after = costs_of(system, stretch, features, home), run(judging, stretch.after)[..., 0].clip(0, 1)
        advantages = _advantages(stretch, costs, now, after, gamma)[own]
        context.tick(1 / iterations)
        if len(advantages) < _MINIBATCHES:
            continue
        scaled = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).clip(-6, 6)
        tried, means = np.array(drawn)[own], run(acting, stretch.x[own])
        facts = np.column_stack([tried, means, np.broadcast_to(noise**-2, means.shape), scaled])
        lessons = [
            (actor, _surrogate_loss, actor.examples(features[own], facts)),
            (critic, _critic_loss, critic.examples(features[own], (now[own] - advantages)[:, None])),
        ]
        for _ in range(_EPOCHS):
            for batch in np.array_split(rng.permutation(len(scaled)), _MINIBATCHES):
                for learner, loss, examples in lessons[iteration < _CRITIC_ALONE * iterations - 1 :]:
                    learner.descend(learner.gradients(loss, examples, batch))
        least = _NOISE * (_LEAST_NOISE / _NOISE) ** math.sqrt(iteration / iterations)
        noise = np.clip(noise * np.exp(0.5 * scaled @ (((tried - means) / noise) ** 2 - 1) / len(scaled)), least, 1.0)
    return BackupPolicy(system, actor.network())
