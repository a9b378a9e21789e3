"""When the model's fast step is known to be an env's own. Only then may it certify, in place of a copy.

That is known of Gymnasium's own envs, and of a step whose trace has seen all that it reads. Either must be set up as
the simulator's template is, which is checked at every step.
"""

from collections.abc import Callable
from inspect import getattr_static
from numbers import Real
from operator import attrgetter
from types import FunctionType
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Untraceable, ordered
from pncbf_gym.compiled.tracing.paths import trace
from pncbf_gym.compiled.tracing.reads import Reads
from pncbf_gym.compiled.tracing.stand_ins import STOCK, package_of
from pncbf_gym.generators import GLOBALS, Streams, borrowed_globals
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.simulation.layers import core_of, steps_alone
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.bindings import callbacks
from pncbf_gym.simulation.snapshot.parts import replaced

_KNOWN = ("gymnasium.envs.classic_control.", "gymnasium.envs.mujoco.", "pncbf_gym.envs.")
_SEED = "np_random_seed"
Check = Callable[[Any], bool]


def is_known(simulator: Simulator) -> bool:
    """Whether the template is of a class whose step reads nothing but its state and its settings."""
    core = core_of(env := simulator.stepped.env)
    functions = (each for kind in type(core).__mro__ for each in vars(kind).values() if isinstance(each, FunctionType))
    return (
        type(core).__module__.startswith(_KNOWN)
        and steps_alone(env)
        and not (simulator.access.is_given or simulator.has_masks)
        and not (simulator.engine and simulator.engine.may_sleep(core))
        and all(package_of(function) in (*STOCK, "typing") for function in functions)
    )


class _SameSettings:
    """Of an env that `is_known`."""

    def __init__(self, simulator: Simulator) -> None:
        core = core_of(Copy(simulator.template).env)
        # A property, such as a cost, follows from the state.
        found = {name: getattr_static(core, name) for name in dir(core) if _SEED not in name and name[:2] != "__"}
        names = [name for name, value in found.items() if isinstance(value, Real | str | list)]
        self._read, self._engine = attrgetter("__class__", "__class__.step", *names), simulator.engine
        self._settings, self._methods = (
            self._read(core),
            {name for name in found if callable(getattr(type(core), name, 0))},
        )
        self._model: Any = None
        self._parameters = self._engine and self._parameters_of(core)

    def _parameters_of(self, core: Any) -> list[bytes]:
        from pncbf_gym.simulation.snapshot.structs import parameters_of

        if core.model is not self._model:
            self._model, self._views = core.model, parameters_of(core.model)
            self._callbacks = [binding.accessors()[0] for binding in callbacks()]
        return [view.tobytes() for view in self._views]

    def __call__(self, env: Any) -> bool:
        core = core_of(env)
        if not (steps_alone(env) and self._methods.isdisjoint(vars(core)) and self._read(core) == self._settings):
            return False
        if self._engine is None:
            return True
        return self._parameters_of(core) == self._parameters and not any(read() for read in self._callbacks)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None, "_views": None, "_callbacks": None}


def _traced_reads(simulator: Simulator) -> Reads | None:
    """All that the step reads besides x, unless it may depend on something else that it changes."""
    copy, widths = Copy(simulator.template), [len(simulator.names), len(simulator.actions.low)]
    with copy as env, borrowed_globals():
        streams, reads, kept = Streams(GLOBALS), Reads(), list[Any]()

        def step(x: Array, row: Array) -> Array:
            for path, value in zip(kept, row[widths[1] :], strict=True):
                replaced(env, path, lambda _, value=value: value)  # type: ignore[misc]
            return simulator.advance(env, x, row[: widths[1]])

        trace(step, widths, reads, env)
        # Such as a count of the steps. As symbols, they show whether the next state depends on them.
        kept += [path for path in reads.assigned if path in reads.found and not _is_hidden(simulator, path)]
        if streams.have_moved() or not all(isinstance(reads.found[path], Real) for path in kept):
            return None
        outputs = trace(step, [widths[0], widths[1] + len(kept)], reads, env)
    if any(node.op == "input" and node.data >= (1, widths[1]) for node in ordered(outputs)):
        return None
    reads.found = {path: value for path, value in reads.found.items() if path not in reads.assigned}
    return reads if reads.complete else None


def _is_hidden(simulator: Simulator, path: tuple[Any, ...]) -> bool:
    return any(entries.path == path for entries in simulator.hidden)


def _never(env: Any) -> bool:
    return False


def check_for(simulator: Simulator, traced: Callable[[], bool]) -> Check:
    """Says of an env, with the wrappers that a copy would have, whether the simulator is known to step as it does."""
    if is_known(simulator):
        return _SameSettings(simulator)
    try:
        reads = _traced_reads(simulator) if simulator.engine is None and traced() else None
    except (Exception, Untraceable):  # A counter may be used in a way that no symbol can be.
        return _never
    return _never if reads is None else lambda env: not reads.changed(env)
