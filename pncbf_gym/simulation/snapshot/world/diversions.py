"""Functions that are replaced while a copy is in use. To all but that copy, they still behave as the real ones."""

from collections.abc import Callable, Iterable, Mapping
from types import MethodType, ModuleType
from typing import Any

from pncbf_gym.simulation.snapshot.world.callers import INSIDE, in_copy

Real = Callable[..., Any]  # This is the function that a substitute stands for.


class Diversion:
    """Stands for the function or class `real`. A call from a copy goes to `substitute(real, *arguments)`."""

    __slots__ = ("is_method", "real", "substitute")

    def __init__(self, real: Any, substitute: Callable[..., Any], is_method: bool = False) -> None:
        self.real = real
        self.substitute = substitute
        self.is_method = is_method

    def __call__(self, /, *arguments: object, **options: object) -> Any:
        if in_copy():
            return self.substitute(self.real, *arguments, **options)
        return self.real(*arguments, **options)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if self.is_method and instance is not None:
            return MethodType(self, instance)
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real, name)

    # Code such as `os.stat in os.supports_fd` must get its usual answer.
    def __eq__(self, other: object) -> bool:
        return self is other or self.real is other

    def __hash__(self) -> int:
        return hash(self.real)

    # A class may be tested for, subclassed or named in an annotation while it is replaced.
    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self.real)

    def __mro_entries__(self, bases: tuple[Any, ...]) -> tuple[type]:
        return (self.real,)

    def __getitem__(self, parameters: object) -> Any:
        return self.real[parameters]

    def __or__(self, other: object) -> Any:
        return self.real | other

    def __ror__(self, other: object) -> Any:
        return other | self.real

    def __reduce__(self) -> tuple[object, ...]:
        return Diversion, (self.real, self.substitute, self.is_method)


class Listener(Diversion):
    """A diversion of every call in a copy's thread, including those that act for the whole process."""

    __slots__ = ()

    def __call__(self, /, *arguments: object, **options: object) -> Any:
        if INSIDE.copy is not None:
            return self.substitute(self.real, *arguments, **options)
        return self.real(*arguments, **options)


class QuietStream:
    """Stands for the output stream `real`, and drops what a copy writes to it."""

    __slots__ = ("real",)

    def __init__(self, real: Any) -> None:
        self.real = real

    def write(self, content: str | bytes) -> int:
        return len(content) if in_copy() else self.real.write(content)

    def writelines(self, lines: Iterable[str]) -> None:
        if not in_copy():
            self.real.writelines(lines)

    @property
    def buffer(self) -> "QuietStream":
        return QuietStream(self.real.buffer)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real, name)


def real_of(value: Any) -> Any:
    """Return what a value stands for, which is the value itself unless it is a replacement."""
    return value.real if type(value) in (Diversion, Listener, QuietStream) else value


class Patch:
    """Replaces some names of one module, class or dictionary. `undo` may be called at any time, and more than once.

    Args:
        substitutes: For each name, the substitute of a function, or None for an output stream.
        kind: The class of the functions' replacements.
    """

    def __init__(self, owner: Any, substitutes: Mapping[Any, Any], kind: type[Diversion] = Diversion) -> None:
        self._kind = kind
        self._is_class = isinstance(owner, type)
        self.replacements: dict[Any, Any] = {}
        self.owner = owner
        self._names = vars(owner) if isinstance(owner, type | ModuleType) else owner
        self._substitutes = substitutes
        self._originals: dict[Any, Any] = {}
        self._prepare()

    def _prepare(self) -> None:
        """Make the replacements for what the names now refer to. A class may inherit one, and have no original."""
        originals = {name: self._names[name] for name in self._substitutes if name in self._names}
        replacements: dict[Any, Any] = {}
        for name, substitute in self._substitutes.items():
            real = real_of(getattr(self.owner, name, None) if self._is_class else originals.get(name))
            if real is None:
                continue
            if substitute is None:
                replacements[name] = QuietStream(real)
            else:
                is_method = self._is_class and not isinstance(originals.get(name), staticmethod)
                replacements[name] = self._kind(real, substitute, is_method)
        self.replacements = replacements
        self._originals = originals

    def apply(self) -> None:
        if not self._originals.items() <= self._names.items():  # Other code has replaced one, as a test may.
            self._prepare()
        if self._is_class:
            for name, replacement in self.replacements.items():
                setattr(self.owner, name, replacement)
        else:
            self._names.update(self.replacements)

    def undo(self) -> None:
        """Put back each original, unless other code has meanwhile put something else in its place."""
        names = self._names
        originals = self._originals
        for name, replacement in self.replacements.items():
            if name not in names or names[name] is not replacement:
                continue
            if not self._is_class:
                names[name] = originals[name]
            elif name in originals:
                setattr(self.owner, name, originals[name])
            else:
                delattr(self.owner, name)
