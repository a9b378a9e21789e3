"""Programs: machine code that maps rows of numbers to rows of numbers, at an address that kernels can call."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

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


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**processor(), opt=2, jit=True)


def _object_code(text: str, cacheable: bool) -> bytes:
    """The compiled `text`. Within one folder of the cache, the text is all that the code depends on."""
    folder = cache_folder() if cacheable else None
    key = hashlib.sha256(text.encode()).hexdigest()[:32]
    if folder is not None:
        with contextlib.suppress(OSError):
            content = (folder / key).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return content[32:]
    module, target = llvm.parse_assembly(text), _target()
    module.triple, module.data_layout = llvm.get_process_triple(), str(target.target_data)
    module.verify()
    code = bytes(target.emit_object(module))
    if folder is not None:
        with contextlib.suppress(OSError, InputError):  # A full disk costs only time.
            write_atomically(folder / key, hashlib.sha256(code).digest() + code)
    return code


@lru_cache(maxsize=256)
def load(text: str, cacheable: bool) -> tuple[int, Any]:
    """The address of the module's function, and the engine that owns its memory."""
    with global_compiler_lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text, cacheable)))
        engine.finalize_object()
        return engine.get_function_address("run"), engine


class Program:
    """`formula(first, second)` compiled for rows of `widths` numbers.

    Attributes:
        address: For `jit.call`. It is valid while this object lives, and in this process alone.
        size: The entries of each row of the result.
        cost: A rough time for one row in microseconds, which decides when threads pay.
    """

    def __init__(self, formula: Formula, *widths: int) -> None:
        widths = (*widths, 0)[:2]
        outputs = lowered(formula, widths)
        text, self._routines = module_text(outputs, widths)
        self.address, self._engine = load(text, all(routine.cacheable for routine in self._routines))
        operations = sum(node.data.operations if node.op == "call" else 1 for node in ordered(outputs))
        self.size, self.cost = len(outputs), 0.01 + 1e-4 * operations

    def __call__(self, first: Array, second: Array | None = None, parameters: int = 0) -> Array:
        """The results (N, size) for rows of the widths, on the caller's thread."""
        out = np.empty((len(first), self.size))
        run_program(self.address, parameters, contiguous(first), contiguous(first if second is None else second), out)
        return out
