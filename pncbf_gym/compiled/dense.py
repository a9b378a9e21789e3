"""A multilayer perceptron as a routine that graphs can call, with its weights in the program's parameters.

BLAS rounds differently for different batch sizes. Here each sum is taken in one fixed order, whatever the batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil, factorial

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.codegen import Writer, literal
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.routines import LANES, SIGNATURE, Routine

ACTIVATIONS = ("relu", "tanh", "silu")
# A layer's outputs are summed in tiles of this many numbers, over one row or LANES rows, which fit in registers.
_TILE = 64
# A layer with at most this many outputs is padded to just that many, and any other to a multiple of 16.
_NARROW = 8
# The Padé approximant of exp(2z) of order 13 has an odd part and an even part, whose ratio is tanh(z) to 5e-7.
_PADE = [
    factorial(26 - k) * factorial(13) * 2**k / (factorial(26) * factorial(k) * factorial(13 - k)) for k in range(14)
]


def _padded(width: int) -> int:
    """Return how many numbers are kept for a layer of `width` outputs."""
    return _NARROW if width <= _NARROW else 16 * ceil(width / 16)


def _room(inputs: int, outputs: int) -> int:
    """Return how many numbers a layer's packed weights and bias take. They fill whole cache lines."""
    return 16 * ceil((inputs + 1) * _padded(outputs) / 16)


def pack(layers: Sequence[tuple[Array, Array]], extra: Array) -> Array:
    """Lay out each layer's transposed weights and bias, then its weights for the backward pass, and then `extra`."""
    matrices = [(weight.T, bias) for weight, bias in layers] + [(weight, 0.0) for weight, _ in layers]
    size = sum(_room(*matrix.shape) for matrix, _ in matrices) + len(extra)
    spare = np.zeros(size + 16, np.float32)
    packed = rest = spare[-spare.ctypes.data % 64 // 4 :][:size]  # No vector load may straddle two cache lines.
    for matrix, bias in matrices:
        inputs, outputs = matrix.shape
        block = rest[: (inputs + 1) * _padded(outputs)].reshape(inputs + 1, -1)
        block[:-1, :outputs] = matrix
        block[-1, :outputs] = bias
        rest = rest[_room(inputs, outputs) :]
    rest[:] = extra
    return packed


@dataclass(frozen=True)
class Perceptron(Routine):
    """Layers of the given `sizes`. With `backward`, it maps (inputs, the outputs' slopes) to the inputs' slopes."""

    sizes: tuple[int, ...]
    activation: str
    backward: bool = False
    # These are compiled in, as `pack` gives them. If they are None, the program's parameters hold them.
    weights: bytes | None = None

    @property
    def n_outputs(self) -> int:  # type: ignore[override]
        return self.sizes[0 if self.backward else -1]

    @property
    def operations(self) -> int:  # type: ignore[override]
        weights = sum(m * n for m, n in pairwise(self.sizes))
        return weights if self.backward else weights // 2

    @property
    def offsets(self) -> list[int]:
        """Where each of `pack`'s matrices starts, and then its `extra`."""
        shapes = list(pairwise(self.sizes))
        return [0, *np.cumsum([_room(*shape) for shape in shapes + [shape[::-1] for shape in shapes]]).tolist()]

    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        return replace(self, backward=True)([*inputs, *slopes])

    def definition(self, name: str) -> tuple[str, set[str]]:
        return _PerceptronWriter(self).function(name)


@dataclass(frozen=True)
class _Rows:
    """float32 numbers in memory, with entry k of row r at r × across + k × along."""

    pointer: str
    across: int
    along: int = 1


class _PerceptronWriter(Writer):
    """Writes a perceptron in float32. Here a vector holds a tile of one row's outputs, and not one of each row."""

    def __init__(self, network: Perceptron) -> None:
        super().__init__()
        self._network = network
        self._block = "start"
        self._buffers: dict[tuple[str, int], _Rows] = {}

    def function(self, name: str) -> tuple[str, set[str]]:
        """Return the routine's definition and its declarations. A batch of one row has a branch of its own."""
        network = self._network
        source = "i8* %parameters" if network.weights is None else self.constant(f"{name}.weights", network.weights)
        self._weights = self.emit(f"bitcast {source} to float*")
        count = network.sizes[0]
        if network.backward:
            count += network.sizes[-1]
        inputs = self.allocate("float", LANES * count)
        for at in range(0, LANES * count, LANES):
            doubles = self.load("double", "%in", at, LANES)
            rounded = self.emit(f"fptrunc <{LANES} x double> {doubles} to <{LANES} x float>")
            self.store("float", rounded, inputs, at, LANES)
        self.lines.append(f"br i1 {self.emit('icmp eq i64 %active, 1')}, label %rows1, label %rows{LANES}")
        for rows in (1, LANES):
            self._begin(f"rows{rows}")
            result = self._passes(inputs, rows)
            for j in range(network.n_outputs):
                singles = [self.load("float", result.pointer, r % rows * result.across + j) for r in range(LANES)]
                doubles = self.emit(f"fpext <{LANES} x float> {self.gather('float', singles)} to <{LANES} x double>")
                self.store("double", doubles, "%out", LANES * j, LANES)
            self.lines.append("ret void")
        lines = [f"define internal void {name}{SIGNATURE} noinline {{", "start:", *self.entry, *self.lines, "}"]
        return "\n".join(lines), self.declarations

    def _buffer(self, kind: str, layer: int) -> _Rows:
        if (kind, layer) not in self._buffers:
            width = _padded(self._network.sizes[layer])
            self._buffers[kind, layer] = _Rows(self.allocate("float", LANES * width), width)
        return self._buffers[kind, layer]

    def _passes(self, inputs: str, rows: int) -> _Rows:
        """Write the forward pass for this many rows, and the backward one if it is wanted. Return the last buffer."""
        network = self._network
        source = _Rows(inputs, 1, LANES)
        sizes = network.sizes
        offsets = network.offsets
        last = len(network.sizes) - 1
        deepest = last - 1 if network.backward else last  # The slopes do not depend on the outputs.
        for layer in range(1, deepest + 1):
            finish = self._activate if layer < last else None
            self._multiply(source, offsets[layer - 1], sizes[layer - 1], layer, rows, finish)
            source = self._buffer("values", layer)
        if network.backward:
            source = _Rows(self.offset("float", inputs, LANES * sizes[0]), 1, LANES)
            for layer in range(last - 1, -1, -1):
                scale = self._scale if layer else None
                self._multiply(source, offsets[last + layer], sizes[layer + 1], layer, rows, scale)
                source = self._buffer("values", layer)
        return source

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def _loop(
        self, end: int, stride: int, body: Callable[..., list[str] | None], kind: str = "", carried: Sequence[str] = ()
    ) -> list[str]:
        """Write `for index in range(0, end, stride): carried = body(index, *carried)`. It runs at least once."""
        label = f"loop{len(self.lines)}"
        before = self._block
        self.lines.append(f"br label %{label}")
        self._begin(label)
        self.lines.append("")  # The phi nodes go here, once the body's results have names.
        head = len(self.lines) - 1
        names = [f"%{label}.{i}" for i in range(1 + len(carried))]
        results = [self.emit(f"add i64 {names[0]}, {stride}"), *(body(*names) or ())]
        self.lines[head] = "\n".join(
            f"{name} = phi {kind if i else 'i64'} [{first}, %{before}], [{result}, %{self._block}]"
            for i, (name, first, result) in enumerate(zip(names, ["0", *carried], results, strict=True))
        )
        self.lines.append(f"br i1 {self.emit(f'icmp slt i64 {results[0]}, {end}')}, label %{label}, label %{label}.end")
        self._begin(f"{label}.end")
        return results[1:]

    def _multiply(
        self, source: _Rows, start: int, depth: int, layer: int, rows: int, finish: Callable[[str, str], str] | None
    ) -> None:
        """Write source @ weights + bias to the layer's values.

        Args:
            start: Where the weights begin among the packed ones.
            depth: The number of entries in a row of `source`.
            finish: It is applied to each tile of sums, and is also given a pointer to that tile's slopes.
        """
        target = self._buffer("values", layer)
        slopes = self._buffer("slopes", layer)
        width = target.across
        # A narrow layer has too few sums to keep the processor busy, so each is split into interleaved parts.
        parts = 2 if width == _NARROW and depth % 2 == 0 else 1
        self._width = tile = next(size for size in (64, 32, 16, 8) if size * rows <= _TILE and width % size == 0)
        vector = f"<{tile} x float>"

        def column(first: str) -> None:
            """Write the tile that begins at the output `first`, for every row."""
            weights = self.offset("float", self.offset("float", self._weights, start), first)

            def step(k: str, *sums: str) -> list[str]:
                line = self.offset("float", weights, self.emit(f"mul i64 {k}, {width}"))
                entries = self.offset("float", source.pointer, self.emit(f"mul i64 {k}, {source.along}"))
                results = []
                for part in range(parts):
                    weight = self.load("float", line, part * width, tile)
                    for r in range(rows):
                        scalar = self.load("float", entries, r * source.across + part * source.along)
                        entry = self.spread("float", scalar, tile)
                        results.append(self.intrinsic("fmuladd", "float", tile, entry, weight, sums[part * rows + r]))
                return results

            bias = self.load("float", weights, depth * width, tile)
            sums = self._loop(depth, parts, step, vector, [bias] * rows + ["zeroinitializer"] * (rows * (parts - 1)))
            for r in range(rows):
                total = sums[r] if parts == 1 else self.emit(f"fadd {vector} {sums[r]}, {sums[rows + r]}")
                if finish is not None:
                    total = finish(total, self.offset("float", self.offset("float", slopes.pointer, first), r * width))
                self.store("float", total, self.offset("float", target.pointer, first), r * width, tile)

        self._loop(width, tile, column)

    def _operand(self, value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"<{', '.join([f'float {literal(float(np.float32(value)))}'] * self._width)}>"

    def _do(self, instruction: str, a: str | float, b: str | float) -> str:
        return self.emit(f"{instruction} <{self._width} x float> {self._operand(a)}, {self._operand(b)}")

    def _multiply_add(self, *args: str | float) -> str:
        return self.intrinsic("fmuladd", "float", self._width, *map(self._operand, args))

    def _choose(self, mask: str, a: str | float, b: str | float) -> str:
        vector = f"<{self._width} x float>"
        return self.emit(
            f"select <{self._width} x i1> {mask}, {vector} {self._operand(a)}, {vector} {self._operand(b)}"
        )

    def _tanh(self, z: str) -> str:
        z = self._choose(self._do("fcmp ogt", z, 8), 8, z)
        z = self._choose(self._do("fcmp olt", z, -8), -8, z)
        square = self._do("fmul", z, z)
        odd: str | float = _PADE[13]
        even: str | float = _PADE[12]
        for k in range(10, -1, -2):
            odd = self._multiply_add(odd, square, _PADE[k + 1])
            even = self._multiply_add(even, square, _PADE[k])
        return self._do("fdiv", self._do("fmul", z, odd), even)

    def _activate(self, z: str, slopes: str) -> str:
        """Return the activation of z. A backward pass also needs its derivative, which is stored at `slopes`."""
        if self._network.activation == "relu":
            below = self._do("fcmp olt", z, 0)
            value = self._choose(below, 0, z)
            slope = self._choose(below, 0, 1)
        elif self._network.activation == "tanh":
            value = self._tanh(z)
            slope = self._do("fsub", 1, self._do("fmul", value, value))
        else:
            gate = self._multiply_add(0.5, self._tanh(self._do("fmul", 0.5, z)), 0.5)
            value = self._do("fmul", z, gate)
            slope = self._multiply_add(gate, self._do("fsub", z, value), gate)
        if self._network.backward:
            self.store("float", slope, slopes, 0, self._width)
        return value

    def _scale(self, value: str, slopes: str) -> str:
        """Multiply by the activation's stored derivative, as the chain rule asks."""
        return self._do("fmul", value, self.load("float", slopes, 0, self._width))
