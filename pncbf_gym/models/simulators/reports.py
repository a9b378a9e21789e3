"""What h reads besides the state: a step's reward and info, the env's attributes, and what MuJoCo holds by name."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError

INFO, ATTRIBUTE, CONTACT_FORCE, LIMIT = "info", "attribute", "contact_force", "limit"
REWARD = "the reward"  # Its key, as if it were in the info.
# INFO or a method of `Info`, and its argument.
Source = tuple[str, Any]
_ABSENT = -8191.0625  # Stands in a state for a key that an info lacks. It is finite, and float32 holds it exactly.


class Unforeseen(InputError):
    """h has asked for a `source` that it had not asked for before."""

    def __init__(self, source: Any) -> None:
        super().__init__(f"h reads {source} at this state, and at none of those tried. Read it before any branch of h.")
        self.source = source


class Info(Mapping[str, Any]):
    """The second argument of h. Its methods give what the env, or its MuJoCo `data`, holds after the step."""

    def __init__(self, keys: Iterable[str], read: Callable[..., Any]) -> None:
        self._keys, self._read = list(keys), read

    def __getitem__(self, key: str) -> Any:
        return self._read((INFO, key))[0]

    def __contains__(self, key: object) -> bool:
        return bool(self._read((INFO, key), True)[0] != _ABSENT)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if self.__contains__(key) else default

    def take_in(self, source: Source) -> None:
        self._read(source, True)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def reward(self) -> Any:
        return self[REWARD]

    def attribute(self, name: str) -> Array:
        """The numbers in an attribute of the env, such as a hazard's place, flattened."""
        return self._read((ATTRIBUTE, name))  # type: ignore[no-any-return]

    def body(self, name: str) -> Array:
        """Its position in the world, (3,). So for `site` and `geom`."""
        return self._read(("body", name))  # type: ignore[no-any-return]

    def site(self, name: str) -> Array:
        return self._read(("site", name))  # type: ignore[no-any-return]

    def geom(self, name: str) -> Array:
        return self._read(("geom", name))  # type: ignore[no-any-return]

    def sensor(self, name: str) -> Array:
        """Its values, (dim,)."""
        return self._read(("sensor", name))  # type: ignore[no-any-return]

    def contact_force(self, body: str) -> Array:
        """The sum of the outside forces on a body, in the world's axes, (3,). Gravity is not among them."""
        return self._read((CONTACT_FORCE, body))  # type: ignore[no-any-return]

    def limit(self, limit: Any) -> Array:
        """The h of one of `pncbf_gym.limits`, (1,)."""
        return self._read((LIMIT, limit))  # type: ignore[no-any-return]


def view_in(data: Any, source: Source) -> Array:
    """The memory in which an MjData keeps a source other than INFO."""
    kind, name = source
    if not hasattr(data, "qpos"):
        raise InputError(f"h reads info.{kind}({name!r}), and this is no MuJoCo env. Report the number in its info.")
    try:
        found = getattr(data, "body" if kind == CONTACT_FORCE else kind)(name)
    except KeyError as error:
        raise InputError(f"h reads info.{kind}({name!r}), which the env's model lacks. {error.args[0]}") from None
    return np.asarray(found.cfrc_ext[3:] if kind == CONTACT_FORCE else found.data if kind == "sensor" else found.xpos)


class Reports:
    """The sources that h reads, which follow the env's own state in the system's.

    Attributes:
        places: Where each source lies among them.
        names: Of each entry.
    """

    def __init__(self, engine: Any) -> None:
        self._engine, self._optional = engine, set[str]()
        self.places, self.names = dict[Source, slice](), tuple[str, ...]()

    @property
    def has_forces(self) -> bool:
        return any(kind == CONTACT_FORCE for kind, _ in self.places)

    def of_physics(self) -> list[Source]:
        """Those that MuJoCo computes in every frame."""
        return [source for source in self.places if source[0] not in (INFO, ATTRIBUTE)]

    def number(self, info: Mapping[str, Any], key: str) -> Any:
        if key not in info and key in self._optional:
            return _ABSENT
        if key not in info or np.ndim(info[key]):
            names = ", ".join(repr(name) for name, value in info.items() if np.isscalar(value) and name != REWARD)
            raise InputError(
                f"h reads info[{key!r}], which is no number that the env's step reports. It has {names or 'none'}. For "
                "a key that only some steps have, use info.get."
            )
        return info[key]

    def one(self, source: Source, env: Any, info: Mapping[str, Any]) -> Array:
        if source[0] == INFO:
            return np.array([self.number(info, source[1])], float)
        if source[0] == ATTRIBUTE:
            return np.array(env.get_wrapper_attr(source[1]), float).ravel()
        data: Any = self._engine and self._engine.data(env)
        if source[0] == LIMIT and data is not None:
            return np.array([source[1].measure(data)])
        view = view_in(data, source)
        if source[0] == CONTACT_FORCE:
            import mujoco

            mujoco.mj_rnePostConstraint(data.model, data)  # A step leaves the forces on bodies uncomputed.
        return view.copy()

    def reader(self, source: Source, env: Any) -> Callable[[], Sequence[Any]]:
        """As `StateAccess.reader`, for a source `of_physics`."""
        if source[0] != LIMIT:
            return lambda: [self.one(source, env, {})]
        measure = source[1].measure_for((data := self._engine.data(env)).model)
        return lambda: [[measure(data)]]

    def read(self, env: Any, info: Mapping[str, Any]) -> Array:
        """All of them, after a step that returned `info`."""
        return np.concatenate([np.empty(0), *(self.one(source, env, info) for source in self.places)])

    def noting(self, env: Any, info: Mapping[str, Any]) -> Info:
        """The `Info` of such a step. Whatever is read from it becomes one of the sources."""

        def read(source: Source, optional: bool = False) -> Array:
            kind, name = source
            self._optional |= {name} if optional else set()
            values = self.one(source, env, info)
            if source not in self.places:
                self.places[source] = slice(len(self.names), len(self.names) + len(values))
                self.names += (
                    (name,)
                    if kind == INFO
                    else tuple(f"{kind} {getattr(name, 'name', name)} {i}" for i in range(len(values)))
                )
            return values

        return Info(info, read)

    def on_whole_state(self, h: Callable[..., Any], size: int, first: int) -> Callable[[Array], Any]:
        """h as a function of the system's state, which has `size` of the env's own, and the reports from `first` on."""
        places = {source: slice(first + place.start, first + place.stop) for source, place in self.places.items()}
        keys = [name for kind, name in places if kind == INFO]

        def whole(x: Array) -> Any:
            def read(source: Source, optional: bool = False) -> Any:
                if source not in places:
                    raise Unforeseen(source)
                return x[places[source]]

            return h(x[:size], Info(keys, read))

        return whole
