"""Find a barrier: a file, a shipped one, or the default for a system."""

import os
from pathlib import Path
from typing import TypeVar

import gymnasium as gym

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.file import read_record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.envs.registration import how_to_train, known_system
from pncbf_gym.errors import BarrierError, InputError, PncbfError
from pncbf_gym.files import PathLike
from pncbf_gym.models.known import KNOWN_BY_NAME, id_of_limits
from pncbf_gym.models.reframing import in_frame
from pncbf_gym.models.system import System
from pncbf_gym.systems.catalogue import BUILT_IN, REGISTERED, built_in

SHIPPED = Path(__file__).parent / "shipped"
Given = TypeVar("Given", bound=Barrier | PathLike | None)


def _shipped_name(env_id: str) -> str:
    """Return the name under which a barrier would ship, given an env's id or that name itself."""
    return env_id.removeprefix("pncbf_gym/").removesuffix("-v0")


def _shipped(source: PathLike) -> Path | None:
    """Return the file of the shipped barrier that `source` names, if any. A user's file of that name comes first."""
    if Path(source).is_file():
        return None
    files = {path.stem: path for path in SHIPPED.glob("*.safetensors")}
    return files.get(_shipped_name(str(source)))


def read_barrier(source: PathLike) -> NeuralBarrier:
    """Read a barrier file, or a shipped barrier by name, and bind it to no system yet."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The barrier is a {type(source).__name__}. Pass a Barrier or the path of a barrier file.")
    return NeuralBarrier(read_record(_shipped(source) or source), None)


def load_barrier(source: PathLike, system: System | None = None) -> NeuralBarrier:
    """Load a barrier file, or a shipped barrier by name: "Segway", "pncbf_gym/Segway-v0", "Hopper-v5".

    The barrier is checked against `system`. Without one, it finds a built-in or registered system by name, or
    takes that of the filter that it is given to.
    """
    barrier = read_barrier(source)
    identity = barrier.record.identity
    if system is None and identity.name in BUILT_IN and identity.constants:
        try:
            system = built_in(identity.name, **identity.constants)
        except (PncbfError, TypeError) as error:
            raise BarrierError(f"{source} describes a system that cannot be built. {error}") from None
    if system is None and identity.name in REGISTERED:
        system = REGISTERED[identity.name]
    if system is None and _shipped(source) and identity.name in KNOWN_BY_NAME:
        system = known_system(gym.make(KNOWN_BY_NAME[identity.name]))
    return barrier if system is None else barrier.bound_to(system)


def shipped_for_errors(barrier: Given, system: System | None) -> Given | str:
    """Return the name of the robust barrier of a built-in system, if `barrier` is None or names that system.

    Any other `barrier` is returned as it is.
    """
    name: object = barrier
    if barrier is None and system is not None:
        name = system.name
    if isinstance(name, str) and not Path(name).is_file() and _shipped_name(name) in BUILT_IN:
        return f"{_shipped_name(name)}-robust"
    return barrier


def _shipped_path(system: System) -> Path:
    name = system.name if system.name in BUILT_IN else id_of_limits(system)
    return SHIPPED / f"{_shipped_name(name)}.safetensors"


def is_shipped(system: System) -> bool:
    """Return whether a barrier ships for a system of this name, under the limits that it comes with."""
    return _shipped_path(system).is_file()


def framed_for(barrier: Barrier | PathLike | None, system: System) -> System:
    """Return the system with the state that a trained barrier sees, which may have an env's hidden numbers too."""
    if isinstance(barrier, str | os.PathLike):
        barrier = read_barrier(barrier)
    if isinstance(barrier, NeuralBarrier):
        return in_frame(system, barrier.record.identity.frame)
    return system


def resolve_barrier(barrier: Barrier | PathLike | None, system: System) -> Barrier:
    """Return the barrier to use on `system`: the one given, the one in a file, or the shipped one."""
    if isinstance(barrier, Barrier):
        return barrier.bound_to(system)
    if barrier is not None:
        return load_barrier(barrier, system)
    if not is_shipped(system):
        raise BarrierError(f"No barrier ships for {system.name}. Train one, and pass it:{how_to_train(system)}")
    return load_barrier(_shipped_path(system), system)
