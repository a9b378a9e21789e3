"""What a filter needs to know of a real env or vector env."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from gymnasium.vector import VectorEnv

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.simulation.layers import Env
from pncbf_gym.simulation.layout import ObstacleAccess
from pncbf_gym.simulation.live_env import Forecast, Rule
from pncbf_gym.simulation.simulator import Simulator

Envs = Env | VectorEnv


class Subject(NamedTuple):
    """What a reader must know of a system. `rule` is the env's own verdict on a step, if h is meant to repeat that."""

    name: str
    n_x: int
    actions: Actions
    rule: Rule | None
    obstacles: ObstacleAccess


class Reached(NamedTuple):
    """Where a step has led each env.

    Attributes:
        x: The states, (N, n_x). They are NaN where an env restarted before they could be read.
        broke: Whether the env itself says that a limit was broken, (N,), or None if it has no say.
        frames: Each env's states after every frame of the step, or None if only its end counts.
    """

    x: Array
    broke: Array | None
    frames: list[Array] | None = None


class Reader(ABC):
    """Reads N envs. A single env counts as one.

    Attributes:
        is_copied: Whether rollouts can start from a copy of the env itself.
        simulated_errors: The options of a filter whose errors the simulators have already, so that none may be added.
        extend: It adds to each simulator a part of the state that the env does not hold, if there is one.
    """

    is_copied = False
    simulated_errors: tuple[str, ...] = ()
    extend: Callable[[Simulator], Simulator] | None = None

    @abstractmethod
    def __call__(self) -> Array:
        """Read the states, (N, n_x)."""

    @abstractmethod
    def step(self, env: Envs, action: Any) -> tuple[Any, Reached]:
        """Step the env or a wrapper of it, and return the result and where that has led."""

    @abstractmethod
    def allowed(self) -> Array | None:
        """Return which of the discrete actions each env's `action_masks()` allow, (N, K), or None if it has none."""

    def saw(self, observations: Any) -> None:  # noqa: B027
        """Take in what a reset has returned."""

    def simulators(self) -> Array | None:
        """Return the simulator from which each env's rollouts start, or None if the model's own step will do."""
        return None

    def forecast(self, row: int) -> Forecast | None:
        """Return a copy of one env on which an agent can be asked ahead, or None if the model must stand for it."""
        return None

    def changed(self) -> list[int]:
        """Return the envs that were changed between their last step and the last reading."""
        return []

    def distrust(self) -> bool:
        """Go over to a more faithful simulator after a departure from this one. Return whether there is one."""
        return False

    def observations_of(self, x: Array, observe: Callable[[Array], Array]) -> Array:
        """Return what the envs would show at the states x. `observe` gives that for an env of this package."""
        return x

    def check_wrappers(self, check: Callable[[], None]) -> None:
        """Run a `check` for wrappers that change what a step is, unless a copy has those too."""
        if not self.is_copied:
            check()

    @property
    def remedy_for_departure(self) -> str:
        """What a user can do about an env that departs from its simulation."""
        if self.is_copied:
            return (
                "Something outside the env acts on it, or it is of another kind than the system's. Move whatever "
                "pushes it into its step, or into a wrapper inside the filter, or declare it as disturbance=."
            )
        return (
            "Declare the error as disturbance=, sensor_noise= or action_delay=, or learn it with train(env, "
            "system=...). If the env has been changed, make its system again."
        )

    def describe(self) -> list[str]:
        """Say how steps are simulated, and why."""
        return ["Steps are simulated by the system's model, in compiled code."]

    def describe_limits(self) -> dict[int, str]:
        """Say what each of `pncbf_gym.limits` covers in the first env, by its entry of h."""
        return {}

    def why_broken(self, row: int, entry: int) -> str:
        """Say what breaks an entry of h in one env, and how to leave that out, if it is one of `pncbf_gym.limits`."""
        return ""

    def __reduce__(self) -> tuple[object, ...]:
        # A reader of an env holds views and addresses. Whoever owns it makes a new one for the unpickled env.
        return type(None), ()
