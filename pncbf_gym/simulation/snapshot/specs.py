"""A copy's own MjSpec, and the elements of it that the env holds, such as a body."""

from contextlib import suppress
from typing import Any

import mujoco

_LISTS = [name for name, value in vars(mujoco.MjSpec).items() if isinstance(value, property) and name.endswith("s")]


def copied(spec: mujoco.MjSpec) -> Any:
    """Return a copy of a spec. It is compiled, since `data.bind` accepts only the elements of such a one."""
    other = spec.copy()
    with suppress(ValueError):  # The env may be about to finish it.
        other.compile()
    return other


def _from_text(text: str, assets: dict[str, bytes], folder: str) -> "LazySpec":
    spec = mujoco.MjSpec.from_string(text, assets=assets)
    spec.modelfiledir = folder
    return LazySpec(spec)


class LazySpec:
    """Stands for an MjSpec, and copies it when it is first used. Most envs use theirs only at a reset, if at all."""

    __slots__ = ("_own", "_source")
    _own: Any
    _source: Any

    def __init__(self, source: Any) -> None:
        object.__setattr__(self, "_source", source.latest() if isinstance(source, LazySpec) else source)
        object.__setattr__(self, "_own", None)

    def latest(self) -> Any:
        """Return the spec as it now is, which must not be changed."""
        return self._source if self._own is None else self._own

    def own(self) -> Any:
        if self._own is None:
            object.__setattr__(self, "_own", copied(self._source))
        return self._own

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.own(), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.own(), name, value)

    def __reduce__(self) -> tuple[object, ...]:
        spec = self.own()
        return _from_text, (spec.to_xml(), dict(spec.assets), spec.modelfiledir)


def place_of(element: object, spec: mujoco.MjSpec) -> tuple[str, int] | None:
    """Return the name of the spec's list that has `element`, and its index there."""
    for name in _LISTS:
        members = getattr(spec, name)
        for index, member in enumerate(members if isinstance(members, list) else ()):
            if member is element:
                return name, index
    return None
