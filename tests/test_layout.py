import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pncbf_gym"
# Each part may import only those before it.
FLOORS = [
    *(
        "errors",
        "arrays",
        "files",
        "packing",
        "generators",
        "compiled",
        "inputs",
        "actions",
        "limits",
        "sub_envs",
        "simulation",
        "readers",
        "models",
        "systems",
        "envs",
        "plans",
        "barriers",
        "filtering",
        "agents",
    ),
    *("wrappers", "episodes", "training", "sb3", "baselines", "commands", "cli", "__main__"),
]


def imported(source, module, is_package=False):
    """The full name of all that some source imports of the package, in any form, in a function or not."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name(
                "." * node.level + (node.module or ""), module if is_package else module.rpartition(".")[0]
            )
            names |= {f"{origin}.{alias.name}" for alias in node.names}
    return {name for name in names if name.split(".")[0] == "pncbf_gym"} - {"pncbf_gym.__version__"}


def upward(module, names):
    """The package itself is above every part."""

    def floor(name):
        part = f"{name}.".split(".")[1]
        return FLOORS.index(part) if part in FLOORS else len(FLOORS)

    return {name for name in names if floor(name) > floor(module) or name.rpartition(".")[2].startswith("_")}


def imports():
    found = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        found[name] = imported(path.read_text(), name, path.stem == "__init__")
    return found


def test_parts_import_only_from_below_and_only_public_names():
    assert {module: wrong for module, names in imports().items() if (wrong := upward(module, names))} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from pncbf_gym.training import run",
        "import pncbf_gym.training.run",
        "from ..training.run import Run",
        "from pncbf_gym import train",
        "def f():\n    import pncbf_gym",
        "from pncbf_gym.errors import _private",
    ],
)
def test_that_check_can_fail(line):
    assert upward("pncbf_gym.models.system", imported(line, "pncbf_gym.models.system"))


def test_no_modules_import_each_other_in_a_circle():
    modules = imports()
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in names} - {module}
        for module, names in modules.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)
