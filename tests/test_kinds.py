"""A model supplies what the rest of the package needs, which seldom asks what kind of model it is.

A question is any of these, outside the folders of the models and of their readers:

- a read of a flag: an attribute of a model, of its tables or of its reader, whose default is a bool or None;
- a test of anything else that they hold or return, for its truth or against a constant;
- a test of their class.

Each read counts once, however often its result is used.
"""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import pncbf_gym
from pncbf_gym.models.model import Model
from pncbf_gym.readers.reader import Reader

PACKAGE = Path(pncbf_gym.__file__).parent
SUPPLIERS = ("models", "readers")
MOST_QUESTIONS = 14
# The `model` of these is MuJoCo's or an agent's.
OTHER_MODELS = re.compile(r"\b(datas?|_?actuation|self)(\[\d\])*$")
# These say how things stand at the moment, or what the user gave, whatever the kind of model.
NO_KIND = {"functions", "actions", "allowed", "changed", "distrust", "follow_h", "simulators", "forecast"}


def family(base):
    return [base, *(member for child in base.__subclasses__() for member in family(child))]


def classes_of_the_package():
    for module in pkgutil.walk_packages([str(PACKAGE / "models")], "pncbf_gym.models."):
        importlib.import_module(module.name)
    return [kind for kind in (*family(Model), *family(Reader)) if kind.__module__.startswith("pncbf_gym.")]


def flags_of(classes):
    """Return the attributes of these classes, and the fields of the tables in them, that default to a bool or None."""
    defaults = [pair for kind in classes for pair in inspect.getmembers_static(kind) if pair[0][0] != "_"]
    for _, value in list(defaults):
        if hasattr(value, "_asdict"):
            defaults += value._asdict().items()
    return {name for name, value in defaults if value is None or isinstance(value, bool)}


class Questions(ast.NodeVisitor):
    """Finds the questions in one file. It follows what is assigned to a name or to an attribute of `self`."""

    def __init__(self, classes):
        self.flags = flags_of(classes)
        self.class_names = {kind.__name__ for kind in classes}
        self.tables = {name for name, value in vars(Model).items() if hasattr(value, "_asdict")}
        self.owners = set()
        self.supplied = {}
        self.found = set()

    def is_owner(self, node):
        """Return whether an expression is a model, one of its tables, or a reader."""
        if isinstance(node, ast.NamedExpr):
            return self.is_owner(node.value)
        if isinstance(node, ast.IfExp):
            return self.is_owner(node.body) or self.is_owner(node.orelse)
        if isinstance(node, ast.Call):
            return ast.unparse(node.func).rpartition(".")[2] in ("reader", "reader_for")
        if isinstance(node, ast.Attribute):
            is_table = node.attr in self.tables and self.is_owner(node.value)
            is_model = node.attr == "model" and not OTHER_MODELS.search(ast.unparse(node.value))
            if is_model or is_table or node.attr in ("reader", "_read"):
                return True
        return ast.unparse(node) in self.owners

    def origin(self, node):
        """Return where an expression was read from an owner, if it was and is no flag."""
        if isinstance(node, ast.NamedExpr):
            return self.origin(node.value)
        member = node.func if isinstance(node, ast.Call) else node
        if isinstance(member, ast.Attribute) and self.is_owner(member.value):
            return None if member.attr in self.flags | NO_KIND else node
        return self.supplied.get(ast.unparse(node))

    def assign(self, target, value):
        if isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
            for pair in zip(target.elts, value.elts, strict=False):
                self.assign(*pair)
        elif self.is_owner(value):
            self.owners.add(ast.unparse(target))
        elif self.origin(value):
            self.supplied[ast.unparse(target)] = self.origin(value)

    def note(self, node):
        self.found.add((node.lineno, node.col_offset, ast.unparse(node)))

    def test(self, *nodes):
        for node in filter(None, map(self.origin, nodes)):
            self.note(node)

    def visit_FunctionDef(self, node):
        owners = set(self.owners)
        supplied = dict(self.supplied)
        for argument in (*node.args.args, *node.args.kwonlyargs):
            if argument.annotation and self.names_a_class(argument.annotation):
                self.owners.add(argument.arg)
        self.generic_visit(node)
        self.owners = owners | {name for name in self.owners if name.startswith("self.")}
        self.supplied = supplied | {name: read for name, read in self.supplied.items() if name.startswith("self.")}

    def names_a_class(self, node):
        names = {getattr(part, "id", getattr(part, "attr", None)) for part in ast.walk(node)}
        return bool(names & (self.class_names | {"CompiledModel", "Checks", "Effort"}))

    def generic_visit(self, node):
        if isinstance(node, ast.Assign):
            for target in node.targets:
                self.assign(target, node.value)
        elif isinstance(node, ast.NamedExpr | ast.AnnAssign) and node.value is not None:
            self.assign(node.target, node.value)
        elif isinstance(node, ast.Attribute):
            if isinstance(node.ctx, ast.Load) and node.attr in self.flags and self.is_owner(node.value):
                self.note(node)
        elif isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
            self.test(node.test)
        elif isinstance(node, ast.comprehension):
            self.test(*node.ifs)
        elif isinstance(node, ast.BoolOp):
            self.test(*(node.values[:-1] if isinstance(node.op, ast.Or) else node.values))
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            self.test(node.operand)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if any(isinstance(side, ast.Constant) or ast.unparse(side).isupper() for side in sides):
                self.test(*sides)
        elif isinstance(node, ast.Call):
            self.call(node)
        elif isinstance(node, ast.MatchClass) and self.names_a_class(node.cls):
            self.note(node)
        super().generic_visit(node)

    def call(self, node):
        function = ast.unparse(node.func)
        if function == "bool":
            self.test(*node.args)
        elif (function in ("isinstance", "issubclass") and self.names_a_class(node.args[1])) or (
            function in ("type", "hasattr", "getattr", "vars") and node.args and self.is_owner(node.args[0])
        ):
            self.note(node)


def questions_in(source, classes):
    finder = Questions(classes)
    finder.visit(ast.parse(source))
    return sorted(finder.found)


def test_few_places_ask_what_kind_a_model_is():
    classes = classes_of_the_package()
    found = [
        f"{path.relative_to(PACKAGE)}:{line}: {text}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if path.relative_to(PACKAGE).parts[0] not in SUPPLIERS
        for line, _, text in questions_in(path.read_text(), classes)
    ]
    assert len(found) <= MOST_QUESTIONS, "Let the model supply what these need:\n" + "\n".join(found)


class Renamed(Model):
    is_bumpy = False
    world = None


@pytest.mark.parametrize(
    "source",
    [
        "system.model.smooth",
        "system.model.is_bumpy",
        "model = system.model\nmodel.world",
        "size, kind = 3, system.model\nkind.random",
        "if (kind := barrier.system.model).random: pass",
        "checks = system.model.checks\nchecks.prunes",
        "class A:\n def f(self, system): self._kind = system.model\n def g(self): return self._kind.obstacle_field",
        "def f(rough: Model): return rough.env",
        "def f(compiled: CompiledModel):\n if compiled.random_step: pass",
        "def f(reader: Reader): return reader.extend",
        "system.model.default_seed == NO_SEED",
        "1 if system.model.at_start() else 0",
        "start = system.model.at_start()\nstart is None",
        "not system.model.hidden",
        "bool(system.model.reports)",
        "isinstance(anything, SimulatedModel | int)",
        "type(system.model).__name__",
        "hasattr(system.model, 'template')",
        "match anything:\n case Equations(): pass",
    ],
)
def test_a_question_is_found_under_any_name(source):
    assert len(questions_in(source, [*classes_of_the_package(), Renamed])) == 1


@pytest.mark.parametrize("source", ["rng.random()", "wrapper.env", "2 * system.model.effort.stride", "data.model.env"])
def test_nothing_else_is(source):
    assert questions_in(source, classes_of_the_package()) == []
