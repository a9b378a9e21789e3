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
from pncbf_gym.training.improvers.recoveries import Recoveries, Stretch
from pncbf_gym.training.learner import Examples, Learner, Loss, random_network

# An iteration takes so many steps of each env, and then goes over them so often, in so many parts.
_STEPS, _EPOCHS, _MINIBATCHES = 32, 3, 4
_FEWEST_ITERATIONS, _MOST_ENVS = 250, 256
DISCOUNT = 1.2  # Per horizon.
_CRITIC_ALONE = 0.02  # The share of the iterations in which only the new critic learns.
# The two learning rates, the clip on the ratio of probabilities, and the λ of the advantages.
_RATE, _CRITIC_RATE, _CLIP, _TRACE = 1.5e-3, 3e-3, 0.2, 0.95
# The shares of nearness to a limit, of motion, and of the distance from the start in the small cost, and its weight
# against 1 for a violation.
_NEAR, _MOVING, _AWAY, SMALL_COST = 0.55, 0.18, 0.27, 0.25
_SAFETY_FIRST = 0.05  # That weight falls by e with each so much risk. A robot must first catch itself, and then stop.
_BRISK = 40.0  # The mean change of the features in a horizon at which motion has half of its cost.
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
    """The outputs are the log-odds of a violation, and the small cost."""
    return [sigmoid(outputs[0]) - facts[0], outputs[1] - facts[1]]


def _outputs(system: System, network: Network, x: Array) -> Array:
    return np.nan_to_num(network.run(system, x.reshape(-1, system.n_x)).reshape(*x.shape[:-1], -1))


def _estimates(system: System, critic: Network, x: Array) -> Array:
    """The chance of a violation, and the small cost, (..., 2)."""
    outputs = _outputs(system, critic, x)
    return np.stack([expit(outputs[..., 0]), outputs[..., 1].clip(0, 1)], axis=-1)


def costs_of(system: System, stretch: Stretch, features: Array, usual: Array) -> Array:
    after = system.features(stretch.after)
    moving = np.abs(after - features).mean(axis=2) * system.horizon / _BRISK
    away = np.abs(after - usual).mean(axis=2)
    near = np.minimum(np.exp(1.5 * stretch.levels).sum(axis=2), 1)
    return np.nan_to_num(_NEAR * near + _MOVING * moving / (1 + moving) + _AWAY * away / (1 + away))


def _advantages(stretch: Stretch, costs: Array, now: Array, after: Array, gamma: float) -> Array:
    """How much less each step cost than the critic expected, in both parts, from its estimates `now` and `after`."""
    going_on = gamma * after + (1 - gamma) * np.stack([np.zeros(costs.shape), costs], axis=2)
    surprises = now - np.where(stretch.levels.max(axis=2, keepdims=True) >= 0, 1.0, going_on)
    for step in range(len(costs) - 2, -1, -1):
        surprises[step] += gamma * _TRACE * ~stretch.ended[step, :, None] * surprises[step + 1]
    return surprises


def search(context: Context, network: Network, given: Array) -> BackupPolicy:
    """Improve `network` for `search_steps`. `given` are states to recover from, besides those that it finds."""
    system, rng, budget = context.system, context.rng, context.settings.search_steps
    count = int(np.clip(budget // (_STEPS * _FEWEST_ITERATIONS), 8, _MOST_ENVS))
    iterations, gamma = max(1, budget // (_STEPS * count)), math.exp(-DISCOUNT / system.horizon)
    updates, sizes = iterations * _EPOCHS * _MINIBATCHES, (system.n_features, *context.settings.hidden[:2], 2)
    actor = context.learner(network, updates, _RATE)
    critic = context.learner(random_network(rng, sizes, "silu"), updates, _CRITIC_RATE)
    recoveries = Recoveries(system, count, False, context.settings.disturbance, given, rng)
    usual, noise = np.median(system.features(system.sample_start(rng, 64)), axis=0), np.full(network.sizes[-1], _NOISE)

    def learn(learner: Learner, loss: Loss, examples: Examples, batches: list[Array]) -> None:
        for batch in batches:
            learner.descend(learner.gradients(loss, examples, batch, shared=False))

    for iteration in range(iterations):
        act, judge = partial(_outputs, system, actor.network()), partial(_estimates, system, critic.network())
        drawn = list[Array]()

        def policy(x: Array, act: Policy = act, noise: Array = noise, drawn: list[Array] = drawn) -> Array:
            drawn.append(act(x) + noise * rng.normal(size=(len(x), len(noise))))
            return system.actions.from_outputs(drawn[-1])

        stretch = recoveries.run(policy, judge, _STEPS)
        features, now, own = system.features(stretch.x), judge(stretch.x), stretch.age >= 0
        parts = _advantages(stretch, costs_of(system, stretch, features, usual), now, stretch.estimates, gamma)[own]
        context.tick(1 / iterations)
        advantages = parts[:, 0] + SMALL_COST * np.exp(-now[own][:, 0] / _SAFETY_FIRST) * parts[:, 1]
        if len(advantages) < _MINIBATCHES:
            continue
        scaled = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).clip(-6, 6)
        tried, means = np.array(drawn)[own], act(stretch.x[own])
        facts = np.column_stack([tried, means, np.broadcast_to(noise**-2, means.shape), scaled])
        batches = [part for _ in range(_EPOCHS) for part in np.array_split(rng.permutation(len(scaled)), _MINIBATCHES)]
        lessons = [
            (actor, _surrogate_loss, actor.examples(features[own], facts)),
            (critic, _critic_loss, critic.examples(features[own], (now[own] - parts).clip(0, 1))),
        ]
        together(*(partial(learn, *each, batches) for each in lessons[iteration < _CRITIC_ALONE * iterations - 1 :]))
        least = _NOISE * (_LEAST_NOISE / _NOISE) ** math.sqrt(iteration / iterations)
        noise = np.clip(noise * np.exp(0.5 * scaled @ (((tried - means) / noise) ** 2 - 1) / len(scaled)), least, 1.0)
    return BackupPolicy(system, actor.network())
