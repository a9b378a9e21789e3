"""Fit a correction of a rough model to an env's episodes, and bound the error that is left."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.correction import Correction
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.episodes.on_env import Episode
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.monitor import split_errors, windows
from pncbf_gym.systems.angles import model_errors
from pncbf_gym.systems.system import System
from pncbf_gym.training.optimiser import Learner, random_network

_HIDDEN, _UPDATES, _BATCH = (32, 32), 2500, 512
_FEWEST_STEPS = 50


class Steps:
    """The steps of some episodes that stayed within the limits: x, the control u that took effect, and `after`."""

    def __init__(self, system: System, episodes: list[Episode], delay: int) -> None:
        parts = []
        for number, episode in enumerate(episodes):
            count = len(episode.sent) - (episode.peak > 0)  # Beyond a limit, the env may hit a stop or jump.
            x, u = (
                np.array(episode.readings),
                np.concatenate([np.tile(system.control_centre, (delay, 1)), episode.sent]),
            )
            parts.append((x[:count], u[:count], x[1 : count + 1], np.full(count, number)))
        self.x, self.u, self.after, self.episode = map(np.concatenate, zip(*parts, strict=True))
        if len(self.x) < _FEWEST_STEPS:
            raise InputError(
                f"Only {len(self.x)} of the env's steps stayed within the limits of {system.name}, too few to learn "
                "from. Check h and read_state, or raise env_steps."
            )

    def errors(self, system: System) -> Array:
        return model_errors(system, self.x, self.u, system.step_rows(self.x, self.u), self.after)


def _squared_error(outputs: list[Value], wanted: list[Value]) -> list[Value]:
    return [clip(y - goal, -3.0, 3.0) for y, goal in zip(outputs, wanted, strict=True)]


def _in_own_units(layers: list[Any], centre: Array, spread: Array, sizes: Array, bounds: Array | None) -> Network:
    """The network of raw inputs and outputs, given one that was fitted to scaled ones."""
    layers[0] = layers[0][0] / spread, layers[0][1] - layers[0][0] @ (centre / spread)
    layers[-1] = sizes[:, None] * layers[-1][0], sizes * layers[-1][1]
    return Network(layers, "silu", bounds)


def fit_correction(rough: System, steps: Steps, rng: np.random.Generator) -> tuple[Network, ...]:
    """A linear map, which extrapolates, and a small network for the rest if that helps on unseen steps."""
    errors = steps.errors(rough)
    inputs = np.hstack([rough.features(steps.x), steps.u, rough.step_rows(steps.x, steps.u) - steps.x])
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
    scaled = np.column_stack([(inputs - centre) / spread, np.ones(len(inputs))])
    weights = np.linalg.solve(scaled.T @ scaled + 1e-4 * len(scaled) * np.eye(scaled.shape[1]), scaled.T @ errors)
    linear = _in_own_units([(weights[:-1].T, weights[-1])], centre, spread, np.ones(rough.n_x), None)

    rest = errors - scaled @ weights
    sizes, (held_out, *others) = rest.std(axis=0) + 1e-300, np.array_split(rng.permutation(len(rest)), 6)
    learner = Learner(random_network(rng, (inputs.shape[1], *_HIDDEN, rough.n_x), "silu"), 5e-3, _UPDATES)
    examples, seen = learner.examples(scaled[:, :-1], rest / sizes), np.concatenate(others)
    for _ in range(_UPDATES):
        learner.descend(learner.gradients(_squared_error, examples, rng.choice(seen, _BATCH)))
    layers, bounds = learner.network().layers, np.array([inputs.min(axis=0), inputs.max(axis=0)])
    both = Correction((linear, _in_own_units(list(layers), centre, spread, sizes, bounds)), [], [])
    helped = steps.errors(both.applied_to(rough))[held_out].std(axis=0) < 0.9 * rest[held_out].std(axis=0)
    return (linear, _in_own_units(list(layers), centre, spread, sizes * helped, bounds)) if helped.any() else (linear,)


def bounded(rough: System, networks: tuple[Network, ...], steps: Steps, share: float) -> Correction:
    """The correction with bounds that cover this `share` of the errors that it leaves in `steps`."""
    totals = np.cumsum(
        np.vstack([np.zeros(rough.n_x), steps.errors(Correction(networks, [], []).applied_to(rough))]), 0
    )
    ends, first = np.arange(1, len(totals)), np.searchsorted(steps.episode, steps.episode)
    sums = [np.abs(totals[ends] - totals[np.maximum(ends - width, first)]) for width in windows(rough)]
    drift, noise = split_errors(rough, np.quantile(sums, share, axis=1), int((ends - first).max()))
    return Correction(networks, drift.tolist(), noise.tolist())
