"""Pickle an env and its bindings, and name the part that is to blame if that fails."""

import io
import pickle
from typing import Any

from pncbf_gym.simulation.layers import chain, core_of
from pncbf_gym.simulation.snapshot.bindings import Bindings
from pncbf_gym.simulation.snapshot.contents import Contents, Reduction
from pncbf_gym.simulation.snapshot.refusals import Uncopyable, refusal
from pncbf_gym.simulation.snapshot.scope import Scope
from pncbf_gym.simulation.snapshot.sharing import SHARED_NAMES, may_be_shared
from pncbf_gym.simulation.snapshot.treatments import shared_by_request, treatment_of

_TRIES = 5


class Writer(pickle.Pickler):
    """Writes to `stream` the env, then lists of its bindings' values, and last the generators of its spaces.

    Args:
        shared: The classes of what a copy is to share with its original.

    Attributes:
        counted: The length of the part of the stream that belongs in the fingerprint.
    """

    def __init__(self, env: object, scope: Scope, shared: tuple[type, ...]) -> None:
        self.stream = io.BytesIO()
        self.contents = Contents(scope, frozenset(getattr(core_of(env), SHARED_NAMES, ())))
        self.counted = 0
        self._shared = shared
        super().__init__(self.stream, pickle.HIGHEST_PROTOCOL)

    def reducer_override(self, value: object) -> Reduction:
        kind = type(value)
        if issubclass(kind, self._shared):
            return self.contents.share(value, b"")
        return treatment_of(kind)(self.contents, value)

    def as_requested(self, name: str, value: object) -> Any:
        return shared_by_request(value) if name in self.contents.shared_names else value

    def write(self, env: object) -> None:
        contents = self.contents
        self.dump(env)
        done = 0
        while values := contents.bound.read(done):  # These can lead to more local functions, and so to more bindings.
            if contents.shared_names:
                names = [binding.name for binding in contents.bound.members[done:]]
                values = list(map(self.as_requested, names, values))
            done += len(values)
            self.dump(values)
        self.counted = self.stream.tell()
        marks = len(contents.marks)
        self.dump([(space, vars(space).get("_np_random")) for space in contents.spaces])
        del contents.marks[marks:]
        contents.link()


def _attempt(env: object, scope: Scope, shared: tuple[type, ...]) -> Writer:
    """Write the env, and try again if one of its threads, such as a logger's, changed a container meanwhile."""
    tries = 0
    while True:
        tries += 1
        try:
            writer = Writer(env, scope, shared)
            writer.write(env)
            return writer
        except RuntimeError as error:
            if tries == _TRIES or "during iteration" not in str(error):
                raise


def written(env: object, scope: Scope, shared: tuple[type, ...]) -> Writer:
    """Return a writer that has written the env with all of its bindings, and bring `scope` up to date."""
    if not scope.is_current():
        scope.forget()
    scope.is_whole = False
    while not scope.is_whole:
        size = scope.size()
        try:
            writer = _attempt(env, scope, shared)
        except Exception as error:  # An extension's object can refuse in any way.
            raise _blame(env, scope, shared, error) from None
        scope.is_whole = scope.size() == size
    return writer


def _blame(env: object, scope: Scope, shared: tuple[type, ...], error: Exception) -> Uncopyable:
    """Return the refusal of an env that could not be written. Each part is tried alone, to name the one that fails."""
    layers = chain(env)
    core = layers[-1]
    parts = []
    for layer in layers:
        parts += [(layer, "its attribute", name, value) for name, value in getattr(layer, "__dict__", {}).items()]
    for binding, value in zip(scope.bindings.members, scope.bindings.read(), strict=True):
        parts.append((core, f"the {binding.kind}", binding.name, value))
    for layer, kind, name, value in parts:
        writer = Writer(env, scope, (*shared, *map(type, layers)))
        writer.contents.bound = Bindings()
        try:
            writer.write(writer.as_requested(name, value))
        except Exception as own:
            repair = ""
            if may_be_shared(value):
                names = sorted({*writer.contents.shared_names, name})
                repair = f"If {name} never changes, let copies share it: env.unwrapped.{SHARED_NAMES} = {names}."
            cause = f"{type(layer).__name__} cannot be copied, because of {kind} {name!r}: {own}"
            return refusal(env, cause, repair, layer)
    return refusal(env, f"{type(core).__name__} cannot be copied: {error}")
