"""LLVM code for a graph, as `void run(i64 count, double *first, double *second, i8 *parameters, double *out)`.

Each array has a row for each of `count` states. LANES rows are computed at once, one in each lane of a vector. A
short last group repeats its last row, so a state goes through the same instructions, and gets the same bits, alone
as in any batch. The shield relies on that: the backup policy must later do exactly what it did in a rollout.
"""

import struct
from collections.abc import Sequence

from pncbf_gym.compiled.graph import TRUTH_VALUES, Symbol, Value, ordered
from pncbf_gym.compiled.routines import LANES, SIGNATURE, Routine

_VECTOR = f"<{LANES} x double>"
_SINGLES = f"<{LANES} x float>"
_WORDS = f"<{LANES} x i64>"
_MASK = f"<{LANES} x i1>"
_ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs"} | {name: name for name in ("sqrt", "floor", "trunc", "rint", "copysign")}
# A whole number that is added to this lands in the low bits of the sum.
_SHIFTER = 2.0**52

Operand = str | int  # It is the name of an earlier result, or a constant.


def literal(number: float) -> str:
    """Spell a number exactly, as LLVM reads it."""
    return "0x" + struct.pack(">d", number).hex()


def _repeated(entry: str) -> str:
    return f"<{', '.join([entry] * LANES)}>"


class Writer:
    """Writes an LLVM function. A `kind` is the name of an LLVM type, such as "double".

    Attributes:
        entry: The allocations on the stack, with which the function begins.
        lines: The rest of its instructions.
        declarations: What it needs outside itself.
    """

    def __init__(self) -> None:
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        self.lines.append(f"%t{len(self.lines)} = {instruction}")
        return f"%t{len(self.lines) - 1}"

    def allocate(self, kind: str, count: int) -> str:
        """Reserve room on the stack for `count` numbers, and return a pointer to it."""
        self.entry.append(f"%s{len(self.entry)} = alloca {kind}, i64 {count}, align 64")
        return f"%s{len(self.entry) - 1}"

    def constant(self, name: str, content: bytes) -> str:
        """Declare data, and return a pointer to it with its type."""
        kind = f"[{len(content)} x i8]"
        text = "\\" + content.hex("\\")
        self.declarations.add(f'{name} = private constant {kind} c"{text}", align 64')
        return f"{kind}* {name}"

    def offset(self, kind: str, pointer: str, index: Operand) -> str:
        """Return a pointer to pointer[index]."""
        return self.emit(f"getelementptr {kind}, {kind}* {pointer}, i64 {index}")

    def _typed(self, kind: str, pointer: str, index: Operand, width: int) -> tuple[str, str]:
        """Return the type of one number, or of a vector of `width`, and a pointer of that type to pointer[index]."""
        pointer = self.offset(kind, pointer, index)
        if not width:
            return kind, pointer
        vector = f"<{width} x {kind}>"
        return vector, self.emit(f"bitcast {kind}* {pointer} to {vector}*")

    def load(self, kind: str, pointer: str, index: Operand, width: int = 0) -> str:
        """Load pointer[index], or a vector of `width` numbers from there."""
        whole, pointer = self._typed(kind, pointer, index, width)
        return self.emit(f"load {whole}, {whole}* {pointer}, align 4")

    def store(self, kind: str, value: str, pointer: str, index: Operand, width: int = 0) -> None:
        whole, pointer = self._typed(kind, pointer, index, width)
        self.lines.append(f"store {whole} {value}, {whole}* {pointer}, align 4")

    def gather(self, kind: str, scalars: Sequence[str]) -> str:
        """Put scalars into one vector."""
        vector = "undef"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement <{len(scalars)} x {kind}> {vector}, {kind} {scalar}, i32 {lane}")
        return vector

    def spread(self, kind: str, scalar: str, width: int) -> str:
        """Repeat a scalar in a vector of `width`."""
        one = self.gather(kind, [scalar])
        return self.emit(f"shufflevector <1 x {kind}> {one}, <1 x {kind}> undef, <{width} x i32> zeroinitializer")

    def smaller(self, a: Operand, b: Operand) -> str:
        """Return the smaller of two integers."""
        is_less = self.emit(f"icmp slt i64 {a}, {b}")
        return self.emit(f"select i1 {is_less}, i64 {a}, i64 {b}")

    def as_routine(self, name: str) -> str:
        """Return all that was written, as the definition of a routine with no branches."""
        return "\n".join([f"define internal void {name}{SIGNATURE} {{", *self.entry, *self.lines, "ret void", "}"])

    def intrinsic(self, name: str, kind: str, width: int, *args: str) -> str:
        """Call one of LLVM's own functions on vectors of `width` numbers."""
        vector = f"<{width} x {kind}>"
        function = f"@llvm.{name}.v{width}f{32 if kind == 'float' else 64}"
        self.declarations.add(f"declare {vector} {function}({', '.join([vector] * len(args))})")
        return self.emit(f"call {vector} {function}({', '.join(f'{vector} {arg}' for arg in args)})")


class _GraphWriter(Writer):
    """Writes a graph's nodes. The names of its tables and routines begin with `prefix`."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self.routines: dict[Routine, str] = {}
        self._prefix = prefix
        self._active = "%active"
        self._tables: dict[bytes, str] = {}
        self._names: dict[int, str] = {}
        self._masks: dict[int, str] = {}
        self._positions: dict[tuple[str, int], list[str]] = {}

    def called(self) -> tuple[list[str], set[str]]:
        """Return the definitions of the routines that were called, and all declarations."""
        definitions = [routine.definition(name) for routine, name in self.routines.items()]
        return [text for text, _ in definitions], self.declarations.union(*(needs for _, needs in definitions))

    def name(self, value: Value) -> str:
        """Return the operand for a value: the result of its node, or a vector of constants."""
        return self._names[value.index] if isinstance(value, Symbol) else _repeated(f"double {literal(value)}")

    def _mask(self, value: Value) -> str:
        if isinstance(value, Symbol) and value.index in self._masks:
            return self._masks[value.index]
        return self.emit(f"fcmp une {_VECTOR} {self.name(value)}, zeroinitializer")

    def _select(self, mask: str, a: str, b: str) -> str:
        return self.emit(f"select {_MASK} {mask}, {_VECTOR} {a}, {_VECTOR} {b}")

    def write(self, node: Symbol) -> None:
        """Write the instructions of one node. An operation that is in no table has a method `_write_<op>`."""
        op = node.op
        args = [self.name(arg) for arg in node.args]
        if op in TRUTH_VALUES:
            if op in _COMPARISONS:
                mask = self.emit(f"fcmp {_COMPARISONS[op]} {_VECTOR} {args[0]}, {args[1]}")
            else:
                masks = [*map(self._mask, node.args), _repeated("i1 true")]
                mask = self.emit(f"{'xor' if op == 'not' else op} {_MASK} {masks[0]}, {masks[1]}")
            self._masks[node.index] = mask
            result = self._select(mask, self.name(1.0), self.name(0.0))
        elif op in _ARITHMETIC:
            result = self.emit(f"{_ARITHMETIC[op]} {_VECTOR} {args[0]}, {args[1]}")
        elif op in _INTRINSICS:
            result = self.intrinsic(_INTRINSICS[op], "double", LANES, *args)
        else:
            result = getattr(self, f"_write_{op}")(node, *args)
        self._names[node.index] = result

    def _write_input(self, node: Symbol) -> str:
        return self.load("double", "%in", LANES * node.data[1], LANES)

    def _write_neg(self, node: Symbol, a: str) -> str:
        return self.emit(f"fneg {_VECTOR} {a}")

    def _write_where(self, node: Symbol, condition: str, a: str, b: str) -> str:
        return self._select(self._mask(node.args[0]), a, b)

    def _write_single(self, node: Symbol, a: str) -> str:
        rounded = self.emit(f"fptrunc {_VECTOR} {a} to {_SINGLES}")
        return self.emit(f"fpext {_SINGLES} {rounded} to {_VECTOR}")

    def _write_pow2(self, node: Symbol, k: str) -> str:
        """Write 2^k for a whole k, by moving k + 1023 into the exponent bits of a float."""
        shifted = self.emit(f"fadd {_VECTOR} {k}, {self.name(_SHIFTER + 1023)}")
        bits = self.emit(f"bitcast {_VECTOR} {shifted} to {_WORDS}")
        bits = self.emit(f"shl {_WORDS} {bits}, {_repeated('i64 52')}")
        return self.emit(f"bitcast {_WORDS} {bits} to {_VECTOR}")

    def _write_exponent(self, node: Symbol, a: str) -> str:
        """Write floor(log2(a)) for a positive a, by reading its exponent bits."""
        bits = self.emit(f"bitcast {_VECTOR} {a} to {_WORDS}")
        bits = self.emit(f"lshr {_WORDS} {bits}, {_repeated('i64 52')}")
        bits = self.emit(f"or {_WORDS} {bits}, {_repeated(f'i64 {int(literal(_SHIFTER), 16)}')}")
        shifted = self.emit(f"bitcast {_WORDS} {bits} to {_VECTOR}")
        return self.emit(f"fsub {_VECTOR} {shifted}, {self.name(_SHIFTER + 1023)}")

    def _write_parameter(self, node: Symbol) -> str:
        single = self.load("float", self.emit("bitcast i8* %parameters to float*"), node.data)
        return self.spread("double", self.emit(f"fpext float {single} to double"), LANES)

    def _write_lookup(self, node: Symbol, index: str) -> str:
        """Read table[index + offset]. The index is kept from 0 to `highest`, so that no stray memory is read."""
        table, offset, highest = node.data
        if table not in self._tables:
            self._tables[table] = self.constant(f"{self._prefix}.table{len(self._tables)}", table)
        if (index, highest) not in self._positions:
            top = self.name(float(highest))
            within = self._select(self.emit(f"fcmp ogt {_VECTOR} {index}, zeroinitializer"), index, self.name(0.0))
            within = self._select(self.emit(f"fcmp olt {_VECTOR} {within}, {top}"), within, top)
            whole = self.emit(f"fptosi {_VECTOR} {within} to <{LANES} x i32>")
            lanes = [self.emit(f"extractelement <{LANES} x i32> {whole}, i32 {lane}") for lane in range(LANES)]
            self._positions[index, highest] = [self.emit(f"zext i32 {lane} to i64") for lane in lanes]
        start = self.offset("double", self.emit(f"bitcast {self._tables[table]} to double*"), offset)
        return self.gather("double", [self.load("double", start, at) for at in self._positions[index, highest]])

    def _write_call(self, node: Symbol, *args: str) -> str:
        name = self.routines.setdefault(node.data, f"{self._prefix}.routine{len(self.routines)}")
        inputs, outputs = (self.allocate("double", LANES * count) for count in (len(args), node.data.n_outputs))
        for index, arg in enumerate(args):
            self.store("double", arg, inputs, LANES * index, LANES)
        self.lines.append(f"call void {name}(i64 {self._active}, double* {inputs}, i8* %parameters, double* {outputs})")
        return outputs

    def _write_item(self, node: Symbol, outputs: str) -> str:
        return self.load("double", outputs, LANES * node.data, LANES)


class _RowWriter(_GraphWriter):
    """Reads its inputs from the LANES rows that begin at %start."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__("@run")
        self._active = self.smaller(self.emit("sub i64 %count, %start"), LANES)
        last = self.emit("sub i64 %count, 1")
        rows = [self.smaller(self.emit(f"add i64 %start, {lane}"), last) for lane in range(LANES)]
        self.rows = [
            [self.offset("double", array, self.emit(f"mul i64 {row}, {width}")) for row in rows]
            for array, width in zip(("%first", "%second", "%out"), widths, strict=True)
        ]

    def _write_input(self, node: Symbol) -> str:
        return self.gather("double", [self.load("double", row, node.data[1]) for row in self.rows[node.data[0]]])


def routine_text(outputs: Sequence[Value], name: str) -> tuple[str, set[str]]:
    """Return the `Routine.definition` of a graph whose inputs are all of the first row."""
    writer = _GraphWriter(name)
    for node in ordered(outputs):
        writer.write(node)
    for column, value in enumerate(outputs):
        writer.store("double", writer.name(value), "%out", LANES * column, LANES)
    definitions, declarations = writer.called()
    return "\n".join([*definitions, writer.as_routine(name)]), declarations


def module_text(outputs: Sequence[Value], widths: Sequence[int]) -> tuple[str, list[Routine]]:
    """Return a module that computes `outputs` from rows of the two `widths`, and the routines that it calls."""
    writer = _RowWriter([*widths, len(outputs)])
    for node in ordered(outputs):
        writer.write(node)
    for lane, row in enumerate(writer.rows[2]):
        for column, value in enumerate(outputs):
            scalar = writer.emit(f"extractelement {_VECTOR} {writer.name(value)}, i32 {lane}")
            writer.store("double", scalar, row, column)
    definitions, declarations = writer.called()
    lines = [
        *sorted(declarations),
        *definitions,
        "define void @run(i64 %count, double* %first, double* %second, i8* %parameters, double* %out) {",
        "entry:",
        *writer.entry,
        "br label %test",
        "test:",
        "%start = phi i64 [0, %entry], [%next, %rows]",
        "%more = icmp slt i64 %start, %count",
        "br i1 %more, label %rows, label %done",
        "rows:",
        *writer.lines,
        f"%next = add i64 %start, {LANES}",
        "br label %test",
        "done:",
        "ret void",
        "}",
    ]
    return "\n".join(lines), list(writer.routines)
