"""Stand-ins for things that lead out of the process. They take whatever is sent to them, and make up no data."""

from collections.abc import Iterator
from typing import Any, NoReturn

from pncbf_gym.simulation.layers import chain
from pncbf_gym.simulation.snapshot.refusals import refusal_of_act
from pncbf_gym.simulation.snapshot.world.callers import INSIDE

_READING = ("read", "recv", "accept", "get_nowait")


class Outlet:
    """Stands for a connection, a process, a thread or a writer.

    Its attributes, items and results are outlets too. Using any of those as data is refused, since the step would then
    depend on something that the copy does not have.

    Args:
        label: What it stands for, as an error names it.
        is_result: Whether it came from another outlet. The original itself may be tested with `if`.
    """

    __slots__ = ("_is_result", "_label")
    _is_result: bool
    _label: str

    def __init__(self, label: str, is_result: bool = False) -> None:
        object.__setattr__(self, "_label", label)
        object.__setattr__(self, "_is_result", is_result)

    def _absorb(self, *arguments: object, **options: object) -> Any:
        return type(self)(self._label, is_result=True)

    def _ignore(self, *arguments: object) -> None:
        pass

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise refusal_of_act(f"read from {self._label}{self._place()}")

    def _place(self) -> str:
        for layer in chain(getattr(INSIDE.copy, "env", None)):
            for name, value in getattr(layer, "__dict__", {}).items():
                if isinstance(value, Outlet) and value._label == self._label and not value._is_result:
                    return f" (the attribute {name!r})"
        return ""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith(_READING):
            return self._refuse
        return self._absorb()

    def __bool__(self) -> bool:
        if self._is_result:
            self._refuse()
        return True

    def __eq__(self, other: object) -> bool:
        if self._is_result and not isinstance(other, Outlet):
            self._refuse()
        return self is other

    def __len__(self) -> int:
        return 0

    def __enter__(self) -> "Outlet":
        return self

    def __repr__(self) -> str:
        return f"<stand-in for {self._label}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._label, self._is_result)

    __hash__ = object.__hash__
    __call__ = __getitem__ = __neg__ = _absorb
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _absorb
    __truediv__ = __floordiv__ = __mod__ = __and__ = __or__ = _absorb
    __setattr__ = __delattr__ = __setitem__ = __delitem__ = __exit__ = _ignore
    __float__ = __index__ = __array__ = __iter__ = __contains__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


class Blank(Outlet):
    """Stands for a display or a recorder, whose answers steer only the drawing or the recording.

    It is open and empty, so such code runs on. It still gives no numbers.
    """

    __slots__ = ()

    def _no(self, other: object) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "closed":
            return False
        return self._absorb()

    def __bool__(self) -> bool:
        return True

    def __index__(self) -> int:  # type: ignore[override]
        return 0

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        return iter(())

    __hash__ = object.__hash__
    __eq__ = object.__eq__
    __contains__ = __lt__ = __le__ = __gt__ = __ge__ = _no  # type: ignore[assignment]


class Process(Outlet):
    """Stands for a child process or a thread, which runs until it is waited for, and then has ended well."""

    __slots__ = ("returncode",)
    returncode: int | None

    def __init__(self, label: str, is_result: bool = False) -> None:
        super().__init__(label, is_result)
        object.__setattr__(self, "returncode", None)

    def poll(self) -> int | None:
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        object.__setattr__(self, "returncode", 0)
        return 0

    def is_alive(self) -> bool:
        return self.returncode is None

    def join(self, timeout: float | None = None) -> None:
        self.wait()

    def communicate(self, input: object = None, timeout: float | None = None) -> tuple[Any, Any]:
        self.wait()
        return self._absorb(), self._absorb()
