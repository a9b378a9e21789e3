"""Fit the residual of a model to an env's episodes, and describe the error that is left."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.residual import Corrected, Residual
from pncbf_gym.compiled.elementary import clip, exp, minimum, sigmoid, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.filtering.model_error.error_bounds import split_errors, windows
from pncbf_gym.models.comparison import TOLERANCE
from pncbf_gym.models.system import System
from pncbf_gym.training.experience import experience_of
from pncbf_gym.training.learner import Learner, random_network
from pncbf_gym.training.steps import FOLDS, Steps

# The network gets an update for so many steps. With many more it would learn their random errors by heart.
_STEPS_PER_UPDATE, _BATCH = 10, 512
_SMALLEST = -7.0  # The logarithm of the least size of an error, in the spread of all that the linear map leaves.
_SIZE_WEIGHT, _FLAG_WEIGHT = 0.05, 4.0  # In the loss, against 1 for a mean.
# The linear map is fitted to sums over so many steps, in which the noise of all readings but two cancels.
_WINDOW = 4
# Errors are random if their sums over m steps spread as far as those of independent ones do, within this factor. A
# drift's spread √m times further, and those of a reading's noise √m times less.
_AS_IF_INDEPENDENT = 1.8
# The errors that are kept for replay, and the largest, in their sizes. A larger one is of a size that was misjudged.
_REPLAYED, _LARGEST = 4096, 6.0
# The observation is not enough if the step before explains this share of an error, which is that share of the motion.
_EXPLAINED, _OF_MOTION = 0.75, 0.25


def _sparse_fit(inputs: Array, wanted: Array) -> Array:
    """Least squares on those inputs that help on unseen steps. The others would extrapolate noise."""
    rows = np.column_stack([inputs, wanted])
    unseen = np.array([part.T @ part for part in np.array_split(rows, FOLDS)])
    ridge = 1e-6 * len(rows) * np.eye(rows.shape[1])

    def fit(grams: Array, used: list[int]) -> Array:
        weights = np.zeros(grams.shape[:2])
        weights[:, used] = np.linalg.solve((grams + ridge)[:, used][:, :, used], grams[:, used, -1:])[..., 0]
        weights[:, -1] = -1
        return weights

    def losses(used: list[int]) -> Array:
        weights = fit(unseen.sum(axis=0) - unseen, used)
        return np.einsum("ki,kij,kj->k", weights, unseen, weights)

    used, best = list[int](), unseen[:, -1, -1]
    while tried := {k: losses([*used, k]) for k in range(inputs.shape[1]) if k not in used}:
        k = min(tried, key=lambda k: tried[k].sum())
        if not (tried[k].sum() < 0.97 * best.sum() and (tried[k] < best).sum() >= FOLDS - 1):
            break
        used, best = [*used, k], tried[k]
    return fit(unseen.sum(axis=0)[None], used)[0, :-1]


def _surprise(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """The outputs are each mean, then the logarithm of each error's size. So a rough patch spoils no smooth one.

    The facts are each target, then whether it is a flag. A flag's output is the logarithm of its odds.
    """
    count, means, sizes = len(outputs) // 2, [], []
    for y, log, goal, flag in zip(outputs, outputs[count:], facts, facts[count:], strict=False):
        z = (y - goal) / exp(clip(log, _SMALLEST, 5.0))
        means.append(where(flag > 0, _FLAG_WEIGHT * (sigmoid(y) - goal), clip(z, -2.0, 2.0)))
        sizes.append(_SIZE_WEIGHT * (1 - flag) * where(log < _SMALLEST, -1.0, 1 - minimum(z * z, _LARGEST**2)))
    return [*means, *sizes]


def _flags(rough: System, steps: Steps) -> Array:
    """The observations that are 0 or 1, such as a contact."""
    return rough.model.binary_states(np.concatenate([steps.x, steps.after]))


def _in_own_units(
    layers: list[Any], centre: Array, spread: Array, factors: Array, shifts: Any, bounds: Array | None
) -> Network:
    """The network of raw inputs and outputs, given one that was fitted to scaled ones."""
    layers[0] = layers[0][0] / spread, layers[0][1] - layers[0][0] @ (centre / spread)
    layers[-1] = factors[:, None] * layers[-1][0], factors * layers[-1][1] + shifts
    return Network(layers, "silu", bounds)


def _corrected(rough: System, *networks: Network) -> System:
    return Residual(networks, [], []).applied_to(rough)


def _error_sizes(corrected: System, steps: Steps) -> Array:
    return cast(Corrected, corrected.model).sizes(steps.x, steps.u)


def _fit(rough: System, steps: Steps, rng: np.random.Generator) -> tuple[Network, Network]:
    """A linear map, which extrapolates, and a network for the rest and for the sizes of the errors."""
    model = rough.model
    fitting = model.fitting
    program = model.program("residual inputs", lambda x, u: model.residual_inputs(x, u, model.step(x, u)), rough.n_u)
    inputs, errors = model.apply(program, steps.x, steps.u), steps.errors(_corrected(rough))
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
    scaled = np.column_stack([(inputs - centre) / spread, np.ones(len(inputs))])
    weights = np.column_stack([_sparse_fit(steps.sums(scaled, _WINDOW), y) for y in steps.sums(errors, _WINDOW).T])
    for i in np.flatnonzero(flags := _flags(rough, steps)):  # A flag goes to 1/2 plus its log odds, and is rounded.
        weights[:, i], weights[i, i], weights[-1, i] = 0, -inputs[:, i].std(), 0.5 - centre[i]
    linear = _in_own_units([(weights[:-1].T, weights[-1])], centre, spread, np.ones(rough.n_x), 0.0, None)

    rest, updates = errors - scaled @ weights, max(fitting.updates, len(errors) // _STEPS_PER_UPDATE)
    sizes, seen = np.where(flags, 1.0, rest.std(axis=0) + 1e-30), np.delete(np.arange(len(rest)), steps.held_out)
    learner = Learner(random_network(rng, (inputs.shape[1], *fitting.hidden, 2 * rough.n_x), "silu"), 5e-3, updates)
    examples = learner.examples(
        scaled[:, :-1], np.hstack([np.where(flags, steps.after, rest / sizes), flags + 0 * rest])
    )
    for _ in range(updates):
        learner.descend(learner.gradients(_surprise, examples, rng.choice(seen, _BATCH)))
    layers, bounds = learner.network().layers, np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def network(used: Array) -> Network:
        factors, shifts = np.append(sizes * (used | flags), ~flags), np.append(0 * sizes, np.log(sizes))
        return _in_own_units(list(layers), centre, spread, factors, shifts, bounds)

    # A mean is used where it helps on unseen steps. Errors count in their own sizes, so a contact's drown no others.
    system = _corrected(rough, linear, network(np.ones(rough.n_x, bool)))
    units = _error_sizes(system, steps)
    before, after = (np.abs(each / units)[steps.held_out].clip(0, _LARGEST) for each in (rest, steps.errors(system)))
    return linear, network(after.mean(axis=0) < (1 - fitting.gain) * before.mean(axis=0))


def _without_sizes(network: Network) -> tuple[Network, ...]:
    """The network's means alone, or nothing if they are all zero."""
    *layers, (weight, bias) = network.layers
    last = weight[: len(bias) // 2], bias[: len(bias) // 2]
    return (Network([*layers, last], network.activation, network.bounds),) if last[0].any() else ()


def bounded(rough: System, residual: Residual, steps: Steps, share: float) -> Residual:
    """The residual with bounds that cover this `share` of the errors in `steps`, other than the random ones."""
    errors = steps.errors(residual.applied_to(rough))
    if residual.errors is not None:
        errors[:, residual.errors.any(axis=0)] = 0
    sums = [np.abs(steps.sums(errors, width)) for width in windows(rough)]
    _, drift, noise = split_errors(rough, np.quantile(sums, share, axis=1), int(np.bincount(steps.episode).max()))
    return replace(residual, drift=drift.tolist(), noise=noise.tolist())


def identified(rough: System, steps: Steps, share: float, reach: float, rng: np.random.Generator) -> Residual:
    """The residual, with a record of its random errors and bounds on this `share` of the others.

    A model that is all residual has only random ones, since its slopes could not steer the shield's adversary. It
    holds for this share of each state's range, its `reach`, beyond its data.
    """
    linear, network = _fit(rough, steps, rng)
    system = _corrected(rough, linear, network)
    errors, width, flags = steps.errors(system), windows(rough)[2], _flags(rough, steps)
    if rough.model.env is not None:
        random, experience = np.ones(rough.n_x, bool), experience_of(system, steps, flags, reach, rng)
    else:
        as_if = np.sqrt(steps.sums(errors**2, width).mean(axis=0)) + 1e-300
        growth = np.sqrt((steps.sums(errors, width) ** 2).mean(axis=0)) / as_if
        random, experience = (growth < _AS_IF_INDEPENDENT) & (growth > 1 / _AS_IF_INDEPENDENT), None
        random &= errors.std(axis=0) > TOLERANCE * rough.state_scale
    if not random.any():
        return bounded(rough, Residual((linear, *_without_sizes(network)), [], []), steps, share)
    runs = np.array_split(steps.held_out, -(-len(steps.held_out) // rough.horizon))
    rows = np.concatenate([runs[index] for index in rng.permutation(len(runs))])[:_REPLAYED]
    table = (random * errors / _error_sizes(system, steps))[rows].clip(-_LARGEST, _LARGEST)
    table[:, flags] = rng.logistic(size=(len(table), flags.sum())).clip(-_LARGEST, _LARGEST)
    largest = np.where(flags, _LARGEST, random * np.abs(errors).max(axis=0, keepdims=True))
    replayed = table.astype(np.float32), largest.astype(np.float32)
    return bounded(rough, Residual((linear, network), [], [], 0.0, *replayed, experience), steps, share)


def unobserved(system: System, steps: Steps) -> list[str]:
    """The states whose motion the model misses, and the step before would have foretold."""
    errors, moves = steps.errors(system), steps.after - steps.x
    rows = 1 + np.flatnonzero(np.diff(steps.episode) == 0)
    earlier = np.column_stack([moves[rows - 1], steps.u[rows - 1], errors[rows - 1], np.ones(len(rows))])
    if len(rows) < 10 * earlier.shape[1]:
        return []
    left = errors[rows] - earlier @ np.linalg.lstsq(earlier, errors[rows], rcond=None)[0]
    missed = errors[rows].var(axis=0)
    lacking = (left.var(axis=0) < (1 - _EXPLAINED) * missed) & (missed > _OF_MOTION * moves.var(axis=0))
    return [system.state_names[i] for i in np.flatnonzero(lacking & (missed > (TOLERANCE * system.state_scale) ** 2))]
