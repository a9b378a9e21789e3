"""What a user says about obstacles that are alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.errors import ModelError
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.checks import checked_box

MOST_OBSTACLES = 200  # Each is written into the machine code, and compiling takes longer than in step with them.


def no_limits(x: Array) -> tuple[float]:
    """The h of a robot whose only limit is its obstacles. Its one entry gives way to theirs."""
    return (-1.0,)


def as_limits(h: Any) -> Any:
    """What a user passed as h, with `()` for no limits."""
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
        attribute: The name under which another's env has its obstacles' states, a row for each.
        most: Training imitates crowds of up to so many in the box, by those of them that are nearest.
        h_scale: The change in h that counts as large. Estimated from the box if omitted.
    """

    h: Callable[[Array, Array], Any]
    features: Callable[[Array, Array], Any]
    box: tuple[Any, Any]
    step: Callable[[Array, Array], Any] | None = None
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
