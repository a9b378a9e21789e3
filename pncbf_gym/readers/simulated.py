"""Read envs whose own step, or MuJoCo's, can be simulated from where they are."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped
from pncbf_gym.limits.limit import Limit
from pncbf_gym.readers.reader import Envs, Reached, Reader
from pncbf_gym.simulation.choose import Choice, Means
from pncbf_gym.simulation.layers import one_env
from pncbf_gym.simulation.live_env import Forecast, Setup, Transition
from pncbf_gym.simulation.plain_envs import always
from pncbf_gym.simulation.simulator import Reading, Simulator
from pncbf_gym.simulation.states import PHYSICS
from pncbf_gym.simulation.template import template_of
from pncbf_gym.simulation.workers import LiveEnvs, live_envs_of
from pncbf_gym.sub_envs import sub_envs


class SimulatedReader(Reader):
    """Reads each env through its `LiveEnv`, and chooses the simulator that goes on from there.

    Args:
        limits: For each entry of h, the `Limit` that it is, or None.
        advice: It says how the env could be simulated faster, if it could.
    """

    is_copied = True
    simulated_errors: tuple[str, ...] = ("action_delay",)

    def __init__(
        self, env: Envs, setup: Setup, means: Means, limits: tuple[Limit | None, ...], advice: Callable[[], list[str]]
    ) -> None:
        if isinstance(env, VectorEnv) and not sub_envs(env).separate:
            raise InputError(
                f'The envs of {env.unwrapped} cannot be copied one by one. Pass vectorization_mode="sync".'
            )
        self._env = env
        self._setup = setup
        self._means = means
        self._limits = limits
        self._advice = advice
        self._readings: list[Reading] = []
        self.live_envs: LiveEnvs = live_envs_of(env, setup)
        self.live_envs.each("show", limits)

    @cached_property
    def _choices(self) -> list[Choice]:
        return [Choice(self._means, live) for live in self.live_envs]

    def __call__(self) -> Array:
        self._readings = self.live_envs.each("read")
        shape = (len(self._readings), self._setup.layout.width)
        return as_shaped([reading.x for reading in self._readings], shape, "env's state")

    def allowed(self) -> Array | None:
        masks = [reading.masks for reading in self._readings]
        return None if masks[0] is None else self._setup.layout.actions.allowed(masks)

    def _chosen(self) -> list[Simulator | None]:
        return list(map(Choice.simulator, self._choices, self._readings))

    def simulators(self) -> Array | None:
        chosen = self._chosen()
        if self.extend is not None:
            chosen = [simulator and self.extend(simulator) for simulator in chosen]
        return np.array(chosen) if any(chosen) else None

    def forecast(self, row: int) -> Forecast | None:
        return self.live_envs[row].forecast()

    def changed(self) -> list[int]:
        return [row for row, reading in enumerate(self._readings) if reading.has_changed]

    def step(self, env: Envs, action: Any) -> tuple[Any, Reached]:
        try:
            self.live_envs.each("listen")
            result = env.step(action)
        finally:
            transitions = self.live_envs.each("collect")
        if any(transition is None for transition in transitions):  # Those envs have only restarted.
            transitions = [each or Transition(x[None], False) for each, x in zip(transitions, self(), strict=True)]
        frames = [transition.states for transition in transitions]
        broke = np.array([transition.broke for transition in transitions])
        return result, Reached(np.array([states[-1] for states in frames]), broke, frames)

    def describe(self) -> list[str]:
        lines = list(dict.fromkeys(map(Choice.describe, self._choices, self._readings)))
        return lines + self._advice() if any(reading.doubt for reading in self._readings) else lines

    def describe_limits(self) -> dict[int, str]:
        limits = {entry: limit for entry, limit in enumerate(self._limits) if limit is not None}
        if not limits:
            return {}
        return dict(zip(limits, self.live_envs[0].describe(tuple(limits.values())), strict=True))


class DeclaredReader(SimulatedReader):
    """Reads envs that are declared to do no more than a MuJoCo model. It goes over to copies if one does more."""

    simulated_errors = ()
    _is_trusted = True
    _refusal: object = None  # Why an env that does more could not be copied.

    @property
    def remedy_for_departure(self) -> str:
        return (
            "The env does more than was declared, and cannot be copied, or is random, or is pushed from outside. "
            "Correct frames= and control=, or declare the error as disturbance=. For a random env, pass h= in place "
            "of system=."
        )

    def describe(self) -> list[str]:
        lines = super().describe()
        if self._refusal is not None:
            lines.append(f"A real step has differed from that, and copies could not take over: {self._refusal}.")
        return lines

    def distrust(self) -> bool:
        if not self._is_trusted:
            return False
        self._is_trusted = False
        try:
            template = template_of(one_env(self._env), PHYSICS)
        except InputError as error:  # Then its departure is an error of the model like any other.
            self._refusal = error.cause
            return False
        check = partial(always, "a real step has differed from the declared model's")
        layout = replace(self._setup.layout, left_out=template.layout.left_out)
        self._setup = self._setup._replace(layout=layout, check=check)
        self.live_envs = live_envs_of(self._env, self._setup)
        vars(self).pop("_choices", None)
        return True


class ForeignReader(SimulatedReader):
    """Reads envs of another kind than the system was made from, such as the real robot.

    Those are never copied. Rollouts start from their bare states, on the simulator that `of_states` returns.
    """

    is_copied = False
    simulated_errors = ()

    def __init__(self, *arguments: Any, of_states: Callable[[], Simulator | None]) -> None:
        super().__init__(*arguments)
        self._of_states = of_states

    @cached_property
    def _simulator(self) -> Simulator | None:
        return self._of_states()

    def _chosen(self) -> list[Simulator | None]:
        return [self._simulator] * len(self._readings)

    def forecast(self, row: int) -> Forecast | None:
        return None

    def describe(self) -> list[str]:
        method = "by the system's model" if self._simulator is None else self._simulator.method
        return [
            f"Steps are simulated {method}, from the state alone, since the env is of another kind than the system."
        ]
