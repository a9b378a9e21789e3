import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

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
        "limits",
        "models",
        "systems",
        "envs",
        "barriers",
        "filtering",
        "agents",
    ),
    *("wrappers", "episodes", "training", "sb3", "baselines", "commands", "cli", "__main__"),
]


def imports():
    """For each module, the package's modules that it imports from, in a function or not."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        found[name] = [node for node in nodes if node.module.startswith("pncbf_gym.")]
    return found


def test_parts_import_only_from_below_and_only_public_names():
    for module, nodes in imports().items():
        for node in nodes:
            assert not any(alias.name.startswith("_") for alias in node.names), module
            if module != "pncbf_gym":  # It only passes names on.
                assert FLOORS.index(node.module.split(".")[1]) <= FLOORS.index(module.split(".")[1]), module


def test_nothing_but_the_models_asks_which_kind_a_model_is():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] != "models":
            assert not re.search(r"\b(SimulatorModel|Equations|Choices)\b|\.simulated\b", path.read_text()), path


def test_no_modules_import_each_other_in_a_circle():
    modules = imports()
    needs = {
        module: {
            inner if (inner := f"{node.module}.{alias.name}") in modules else node.module
            for node in nodes
            for alias in node.names
        }
        for module, nodes in modules.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)
