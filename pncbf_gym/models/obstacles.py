"""What a user says about obstacles that are alike."""

from dataclasses import dataclass
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.errors import ModelError
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.aliases import PairFunction
from pncbf_gym.models.checks import checked_box

MOST_OBSTACLES = 200  # Each is written into the machine code, and the time to compile grows faster than their number.


def no_limits(x: Array) -> tuple[float]:
    """Stand in as h for a robot whose only limit is its obstacles. Their entry of h replaces this one."""
    return (-1.0,)


def as_limits(h: Any) -> Any:
    """Return what a user passed as h, or `no_limits` if that was `()`."""
    return no_limits if isinstance(h, tuple) and not h else h


@dataclass(frozen=True)
class Obstacles:
    """One obstacle, which stands for any number of its kind. `System.among` puts a robot among them.

    The functions take the robot's state x and one obstacle's state o.

    Args:
        h: `h(x, o)`: one number, which is positive where the robot hits the obstacle, and lower the further it is.
        features: `features(x, o)`: where the obstacle is and how it moves, as the robot sees it. Scale them to about
            1 where it begins to matter. Beyond ±8 they all look alike.
        box: (low, high) of an obstacle's state. Training and a system's own resets draw obstacles from it.
        step: `step(x, o)`: the obstacle's state a step later. It is still if this is omitted.
        attribute: The attribute in which your own env keeps its obstacles' states, with a row for each.
        most: Training draws up to this many obstacles in the box, and keeps the nearest of them in the state.
        h_scale: The change in h that counts as large. Estimated from the box if omitted.
    """

    h: PairFunction
    features: PairFunction
    box: tuple[Any, Any]
    step: PairFunction | None = None
    attribute: str | None = None
    most: int = 64
    h_scale: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "box", checked_box("Obstacles", "box", self.box, strict=False))
        require_count("most", self.most)
        if self.h_scale is not None:
            require_number("h_scale", self.h_scale, positive=True)
        if not isinstance(self.attribute, str | None):
            raise ModelError(f"Obstacles: attribute is {self.attribute!r}. Pass the name of an attribute of the env.")
