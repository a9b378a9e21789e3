"""What h reads besides the state: a step's reward and info, the env's attributes, and what MuJoCo holds by name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.models.simulators.parts import Getter, Path, follow

INFO, ATTRIBUTE, CONTACT_FORCE = "info", "attribute", "contact_force"
REWARD = "the reward"  # Its key, as if it were in the info.
# INFO or a method of `Info`, and the key or the name.
Source = tuple[str, str]


class Info(dict[str, Any]):
    """The second argument of h. Its methods give what the env, or its MuJoCo `data`, holds after the step."""

    def __init__(self, numbers: Mapping[str, Any], read: Callable[[Source], Any]) -> None:
        super().__init__(numbers)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        return self._read((INFO, key))[0]

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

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


def _number(info: Mapping[str, Any], key: str) -> Any:
    if key not in info or np.ndim(info[key]):
        numbers = (
            ", ".join(repr(name) for name, value in info.items() if np.isscalar(value) and name != REWARD) or "none"
        )
        raise InputError(f"h reads info[{key!r}], which is no number that the env's step reports. It has {numbers}.")
    return info[key]


class Reports:
    """The sources that h reads, which follow the env's own state in the system's.

    Attributes:
        places: Where each source lies among them.
        names: Of each entry.
    """

    def __init__(self, physics: Path) -> None:
        self._physics = physics
        self.places, self.names = dict[Source, slice](), tuple[str, ...]()

    @property
    def has_forces(self) -> bool:
        return any(kind == CONTACT_FORCE for kind, _ in self.places)

    def _one(self, source: Source, get: Getter | None, info: Mapping[str, Any]) -> Array:
        if source[0] == INFO:
            return np.array([_number(info, source[1])], float)
        if get is None:
            return np.full(self.places[source].stop - self.places[source].start, np.nan)
        if source[0] == ATTRIBUTE:
            return np.array(get(source[1]), float).ravel()
        data: Any = follow(get, self._physics) if self._physics else None
        view = view_in(data, source)
        if source[0] == CONTACT_FORCE:
            import mujoco

            mujoco.mj_rnePostConstraint(data.model, data)  # A step leaves the forces on bodies uncomputed.
        return view.copy()

    def read(self, get: Getter | None, info: Mapping[str, Any]) -> Array:
        """All of them, after a step that returned `info`. With no `get`, those of the env itself are NaN."""
        return np.concatenate([np.empty(0), *(self._one(source, get, info) for source in self.places)])

    def noting(self, get: Getter, info: Mapping[str, Any]) -> Info:
        """The `Info` of such a step. Whatever is read from it becomes one of the sources."""

        def read(source: Source) -> Array:
            values, (kind, name) = self._one(source, get, info), source
            if source not in self.places:
                self.places[source] = slice(len(self.names), len(self.names) + len(values))
                self.names += (name,) if kind == INFO else tuple(f"{kind} {name} {i}" for i in range(len(values)))
            return values

        return Info(info, read)

    def on_whole_state(self, h: Callable[..., Any], size: int, first: int) -> Callable[[Array], Any]:
        """h as a function of the system's state, which has `size` of the env's own, and the reports from `first` on."""
        places = {source: (first + place.start, first + place.stop) for source, place in self.places.items()}

        def whole(x: Array) -> Any:
            values = {source: x[start:stop] for source, (start, stop) in places.items()}
            numbers = {name: value[0] for (kind, name), value in values.items() if kind == INFO}
            return h(x[:size], Info(numbers, values.__getitem__))

        return whole
