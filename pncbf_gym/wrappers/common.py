"""What the single and the vector wrapper share."""

import math
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from pncbf_gym.agents.double import double_of
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import find_system, system_with
from pncbf_gym.errors import InputError, warn
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.chunks import as_chunks, chunk_result
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.penalty import penalty_for, recorded_penalties
from pncbf_gym.filtering.supervisor import Supervisor
from pncbf_gym.models.crowd import with_room_for
from pncbf_gym.models.known import known_difference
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


def _system_of(env: Envs, barrier: object, h: Any, system: Any, get_state: Any, set_state: Any) -> System:
    """Return the system that a wrapper's arguments ask for."""
    if h is not None:
        refuse_wrappers(env, NEVER_INSIDE)
        return system_with(env, h, system, get_state, set_state)
    if get_state is not None or set_state is not None:
        raise InputError("get_state and set_state go with h", "Pass that too, or give them to System.from_env.")
    if system is None and isinstance(barrier, Barrier) and barrier.simulator and find_system(env) is None:
        system = with_room_for(barrier.simulator, env)
    return require_system(env, system)


class FilterShell:
    """A filter attached to an env.

    Attributes:
        filter: The `SafetyFilter` that does the work.
    """

    env: Any

    def _attach(
        self,
        env: Any,
        *,
        barrier: Barrier | PathLike | None,
        h: Any,
        system: Any,
        read_state: StateSource,
        get_state: Any,
        set_state: Any,
        agent: Any,
        vec_normalize: Any,
        correction_penalty: float | str,
        safe_starts: bool,
        **filter_options: Any,
    ) -> None:
        system = _system_of(env, barrier, h, system, get_state, set_state)
        reader = reader_for(env, system, read_state)
        told = {key: value for key in ERRORS if (value := filter_options.pop(key)) is not None}
        self._filter_options = filter_options | declared_errors(env) | told
        for name in reader.simulated_errors:
            self._filter_options.pop(name, None)
        self.filter = SafetyFilter(barrier, system=system, **self._filter_options)
        difference = known_difference(env, system)
        if difference:
            raise InputError(difference)
        self._system = self.filter.system
        self._read_state = read_state
        self._read = reader if self._system is system else reader_for(env, self._system, read_state)
        self._reports_h = reports_h(env, self._system)
        self._batch = (env.num_envs,) if hasattr(env, "num_envs") else ()
        self._budget = self.filter.budget
        penalty = penalty_for(correction_penalty)
        count = math.prod(self._batch)
        self._supervisor = Supervisor(self.filter.core, self._read, count, self._budget, penalty, episode_limit(env))
        self._session = self._supervisor.session
        self._ahead = None if agent is None else self._look_ahead(agent, vec_normalize)
        self._insists = safe_starts and not is_native_cart_pole(env.unwrapped)
        self._draws = is_ours(env) and env.unwrapped.render_mode is not None
        self._started = False

    def _look_ahead(self, agent: Any, vec_normalize: Any) -> LookAhead | None:
        core = self.filter.core
        if not (core.shield and core.errors.is_exact):
            warn("agent= is not used, since only the shield on an exact model can follow a plan of the agent's.")
        double = double_of(agent, vec_normalize, self.env, self.filter.barrier)
        return LookAhead(double, self._supervisor) if core.shield else None

    @property
    def limit_names(self) -> tuple[str, ...]:
        """Of the entries of `info["constraint_values"]`."""
        return self._system.constraint_names

    @property
    def compute_reward(self) -> Callable[..., Array]:
        """A goal env's `compute_reward(achieved_goal, desired_goal, info)`, less the penalty that `info` records.

        Hindsight replay calls it for the steps that it relabels. It exists only with a `correction_penalty`: with
        none, `get_wrapper_attr` finds the env's own.
        """
        space = self.env.observation_space
        is_goal_env = isinstance(space, gym.spaces.Dict) and "desired_goal" in space.spaces
        if not (is_goal_env and self._supervisor.penalty):
            raise AttributeError("The filter has a compute_reward only on a goal env, with a correction_penalty.")
        return self._penalised_reward

    def _penalised_reward(self, achieved_goal: Array, desired_goal: Array, info: Any) -> Array:
        penalties = recorded_penalties(info)
        if self._batch:
            rewards = sub_envs(self.env).call("compute_reward", [0], achieved_goal, desired_goal, info)[0]
        else:
            rewards = self.env.get_wrapper_attr("compute_reward")(achieved_goal, desired_goal, info)
        return rewards - penalties.reshape(np.shape(rewards))

    def describe(self) -> str:
        """Say what each limit covers and its value now, what the backup policy is, and how steps are simulated and why.

        Of a vector env, the values are the first env's. Before the first reset, they are those of a start.
        """
        if not self._started:
            return f"{self.filter.describe()}\nAfter a reset, this describes the env itself."
        return self._supervisor.describe(self._supervisor.read())

    def replace_barrier(self, barrier: Barrier | PathLike) -> None:
        """Go over to another barrier, even in mid-episode. An env keeps the old one until it is safe by the new."""
        options = {key: value for key, value in self._filter_options.items() if key != "backup"}
        new = SafetyFilter(barrier, system=self._system.uncorrected, **options)
        x, u = self._system.examples
        is_same = new.system.n_x == self._system.n_x
        if not (is_same and np.array_equal(new.system.step_rows(x, u), self._system.step_rows(x, u), equal_nan=True)):
            raise InputError("The new barrier has learned another model of the env than this one. Wrap the env again.")
        self.filter = new
        self._session.hand_over(new.core)

    def filter_chunk(self, chunk: Any) -> tuple[Array, dict[str, Any]]:
        """Filter the next k actions, (k, n_u), or (N, k, n_u) for a vector env, as `SafetyFilter.filter_chunk` does.

        Nothing is stepped. Stepping through the result then needs no rollouts.
        """
        self._require_reset()
        chunks = as_chunks(chunk, self._batch, self._system)
        x = self._supervisor.read()
        decision = self._session.decide_chunks(x, chunks, self._supervisor.simulators())
        return chunk_result(chunk, decision, self._batch, self._system, self._budget)

    def plot_episode(self, output: PathLike | None = None) -> Any:
        """Draw each limit's margin over the latest episode, and where the filter acted. Of a vector env, the first's.

        Returns the Matplotlib figure, and saves it if there is an `output`.
        """
        return self._supervisor.plot_episode(output)

    def _barrier(self) -> Barrier:
        return self.filter.barrier

    def _states(self) -> Array:
        return self._supervisor.read().copy()

    def _after_reset(self) -> None:
        allow_text_in_conversions()
        self.filter.system.model.functions.warn_of_changes()
        self._started = True

    def _follow(self, x: Array, gaps: bool = False, after_end: bool = False) -> bool:
        """Compare the states that a step has reached with the model's. Return whether the info is outdated."""
        is_outdated, departure = self._supervisor.follow(x, gaps)
        if departure is not None:
            self._read.check_wrappers(lambda: refuse_other_steps(self._system, departure, after_end))
            self._supervisor.alarms.departure(departure)
        return is_outdated

    def _masks(self) -> Array:
        if self._system.choices is None:
            raise InputError("action_masks() is for discrete actions, and this env's are continuous.")
        self._require_reset()
        return self._supervisor.masks()

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("The filter has no state to work from yet. Call reset() before step().")

    def __getstate__(self) -> bytes:
        # Plain pickle cannot carry closures, such as h. A reader holds addresses and views, so it is made again.
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
        self._read = self._supervisor.reader = reader_for(self.env, self._system, self._read_state)
