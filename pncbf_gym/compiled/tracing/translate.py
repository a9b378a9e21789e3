"""Turn a plain Python function, and the helpers that it calls, into Numba functions."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from pncbf_gym.compiled.tracing.stand_ins import names_in


@overload(np.clip, strict=False)
def _clip_a_number(a: Any, a_min: Any, a_max: Any) -> Any:
    """Numba's own np.clip takes arrays alone."""
    if all(isinstance(item, numba.types.Number) for item in (a, a_min, a_max)):
        return lambda a, a_min, a_max: min(max(a, a_min), a_max)
    return None


def _references(function: FunctionType) -> dict[str, Any]:
    """The globals and closure variables that `function` reads."""
    found = {name: function.__globals__[name] for name in names_in(function) if name in function.__globals__}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return found | {name: cell.cell_contents for name, cell in cells}


def _is_helper(value: Any) -> bool:
    return isinstance(value, FunctionType) and not (value.__module__ or "").startswith(("numpy", "numba"))


class _FloatLiterals(ast.NodeTransformer):
    """Rewrite `np.array([[0], [1 / m]])`, whose rows of mixed type Numba rejects, to hold floats alone."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "attr", "") in ("array", "asarray") and node.args:
            rows = getattr(node.args[0], "elts", [])
            for row in rows:
                if isinstance(row, ast.List | ast.Tuple):
                    row.elts = [ast.BinOp(item, ast.Mult(), ast.Constant(1.0)) for item in row.elts]
        return node


def _with_float_literals(function: FunctionType, namespace: dict[str, Any]) -> FunctionType | None:
    try:
        node: Any = ast.parse(textwrap.dedent(inspect.getsource(function)).strip().rstrip(","))
    except (OSError, SyntaxError):
        return None
    found = [item for item in ast.walk(node) if isinstance(item, ast.FunctionDef | ast.Lambda)]
    if function.__name__ == "<lambda>" and len(found) != 1:
        return None
    module = ast.Module([found[0] if isinstance(found[0], ast.FunctionDef) else ast.Expr(found[0])], [])
    module = ast.fix_missing_locations(_FloatLiterals().visit(module))
    compiled = compile(module, function.__code__.co_filename, "exec")
    code = [item for item in compiled.co_consts if isinstance(item, CodeType)][-1]
    return FunctionType(code, namespace, function.__name__, function.__defaults__)


def translate(function: Callable[..., Any], *, rewrite: bool) -> Any:
    """A lazily compiled copy of `function`. With `rewrite`, matrix literals are made all-float first."""
    if not isinstance(function, FunctionType):
        return function
    references = {
        name: translate(value, rewrite=rewrite) if _is_helper(value) else value
        for name, value in _references(function).items()
    }
    namespace = {"__name__": __name__, "__builtins__": __builtins__, **references}
    copy = _with_float_literals(function, namespace) if rewrite else None
    if copy is None:
        cells = tuple(CellType(references[name]) for name in function.__code__.co_freevars)
        copy = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, cells)
    return numba.njit(error_model="numpy", boundscheck=True)(copy)
