"""The same system in another frame. Each function returns the system itself if its model has no other."""

from pncbf_gym.arrays import Array
from pncbf_gym.models.aliases import Arguments, Json
from pncbf_gym.models.obstacle_field import robot_of
from pncbf_gym.models.system import System


def _rebuilt(system: System, arguments: Arguments | None) -> System:
    return system if arguments is None else System(**arguments)


def for_training(system: System) -> System:
    """Return the system after a full survey, with all that its steps are seen to read in its state."""
    return _rebuilt(system, system.model.for_training())


def in_frame(system: System, frame: Json | None, for_features: bool = False) -> System:
    """Return the system in the frame that a barrier has saved, if there is one. See `Model.in_frame`."""
    if frame is None:
        return system
    return _rebuilt(system, system.model.in_frame(frame, for_features))


def around(system: System, x: Array) -> System:
    """Return the system with a box that also holds the states x, if its box was taken from episodes."""
    return _rebuilt(system, system.model.around(x))


def framed_by(system: System, x: Array, failure_times: list[int]) -> System:
    """Return the system in the frame that an env's first states x suggest, unless it has a frame or needs none."""
    return in_frame(system, system.model.frame or robot_of(system).model.framed(x, failure_times))
