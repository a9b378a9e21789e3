"""Fit the residual of a rough model to an env's episodes, and bound the error that is left."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.error_bounds import split_errors, windows
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.system import System
from pncbf_gym.training.learner import Learner, random_network

_HIDDEN, _UPDATES, _BATCH = (32, 32), 2500, 512
_FEWEST_STEPS = 50
# The linear map is fitted to sums over so many steps, in which the noise of all readings but two cancels.
_WINDOW = 4
# Steps are held out in long runs. A wind that lasts an episode would be learned from a step's neighbours.
_FOLDS = 5


class Steps:
    """The steps of some episodes that stayed within the limits: x, the control u that took effect, and `after`."""

    def __init__(self, system: System, outcomes: list[Outcome], delay: int) -> None:
        parts = list[tuple[Array, ...]]()
        for outcome in outcomes:
            # Beyond a limit, the env may hit a stop or jump.
            for row, count in enumerate(outcome.steps - outcome.violated):
                x = outcome.states[:, row]
                u = np.concatenate([np.tile(system.control_centre, (delay, 1)), outcome.sent[:, row]])
                parts.append((x[:count], u[:count], x[1 : count + 1], np.full(count, len(parts))))
        self.x, self.u, self.after, self.episode = map(np.concatenate, zip(*parts, strict=True))
        if len(self.x) < _FEWEST_STEPS:
            raise InputError(
                f"Only {len(self.x)} of the env's steps stayed within the limits of {system.name}, too few to learn "
                "from. Check h and read_state, or raise env_steps."
            )

    def errors(self, system: System) -> Array:
        return model_errors(system, self.x, self.u, system.step_rows(self.x, self.u), self.after)

    def sums(self, values: Array, width: int) -> Array:
        """For each step, the sum of `values` over it and up to `width` - 1 steps before it in its episode."""
        totals = np.cumsum(np.vstack([np.zeros(values.shape[1]), values]), axis=0)
        ends, first = np.arange(1, len(totals)), np.searchsorted(self.episode, self.episode)
        return totals[ends] - totals[np.maximum(ends - width, first)]


def _sparse_fit(inputs: Array, wanted: Array) -> Array:
    """Least squares on those inputs that help on unseen steps. The others would extrapolate noise."""
    rows = np.column_stack([inputs, wanted])
    unseen = np.array([part.T @ part for part in np.array_split(rows, _FOLDS)])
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
        if not (tried[k].sum() < 0.97 * best.sum() and (tried[k] < best).sum() >= _FOLDS - 1):
            break
        used, best = [*used, k], tried[k]
    return fit(unseen.sum(axis=0)[None], used)[0, :-1]


def _squared_error(outputs: list[Value], wanted: list[Value]) -> list[Value]:
    return [clip(y - goal, -3.0, 3.0) for y, goal in zip(outputs, wanted, strict=True)]


def _in_own_units(layers: list[Any], centre: Array, spread: Array, sizes: Array, bounds: Array | None) -> Network:
    """The network of raw inputs and outputs, given one that was fitted to scaled ones."""
    layers[0] = layers[0][0] / spread, layers[0][1] - layers[0][0] @ (centre / spread)
    layers[-1] = sizes[:, None] * layers[-1][0], sizes * layers[-1][1]
    return Network(layers, "silu", bounds)


def fit_residual(rough: System, steps: Steps, rng: np.random.Generator) -> tuple[Network, ...]:
    """A linear map, which extrapolates, and a small network for the rest if that helps on unseen steps."""
    errors = steps.errors(rough)
    inputs = np.hstack([rough.features(steps.x), steps.u, rough.step_rows(steps.x, steps.u) - steps.x])
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
    scaled = np.column_stack([(inputs - centre) / spread, np.ones(len(inputs))])
    weights = np.column_stack([_sparse_fit(steps.sums(scaled, _WINDOW), y) for y in steps.sums(errors, _WINDOW).T])
    linear = _in_own_units([(weights[:-1].T, weights[-1])], centre, spread, np.ones(rough.n_x), None)

    rest = errors - scaled @ weights
    sizes, blocks = rest.std(axis=0) + 1e-300, np.array_split(np.arange(len(rest)), 3 * _FOLDS)
    held_out = np.concatenate(blocks[::_FOLDS])
    learner = Learner(random_network(rng, (inputs.shape[1], *_HIDDEN, rough.n_x), "silu"), 5e-3, _UPDATES)
    examples, seen = learner.examples(scaled[:, :-1], rest / sizes), np.delete(np.arange(len(rest)), held_out)
    for _ in range(_UPDATES):
        learner.descend(learner.gradients(_squared_error, examples, rng.choice(seen, _BATCH)))
    layers, bounds = learner.network().layers, np.array([inputs.min(axis=0), inputs.max(axis=0)])
    both = Residual((linear, _in_own_units(list(layers), centre, spread, sizes, bounds)), [], [])
    helped = steps.errors(both.applied_to(rough))[held_out].std(axis=0) < 0.9 * rest[held_out].std(axis=0)
    return (linear, _in_own_units(list(layers), centre, spread, sizes * helped, bounds)) if helped.any() else (linear,)


def bounded(rough: System, networks: tuple[Network, ...], steps: Steps, share: float) -> Residual:
    """The residual with bounds that cover this `share` of the errors that it leaves in `steps`."""
    errors = steps.errors(Residual(networks, [], []).applied_to(rough))
    sums = [np.abs(steps.sums(errors, width)) for width in windows(rough)]
    _, drift, noise = split_errors(rough, np.quantile(sums, share, axis=1), int(np.bincount(steps.episode).max()))
    return Residual(networks, drift.tolist(), noise.tolist())
