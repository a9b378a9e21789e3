"""Programs: machine code that maps rows of numbers to rows of numbers, at an address that kernels can call."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from functools import lru_cache

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.cache import cache_folder, processor
from pncbf_gym.compiled.codegen import module_text
from pncbf_gym.compiled.elementary import lowered
from pncbf_gym.compiled.graph import Value, ordered
from pncbf_gym.compiled.jit import call, kernel
from pncbf_gym.errors import InputError
from pncbf_gym.files import write_atomically

Formula = Callable[[list[Value], list[Value]], Sequence[Value]]


@kernel
def run_program(address: int, parameters: int, first: Array, second: Array, out: Array) -> None:
    call(address, len(out), first, second, parameters, out)


def _target() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**processor(), opt=2, jit=True)


def _object_code(text: str, cacheable: bool) -> bytes:
    """Compile LLVM code, or read it from the cache. Within one folder of that, it depends on the text alone."""
    folder = cache_folder() if cacheable else None
    key = hashlib.sha256(text.encode()).hexdigest()[:32]
    if folder is not None:
        with contextlib.suppress(OSError):
            content = (folder / key).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return content[32:]
    module = llvm.parse_assembly(text)
    target = _target()
    module.triple = llvm.get_process_triple()
    module.data_layout = str(target.target_data)
    module.verify()
    code = bytes(target.emit_object(module))
    if folder is not None:
        with contextlib.suppress(OSError, InputError):  # A full disk costs only time.
            write_atomically(folder / key, hashlib.sha256(code).digest() + code)
    return code


@lru_cache(maxsize=256)
def load(text: str, cacheable: bool) -> tuple[int, object]:
    """Return the address of a module's function, and the engine that owns its memory."""
    with global_compiler_lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text, cacheable)))
        engine.finalize_object()
        return engine.get_function_address("run"), engine


class Program:
    """`formula(first, second)` compiled for rows of `widths` numbers.

    Attributes:
        address: What `jit.call` takes. It is valid while this object lives, and in this process alone.
        size: The number of entries in each row of the result.
        cost: A rough time for one row in microseconds, which decides when threads pay.
    """

    def __init__(self, formula: Formula, *widths: int) -> None:
        widths = (*widths, 0)[:2]
        outputs = lowered(formula, widths)
        text, self._routines = module_text(outputs, widths)
        self.address, self._engine = load(text, all(routine.cacheable for routine in self._routines))
        operations = sum(node.data.operations if node.op == "call" else 1 for node in ordered(outputs))
        self.size = len(outputs)
        self.cost = 0.01 + 1e-4 * operations

    def __call__(self, first: Array, second: Array | None = None, parameters: int = 0) -> Array:
        """Return the results (N, size) for rows of the arguments. It runs on the caller's thread."""
        out = np.empty((len(first), self.size))
        run_program(self.address, parameters, contiguous(first), contiguous(first if second is None else second), out)
        return out
