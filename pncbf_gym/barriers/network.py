"""A multilayer perceptron on a system's features, held in plain arrays."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.dense import ACTIVATIONS, Perceptron, pack
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value, graph_of
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import BarrierError, require_choice
from pncbf_gym.models.model import Model
from pncbf_gym.models.system import System

OfState = Callable[[Sequence[Value]], Sequence[Value]]
# The sampled states say little of a feature that varies by less than this, such as an integrator that starts at zero.
_NARROW_RANGE = 1.5
_WIDE_REACH = 20.0  # A network may be trained on such a feature up to this size.


def feature_bounds(system: System, *, lenient: bool) -> Array:
    """Return bounds (2, n_features) that span three times the sampled features' range, and at least the model's reach.

    With `lenient`, a feature that the samples hardly vary gets wide bounds.
    """
    features = system.features(system.sample(np.random.default_rng(0), 1000))
    low = features.min(axis=0)
    high = features.max(axis=0)
    is_widened = (high - low < _NARROW_RANGE) & lenient
    reach = np.maximum(np.where(is_widened, _WIDE_REACH, 0.0), system.model.feature_reach)
    return np.array([np.minimum(2 * low - high, -reach), np.maximum(2 * high - low, reach)])


@kernel
def beyond(bounds: Array, features: Array) -> Array:
    """Return which of the features (N, n_features) are outside `bounds`."""
    return np.asarray((features < bounds[0]) | (features > bounds[1]))


class Network:
    """Layers of (weight (outputs, inputs), bias (outputs,)), with `activation` between them.

    Args:
        bounds: The lowest and highest value of each input in training, (2, inputs). Inputs are clipped to these,
            since a network's output is noise beyond them. No bounds if omitted.

    Attributes:
        packed: The weights as programs read them, at the address `parameters`.
    """

    def __init__(self, layers: Sequence[tuple[Array, Array]], activation: str, bounds: Array | None = None) -> None:
        require_choice("activation", activation, ACTIVATIONS)
        self.activation = activation
        self.layers = [(np.array(weight, np.float32), np.array(bias, np.float32)) for weight, bias in layers]
        self.sizes = [self.layers[0][0].shape[1], *(len(bias) for _, bias in self.layers)]
        if bounds is None:
            bounds = np.outer([-np.inf, np.inf], np.ones(self.sizes[0]))
        self.bounds = np.array(bounds, np.float32)
        for index, (weight, bias) in enumerate(self.layers):
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise BarrierError(f"The weights of layer {index} hold NaN or inf", "Train the barrier again.")
            weight.flags.writeable = bias.flags.writeable = False
        self.shape = Perceptron(tuple(self.sizes), activation)
        self.packed = pack(self.layers, self.bounds.ravel())
        self.parameters: int = self.packed.ctypes.data

    def formula(self, model: Model, x: Sequence[Value]) -> tuple[list[Value], Value]:
        """Return the outputs at the state x, and how many of its features are out of bounds.

        The weights and bounds are left to the program's parameters, so one program serves all networks of a shape.
        """
        features = model.features(x)
        graph = graph_of(x)
        start = self.shape.offsets[-1]
        bounds = [graph.node("parameter", (), start + i) for i in range(2 * len(features))]
        inputs = list(map(clip, features, bounds, bounds[len(features) :]))
        return self.shape(inputs, graph), sum(a != b for a, b in zip(features, inputs, strict=True))

    def run(self, system: System, x: Array, directions: Array | None = None) -> Array:
        """Return the outputs at x (N, n_x) and their derivatives along `directions` (N, k, n_x), as (N, 1 + k, m)."""
        model = system.model

        def outputs(x: Sequence[Value]) -> list[Value]:
            return self.formula(model, x)[0]

        values = model.apply(self.program(model, "outputs", outputs), x, None, self.parameters)[:, None]
        if directions is None:
            return values
        return np.concatenate([values, self.derivatives(model, "outputs", outputs, x, directions)], axis=1)

    def program(self, model: Model, key: Hashable, formula: OfState) -> Program:
        """Compile a `formula` of the state that uses this network. `key` names all else that it depends on."""
        return model.program((key, self.shape), lambda x, _: formula(x))

    def derivatives(self, model: Model, key: Hashable, formula: OfState, x: Array, directions: Array) -> Array:
        """Return the derivatives (N, k, outputs) along `directions` of a `formula` with an entry for each output."""
        count = self.sizes[-1]
        program = model.program((key, self.shape, "slopes"), lambda x, slopes: pull_back(formula(x), slopes, x), count)
        gradients = model.apply(
            program, np.repeat(x, count, axis=0), np.tile(np.eye(count), (len(x), 1)), self.parameters
        )
        return directions @ gradients.reshape(len(x), count, x.shape[1]).transpose(0, 2, 1)

    def __reduce__(self) -> tuple[object, ...]:
        return Network, (self.layers, self.activation, self.bounds)
