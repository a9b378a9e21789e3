"""Decide whether an env is known to do no more than a faster form of its step. Only then may that form certify.

That is known of Gymnasium's own classes, and of a step whose trace has seen all that it reads. Either must be set up as
the template is, which is checked at every step. A match so far is not knowledge.
"""

from collections.abc import Callable
from functools import cached_property, partial
from inspect import getattr_static
from numbers import Real
from operator import attrgetter
from types import FunctionType
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Untraceable, ordered
from pncbf_gym.compiled.tracing.paths import trace
from pncbf_gym.compiled.tracing.reads import Reads
from pncbf_gym.compiled.tracing.stand_ins import STOCK, package_of
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.generators import GLOBALS, Streams, borrowed_globals
from pncbf_gym.simulation.env_copy import step_copy
from pncbf_gym.simulation.layers import Env, acting_wrapper, core_of
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.bindings import callbacks
from pncbf_gym.simulation.snapshot.parts import replaced
from pncbf_gym.simulation.template import Template

_KNOWN = ("gymnasium.envs.classic_control.", "gymnasium.envs.mujoco.", "pncbf_gym.envs.")
_SEED = "np_random_seed"
# It takes an env with the wrappers that a copy would have. It returns why the env may do more, or None if it does not.
Check = Callable[[Env], str | None]


def _doubt_of_wrappers(env: Env) -> str | None:
    wrapper = acting_wrapper(env)
    return None if wrapper is None else f"the wrapper {type(wrapper).__name__} takes part in each step"


def doubt_of_class(template: Template) -> str | None:
    """Return why the template's step may read more than its state and its settings, or None if it is known not to."""
    core = core_of(template.env)
    kind = type(core)
    methods = [each for base in kind.__mro__ for each in vars(base).values() if isinstance(each, FunctionType)]
    if not kind.__module__.startswith(_KNOWN) or any(package_of(each) not in (*STOCK, "typing") for each in methods):
        return f"{kind.__name__} has a step of its own"
    if template.layout.access.is_given or template.layout.has_masks:
        return "the env's state or its masks come from functions of yours"
    return _doubt_of_wrappers(template.env)


class _SameSettings(Transient):
    """The check for an env of a known class."""

    def __init__(self, template: Template) -> None:
        core = core_of(template.env)
        # A property, such as a cost, follows from the state.
        found = {name: getattr_static(core, name) for name in dir(core) if _SEED not in name and name[:2] != "__"}
        names = [name for name, value in found.items() if isinstance(value, Real | str | list)]
        self._read = attrgetter("__class__", "__class__.step", *names)
        self._settings = self._read(core)
        self._methods = {name for name in found if callable(getattr(type(core), name, None))}
        self._has_physics = template.layout.data_path is not None

    @cached_property
    def _callback_getters(self) -> list[Callable[[], object]]:
        return [binding.accessors()[0] for binding in callbacks()] if self._has_physics else []

    def __call__(self, env: Env) -> str | None:
        core = core_of(env)
        if not self._methods.isdisjoint(vars(core)) or self._read(core) != self._settings:
            return "the env's settings or methods have been changed"
        for get in self._callback_getters:
            if get():
                return "a MuJoCo callback is set"
        return _doubt_of_wrappers(env)


def step_from_state(env: Env, layout: Layout, x: Array, u: Array) -> Array:
    """Return the state that follows x on a copy that has no MjData. This can be traced."""
    layout.restore(env, x)
    result = step_copy(env, layout, u)
    parts = [layout.save(env)]
    for source in layout.reports.places:
        parts.append([source.read(result)] if source in layout.reports.keys else source.read(env))  # type: ignore[union-attr, arg-type]
    return np.concatenate(parts)


def _traced_reads(template: Template) -> Reads | None:
    """Return all that the step reads besides x, or None if it may depend on something else that it changes."""
    layout = template.layout
    n_u = len(layout.actions.low)
    reads = Reads()
    counters: list[Any] = []
    with Copy(template.snapshot) as env, borrowed_globals():

        def step(x: Array, row: Array) -> Array:
            for path, value in zip(counters, row[n_u:], strict=True):
                replaced(env, path, lambda _, value=value: value)  # type: ignore[misc]
            return step_from_state(env, layout, x, row[:n_u])

        streams = Streams(GLOBALS)
        trace(step, [layout.width, n_u], reads, env)
        # A step may keep numbers outside the state, such as a count. As symbols, they show whether it depends on them.
        hidden = [entries.path for entries in layout.hidden]
        counters += [path for path in reads.assigned if path in reads.found and path not in hidden]
        if streams.have_moved() or not all(isinstance(reads.found[path], Real) for path in counters):
            return None
        outputs = trace(step, [layout.width, n_u + len(counters)], reads, env)
    if any(node.op == "input" and node.data >= (1, n_u) for node in ordered(outputs)):
        return None
    reads.found = {path: value for path, value in reads.found.items() if path not in reads.assigned}
    return reads if reads.complete else None


def always(doubt: str | None, env: Env) -> str | None:
    """Give the same verdict on any env. With the verdict bound, this is a `Check`."""
    return doubt


def _same_reads(reads: Reads, env: Env) -> str | None:
    changed = reads.changed(env)
    return f"the env's {reads.name(changed[0])} has been changed" if changed else None


def check_for(template: Template, is_traced: Callable[[], bool]) -> Check:
    """Return the check for the envs of a template. `is_traced` says whether its step has been compiled."""
    doubt = doubt_of_class(template)
    if doubt is None:
        return _SameSettings(template)
    if template.layout.data_path is not None:
        return partial(always, doubt)
    if not is_traced():
        return partial(always, "the env's step cannot be compiled")
    try:
        reads = _traced_reads(template)
    except (Exception, Untraceable):  # A counter may be used in a way that no symbol can be.
        reads = None
    if reads is None:
        return partial(always, "the env's step reads more than its state")
    return partial(_same_reads, reads)
