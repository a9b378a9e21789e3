"""The arguments and the methods that the single and the vector wrapper share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cloudpickle
import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.agents.double import double_of
from pncbf_gym.arrays import Array, Info
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import find_system, system_with
from pncbf_gym.errors import InputError, warn
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.chunks import as_chunks, chunk_result
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.penalty import Infos, penalty_for, recorded_penalties
from pncbf_gym.filtering.supervisor import Supervisor
from pncbf_gym.models.known import known_difference
from pncbf_gym.models.obstacle_field import with_room_for
from pncbf_gym.models.system import System
from pncbf_gym.readers.inside import NEVER_INSIDE, refuse_wrappers
from pncbf_gym.readers.reader import Envs
from pncbf_gym.readers.state import is_native_cart_pole, is_ours
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import episode_limit, sub_envs
from pncbf_gym.wrappers.conversion import allow_text_in_conversions
from pncbf_gym.wrappers.inspection import declared_errors, reader_for, reports_h, require_system
from pncbf_gym.wrappers.look_ahead import LookAhead
from pncbf_gym.wrappers.mismatch import refuse_other_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These arguments of a wrapper go to its `SafetyFilter` as they are.
_FILTER_OPTIONS = ("backup", "time_budget", "shield", "alpha", "margin", "solver", "condition")


class FilterWrapper(ABC):
    """A filter attached to an env or a vector env. A subclass adds `reset` and `step`.

    Attributes:
        filter: The `SafetyFilter` that does the work.
    """

    env: Any

    def __init__(
        self,
        env: Envs,
        barrier: Barrier | PathLike | None = None,
        *,
        h: object = None,
        backup: object = None,
        agent: object = None,
        vec_normalize: object = None,
        time_budget: float | None = None,
        shield: bool = True,
        alpha: float | None = None,
        margin: float | None = None,
        solver: str | None = None,
        condition: str | None = None,
        system: System | None = None,
        read_state: StateSource = None,
        correction_penalty: float | str = 0.0,
        safe_starts: bool = True,
        disturbance: float | None = None,
        sensor_noise: ArrayLike | None = None,
        action_delay: int | None = None,
        get_state: Callable[..., object] | None = None,
        set_state: Callable[..., object] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "env")}
        self._wrap(env, arguments)

        if h is not None:
            refuse_wrappers(env, NEVER_INSIDE)
            system = system_with(env, h, system, get_state, set_state)
        elif get_state is not None or set_state is not None:
            raise InputError("get_state and set_state go with h", "Pass that too, or give them to System.from_env.")
        elif system is None and isinstance(barrier, Barrier) and barrier.simulator and find_system(env) is None:
            system = with_room_for(barrier.simulator, env)
        system = require_system(env, system)
        reader = reader_for(env, system, read_state)

        errors = declared_errors(env, arguments)
        self._filter_options = {name: arguments[name] for name in _FILTER_OPTIONS}
        self._filter_options |= {name: size for name, size in errors.items() if name not in reader.simulated_errors}
        self.filter = SafetyFilter(barrier, system=system, **self._filter_options)
        difference = known_difference(env, system)
        if difference:
            raise InputError(difference)

        # A barrier may bring its own version of the system, such as one with a learned correction.
        self._system = self.filter.system
        if self._system is not system:
            reader = reader_for(env, self._system, read_state)
        self._reader = reader
        self._read_state = read_state
        self._batch = (env.num_envs,) if isinstance(env, gym.vector.VectorEnv) else ()
        self._budget = self.filter.budget
        penalty = penalty_for(correction_penalty)
        count = math.prod(self._batch)
        self._supervisor = Supervisor(self.filter.core, reader, count, self._budget, penalty, episode_limit(env))
        self._session = self._supervisor.session
        self._ahead = self._look_ahead(agent, vec_normalize)
        self._env_reports_h = reports_h(env, self._system)
        self._wants_safe_starts = safe_starts and not is_native_cart_pole(env.unwrapped)
        self._shows_status = is_ours(env) and env.unwrapped.render_mode is not None
        self._has_reset = False

    @abstractmethod
    def _wrap(self, env: Any, arguments: dict[str, Any]) -> None:
        """Check the kind of env, and set up Gymnasium's wrapper around it. Its spec records the other `arguments`."""

    def _look_ahead(self, agent: object, vec_normalize: object) -> LookAhead | None:
        if agent is None:
            return None
        core = self.filter.core
        if not (core.shield and core.errors.is_exact):
            warn("agent= is not used, since only the shield on an exact model can follow a plan of the agent's.")
        double = double_of(agent, vec_normalize, self.env, self.filter.barrier)
        return LookAhead(double, self._supervisor) if core.shield else None

    @property
    def limit_names(self) -> tuple[str, ...]:
        """The name of each entry of `info["constraint_values"]`."""
        return self._system.constraint_names

    @property
    def compute_reward(self) -> Callable[[Array, Array, Infos], Array]:
        """A goal env's `compute_reward(achieved_goal, desired_goal, info)`, less the penalty that `info` records.

        Hindsight replay calls it for the steps that it relabels. It exists only with a `correction_penalty`: with
        none, `get_wrapper_attr` finds the env's own.
        """
        space = self.env.observation_space
        is_goal_env = isinstance(space, gym.spaces.Dict) and "desired_goal" in space.spaces
        if not (is_goal_env and self._supervisor.penalty):
            raise AttributeError("The filter has a compute_reward only on a goal env, with a correction_penalty.")
        return self._penalised_reward

    def _penalised_reward(self, achieved_goal: Array, desired_goal: Array, info: Infos) -> Array:
        penalties = recorded_penalties(info)
        if self._batch:
            rewards = sub_envs(self.env).call("compute_reward", [0], achieved_goal, desired_goal, info)[0]
        else:
            rewards = self.env.get_wrapper_attr("compute_reward")(achieved_goal, desired_goal, info)
        return rewards - penalties.reshape(np.shape(rewards))

    def describe(self) -> str:
        """Say what each limit covers and its value now, what the backup policy is, and how steps are simulated and why.

        On a vector env, the values are the first env's. Before the first reset, they are those of a start.
        """
        if not self._has_reset:
            return f"{self.filter.describe()}\nAfter a reset, this describes the env itself."
        return self._supervisor.describe(self._supervisor.read())

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        """Go over to another barrier, even in mid-episode. An env keeps the old one until it is safe by the new."""
        options: Info = self._filter_options | {"backup": None}
        new = SafetyFilter(barrier, system=self._system.uncorrected, **options)
        x, u = self._system.examples
        expected = self._system.step_rows(x, u)
        if new.system.n_x != self._system.n_x or not np.array_equal(new.system.step_rows(x, u), expected, True):
            raise InputError("The new barrier has learned another model of the env than this one. Wrap the env again.")
        self.filter = new
        self._session.hand_over(new.core)

    def filter_chunk(self, chunk: ArrayLike) -> tuple[Array, Info]:
        """Filter the next k actions, (k, n_u), or (N, k, n_u) for a vector env, as `SafetyFilter.filter_chunk` does.

        Nothing is stepped. Stepping through the result then needs no rollouts.
        """
        self._require_reset()
        chunks = as_chunks(chunk, self._batch, self._system)
        x = self._supervisor.read()
        decision = self._session.decide_chunks(x, chunks, self._supervisor.simulators())
        return chunk_result(chunk, decision, self._batch, self._system, self._budget)

    def action_masks(self) -> Array:
        """Return which discrete actions the env allows and the filter would pass, with a row for each of a vector env.

        sb3-contrib's MaskablePPO reads this.
        """
        if self._system.choices is None:
            raise InputError("action_masks() is for discrete actions, and this env's are continuous.")
        self._require_reset()
        return self._supervisor.masks().reshape(*self._batch, -1)

    def plot_episode(self, output: PathLike | None = None) -> "Figure":
        """Draw each limit's margin over the latest episode, and where the filter acted.

        It returns the Matplotlib figure, and saves it if there is an `output`. On a vector env, it draws the first env.
        """
        return self._supervisor.plot_episode(output)

    def _barrier(self) -> Barrier:
        """Return the barrier. It is a method so that a callback can ask an env in another process for it."""
        return self.filter.barrier

    def _states(self) -> Array:
        """Return a copy of the present states, (N, n_x)."""
        return self._supervisor.read().copy()

    def _after_reset(self) -> None:
        allow_text_in_conversions()
        self.filter.system.model.functions.warn_of_changes()
        self._has_reset = True

    def _compare_with_model(self, x: Array, has_gaps: bool = False, had_ended: bool = False) -> bool:
        """Compare the states x that a step has reached with the model's, and warn of the first departure.

        Args:
            has_gaps: Whether x may hold NaN for envs that restarted before they were read. The model fills those in.
            had_ended: Whether the episode had ended before this step.

        Returns:
            Whether the decision's barrier value and verdict no longer describe x.
        """
        is_outdated, departure = self._supervisor.follow(x, has_gaps)
        if departure is not None:
            self._reader.check_wrappers(lambda: refuse_other_steps(self._system, departure, had_ended))
            self._supervisor.alarms.departure(departure)
        return is_outdated

    def _require_reset(self) -> None:
        if not self._has_reset:
            raise gym.error.ResetNeeded("The filter has no state to work from yet. Call reset() before step().")

    def __getstate__(self) -> bytes:
        # Plain pickle cannot carry closures, such as h.
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
        # A reader holds addresses and views of the old env, so it is not pickled.
        self._reader = self._supervisor.reader = reader_for(self.env, self._system, self._read_state)
