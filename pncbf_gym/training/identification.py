"""Fit the residual of a model to an env's episodes, and describe the error that is left."""

import math
from dataclasses import replace
from typing import cast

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

# The network gets one update for this many steps of data. With many more it would learn the random errors by heart.
_STEPS_PER_UPDATE = 10
_BATCH = 512
_LEAST_LOG_SIZE = -7.0  # The logarithm of an error's predicted size, in the scaled units, is at least this.
# In the loss, the predicted means have a weight of 1, and the predicted sizes and flags have these.
_SIZE_WEIGHT = 0.05
_FLAG_WEIGHT = 4.0
# The linear map is fitted to sums over this many steps, in which the noise of all readings but two cancels.
_WINDOW = 4
# Errors are random if their sums over m steps spread as far as those of independent ones do, within this factor. The
# sums of a drift spread √m times further, and those of a reading's noise √m times less.
_AS_IF_INDEPENDENT = 1.8
_REPLAYED = 4096  # This many random errors are kept for replay.
_LARGEST = 6.0  # An error is clipped to this many times its predicted size. A larger one shows a misjudged size.
# A state lacks something if the step before explains `_EXPLAINED` of the variance of an entry's error, and that
# variance is at least `_OF_MOTION` of the variance of the entry's motion.
_EXPLAINED = 0.75
_OF_MOTION = 0.25


def _sparse_fit(inputs: Array, wanted: Array) -> Array:
    """Return the least-squares weights of the inputs, with zeros for those that would only extrapolate noise.

    Inputs are added greedily, for as long as each lowers the cross-validated loss in all folds but one.
    """
    rows = np.column_stack([inputs, wanted])
    fold_grams = np.array([part.T @ part for part in np.array_split(rows, FOLDS)])
    whole_gram = fold_grams.sum(axis=0)
    ridge = 1e-6 * len(rows) * np.eye(rows.shape[1])

    def fit(grams: Array, used: list[int]) -> Array:
        """Return the weights for each Gram matrix. A last weight of -1 makes `rows @ weights` the error."""
        weights = np.zeros(grams.shape[:2])
        weights[:, used] = np.linalg.solve((grams + ridge)[:, used][:, :, used], grams[:, used, -1:])[..., 0]
        weights[:, -1] = -1
        return weights

    def losses(used: list[int]) -> Array:
        """Return the squared error on each fold of the fit to the other folds."""
        weights = fit(whole_gram - fold_grams, used)
        return np.einsum("ki,kij,kj->k", weights, fold_grams, weights)

    used: list[int] = []
    best = fold_grams[:, -1, -1]
    while tried := {k: losses([*used, k]) for k in range(inputs.shape[1]) if k not in used}:
        k = min(tried, key=lambda k: tried[k].sum())
        if not (tried[k].sum() < 0.97 * best.sum() and (tried[k] < best).sum() >= FOLDS - 1):
            break
        used.append(k)
        best = tried[k]
    return fit(whole_gram[None], used)[0, :-1]


def _residual_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """Return the slopes of a loss that measures each error against its predicted size.

    So a region where the errors are large does not spoil the fit where they are small. The outputs are the mean of
    each entry, and then the logarithm of the size of each entry's error. The facts are the target of each entry, and
    then whether each is a flag. In place of a mean, a flag has its log-odds.
    """
    count = len(outputs) // 2
    by_mean = []
    by_size = []
    for y, log_size, target, flag in zip(outputs, outputs[count:], facts, facts[count:], strict=False):
        z = (y - target) / exp(clip(log_size, _LEAST_LOG_SIZE, 5.0))
        by_mean.append(where(flag > 0, _FLAG_WEIGHT * (sigmoid(y) - target), clip(z, -2.0, 2.0)))
        size_slope = where(log_size < _LEAST_LOG_SIZE, -1.0, 1 - minimum(z * z, _LARGEST**2))
        by_size.append(_SIZE_WEIGHT * (1 - flag) * size_slope)
    return [*by_mean, *by_size]


def _unscaled(
    layers: list[tuple[Array, Array]],
    centre: Array,
    spread: Array,
    factors: Array,
    shifts: Array | float,
    bounds: Array | None,
) -> Network:
    """Return the network that gives `factors * layers((inputs - centre) / spread) + shifts`."""
    layers = list(layers)
    weight, bias = layers[0]
    layers[0] = (weight / spread, bias - weight @ (centre / spread))
    weight, bias = layers[-1]
    layers[-1] = (factors[:, None] * weight, factors * bias + shifts)
    return Network(layers, "silu", bounds)


def _corrected(rough: System, *networks: Network) -> System:
    return Residual(networks, [], []).applied_to(rough)


def _error_sizes(corrected: System, steps: Steps) -> Array:
    return cast(Corrected, corrected.model).sizes(steps.x, steps.u)


def _fit(rough: System, steps: Steps, flags: Array, rng: np.random.Generator) -> tuple[Network, Network]:
    """Fit the model's error. Return a linear map, which extrapolates, and a network for what that leaves.

    The network also predicts the size of the error that is left after both.
    """
    model = rough.model
    fitting = model.fitting
    program = model.program("residual inputs", lambda x, u: model.residual_inputs(x, u, model.step(x, u)), rough.n_u)
    inputs = model.apply(program, steps.x, steps.u)
    errors = steps.errors(_corrected(rough))
    centre = inputs.mean(axis=0)
    spread = inputs.std(axis=0)
    spread = np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)  # A constant input is scaled to zero.
    scaled = np.column_stack([(inputs - centre) / spread, np.ones(len(inputs))])

    weights = np.column_stack([_sparse_fit(steps.sums(scaled, _WINDOW), y) for y in steps.sums(errors, _WINDOW).T])
    # The linear map takes a flag to 1/2. The network adds its log-odds, and the sum is rounded.
    for i in np.flatnonzero(flags):
        weights[:, i] = 0
        weights[i, i] = -inputs[:, i].std()
        weights[-1, i] = 0.5 - centre[i]
    linear = _unscaled([(weights[:-1].T, weights[-1])], centre, spread, np.ones(rough.n_x), 0.0, None)

    rest = errors - scaled @ weights
    sizes = np.where(flags, 1.0, rest.std(axis=0) + 1e-30)
    targets = np.where(flags, steps.after, rest / sizes)
    updates = max(fitting.updates, len(errors) // _STEPS_PER_UPDATE)
    learner = Learner(random_network(rng, (inputs.shape[1], *fitting.hidden, 2 * rough.n_x), "silu"), 5e-3, updates)
    examples = learner.examples(scaled[:, :-1], np.hstack([targets, np.broadcast_to(flags, rest.shape)]))
    seen = np.delete(np.arange(len(rest)), steps.held_out)
    for _ in range(updates):
        learner.descend(learner.gradients(_residual_loss, examples, rng.choice(seen, _BATCH)))
    bounds = np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def network(is_used: Array) -> Network:
        """Return the network in the model's units, with a mean of zero for each entry that is not used."""
        factors = np.append(sizes * (is_used | flags), ~flags)
        shifts = np.append(np.zeros(rough.n_x), np.log(sizes))
        return _unscaled(learner.network().layers, centre, spread, factors, shifts, bounds)

    # A mean is used where it helps on unseen steps. Errors count in their own sizes, so a contact's drown no others.
    system = _corrected(rough, linear, network(np.ones(rough.n_x, bool)))
    units = _error_sizes(system, steps)
    before, after = (np.abs(each / units)[steps.held_out].clip(0, _LARGEST) for each in (rest, steps.errors(system)))
    return linear, network(after.mean(axis=0) < (1 - fitting.gain) * before.mean(axis=0))


def _without_sizes(network: Network) -> list[Network]:
    """Return a list of the network without its predicted sizes. The list is empty if all the means are zero."""
    *layers, (weight, bias) = network.layers
    n_x = len(bias) // 2
    if not weight[:n_x].any():
        return []
    return [Network([*layers, (weight[:n_x], bias[:n_x])], network.activation, network.bounds)]


def bounded(rough: System, residual: Residual, steps: Steps, share: float) -> Residual:
    """Return the residual with bounds that cover this `share` of the errors in `steps`, other than the random ones."""
    errors = steps.errors(residual.applied_to(rough))
    if residual.errors is not None:
        errors[:, residual.errors.any(axis=0)] = 0
    sums = [np.abs(steps.sums(errors, width)) for width in windows(rough)]
    _, drift, noise = split_errors(rough, np.quantile(sums, share, axis=1), int(np.bincount(steps.episode).max()))
    return replace(residual, drift=drift.tolist(), noise=noise.tolist())


def identified(rough: System, steps: Steps, share: float, reach: float, rng: np.random.Generator) -> Residual:
    """Fit a residual, with a record of the random errors that are left and bounds on this `share` of the others.

    If the whole model is learned, all errors count as random, since its slopes could not steer the shield's adversary.
    Such a model is trusted for `reach` times each state's range beyond its data.
    """
    # A flag is a state entry that is always 0 or 1, such as a contact.
    flags = rough.model.binary_states(np.concatenate([steps.x, steps.after]))
    linear, network = _fit(rough, steps, flags, rng)
    system = _corrected(rough, linear, network)
    errors = steps.errors(system)
    experience = None
    if rough.model.env is not None:
        is_random = np.ones(rough.n_x, bool)
        experience = experience_of(system, steps, flags, reach, rng)
    else:
        width = windows(rough)[2]
        if_independent = np.sqrt(steps.sums(errors**2, width).mean(axis=0)) + 1e-300
        growth = np.sqrt((steps.sums(errors, width) ** 2).mean(axis=0)) / if_independent
        is_random = (growth < _AS_IF_INDEPENDENT) & (growth > 1 / _AS_IF_INDEPENDENT)
        is_random &= errors.std(axis=0) > TOLERANCE * rough.state_scale
    if not is_random.any():
        return bounded(rough, Residual((linear, *_without_sizes(network)), [], []), steps, share)

    # The errors of unseen steps are kept in runs of a horizon, so that a replay has their correlations.
    runs = np.array_split(steps.held_out, math.ceil(len(steps.held_out) / rough.horizon))
    rows = np.concatenate([runs[index] for index in rng.permutation(len(runs))])[:_REPLAYED]
    table = (is_random * errors / _error_sizes(system, steps))[rows].clip(-_LARGEST, _LARGEST)
    table[:, flags] = rng.logistic(size=(len(table), flags.sum())).clip(-_LARGEST, _LARGEST)
    largest = np.where(flags, _LARGEST, is_random * np.abs(errors).max(axis=0, keepdims=True))
    residual = Residual(
        (linear, network),
        drift=[],
        noise=[],
        errors=table.astype(np.float32),
        largest=largest.astype(np.float32),
        experience=experience,
    )
    return bounded(rough, residual, steps, share)


def unobserved(system: System, steps: Steps) -> list[str]:
    """Name the state entries whose motion the model misses, although the step before would have predicted it."""
    errors = steps.errors(system)
    moves = steps.after - steps.x
    rows = 1 + np.flatnonzero(np.diff(steps.episode) == 0)
    earlier = np.column_stack([moves[rows - 1], steps.u[rows - 1], errors[rows - 1], np.ones(len(rows))])
    if len(rows) < 10 * earlier.shape[1]:
        return []
    left = errors[rows] - earlier @ np.linalg.lstsq(earlier, errors[rows], rcond=None)[0]
    missed = errors[rows].var(axis=0)
    lacking = (left.var(axis=0) < (1 - _EXPLAINED) * missed) & (missed > _OF_MOTION * moves.var(axis=0))
    return [system.state_names[i] for i in np.flatnonzero(lacking & (missed > (TOLERANCE * system.state_scale) ** 2))]
