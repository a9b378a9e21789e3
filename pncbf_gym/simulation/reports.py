"""What h reads besides the state: a step's reward and info, the env's attributes, and what MuJoCo holds by name."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.limits.limit import Limit
from pncbf_gym.limits.quantities import Named

REWARD = "the reward"  # This is its key, as if it were in the info.
_ABSENT = -8191.0625  # This stands in a state for a key that an info lacks. It is finite, and float32 holds it exactly.


@dataclass(frozen=True)
class Key:
    """A number in a step's info. It is `optional` if only some steps have it."""

    name: str
    optional: bool = field(default=False, compare=False)

    def read(self, result: tuple[Any, ...]) -> Any:
        """Return the number from the `result` of a step. It may be a symbol."""
        info = {**result[-1], REWARD: result[1]}
        if self.name not in info and self.optional:
            return _ABSENT
        if self.name not in info or np.ndim(info[self.name]):
            names = ", ".join(repr(name) for name, value in result[-1].items() if np.isscalar(value))
            raise InputError(
                f"h reads info[{self.name!r}], which is no number that the env's step reports",
                f"It has {names or 'none'}. For a key that only some steps have, use info.get.",
            )
        return info[self.name]


@dataclass(frozen=True)
class Attribute:
    """The numbers in an attribute of the env or of its wrappers."""

    name: str

    def read(self, env: Any) -> Array:
        return np.array(env.get_wrapper_attr(self.name), float).ravel()


Source = Key | Attribute | Named | Limit


class Unforeseen(InputError):
    """h has asked for a `source` that it had not asked for before."""

    def __init__(self, source: Source) -> None:
        super().__init__(f"h reads {source} at this state, and at none of those tried. Read it before any branch of h.")
        self.source = source


class Info(Mapping[str, Any]):
    """The second argument of h. Its methods give what the env, or its MuJoCo `data`, holds after the step."""

    def __init__(self, keys: Iterable[str], read: Callable[[Source], Array]) -> None:
        self._keys = list(keys)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        return self._read(Key(key))[0]

    def __contains__(self, key: object) -> bool:
        return bool(self._read(Key(str(key), optional=True))[0] != _ABSENT)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if self.__contains__(key) else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def reward(self) -> Any:
        """The step's reward."""
        return self[REWARD]

    def attribute(self, name: str) -> Array:
        """Return the numbers in an attribute of the env, such as a hazard's place, flattened."""
        return self._read(Attribute(name))

    def body(self, name: str) -> Array:
        """Return a body's position in the world, (3,)."""
        return self._read(Named("body", name))

    def site(self, name: str) -> Array:
        """Return a site's position in the world, (3,)."""
        return self._read(Named("site", name))

    def geom(self, name: str) -> Array:
        """Return a geom's position in the world, (3,)."""
        return self._read(Named("geom", name))

    def sensor(self, name: str) -> Array:
        """Return a sensor's values, (dim,)."""
        return self._read(Named("sensor", name))

    def contact_force(self, body: str) -> Array:
        """Return the sum of the outside forces on a body, in the world's axes, (3,). Gravity is not among them."""
        return self._read(Named("contact_force", body))

    def limit(self, limit: Limit) -> Array:
        """Return the h of one of `pncbf_gym.limits`, (1,)."""
        return self._read(limit)


@dataclass(frozen=True)
class Reports:
    """The sources that h reads, which end the system's state.

    Attributes:
        places: Where each source lies among the reports.
        names: The name of each entry.
    """

    places: Mapping[Source, slice] = field(default_factory=dict)
    names: tuple[str, ...] = ()

    @cached_property
    def keys(self) -> list[Key]:
        """The sources that only a step can give."""
        return [source for source in self.places if isinstance(source, Key)]

    @cached_property
    def attributes(self) -> list[Attribute]:
        return [source for source in self.places if isinstance(source, Attribute)]

    @cached_property
    def measured(self) -> list[Named | Limit]:
        """The sources that are measured on MuJoCo's data, in every frame."""
        return [source for source in self.places if isinstance(source, Named | Limit)]

    def with_source(self, source: Source, size: int) -> "Reports":
        """Return these reports with one more source of `size` entries, unless they have it already."""
        if source in self.places:
            return self
        place = slice(len(self.names), len(self.names) + size)
        kind = getattr(source, "kind", "limit" if isinstance(source, Limit) else "attribute")
        names = [source.name] if isinstance(source, Key) else [f"{kind} {source.name} {i}" for i in range(size)]
        return replace(self, places={**self.places, source: place}, names=(*self.names, *names))

    def on_whole_state(self, h: Callable[..., Any], size: int, first: int) -> Callable[[Array], Any]:
        """Return `h(x, info)` as a function of the system's state alone.

        That state begins with the `size` entries that h takes as x, and has the reports from `first` on.
        """
        places = {source: slice(first + place.start, first + place.stop) for source, place in self.places.items()}
        keys = [key.name for key in self.keys]

        def whole(x: Array) -> Any:
            def read(source: Source) -> Array:
                if source not in places:
                    raise Unforeseen(source)
                return x[places[source]]

            return h(x[:size], Info(keys, read))

        return whole
