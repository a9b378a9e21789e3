import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pncbf_gym"
# Each folder may import only those before it.
FLOORS = [
    *(
        "compiled",
        "jobs",
        "tracing",
        "systems",
        "envs",
        "barriers",
        "filtering",
        "planning",
        "wrappers",
        "sb3",
        "episodes",
    ),
    *("evaluation", "verification", "training", "baselines", "reporting", "commands"),
]


def test_folders_import_only_from_below_and_only_public_names():
    for floor, folder in enumerate(FLOORS):
        for path in (PACKAGE / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("pncbf_gym."):
                    assert not any(alias.name.startswith("_") for alias in node.names), path
                    if path.name != "sb3_learning.py":  # It only keeps an old name alive.
                        assert node.module.split(".")[1] not in FLOORS[floor + 1 :], (path, node.module)
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOORS)
