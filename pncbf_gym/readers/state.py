"""Read an env's state from one of its attributes or methods, or from its observation."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import iterate

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped
from pncbf_gym.readers.inside import NOT_IN_MODEL, NOT_IN_OBSERVATIONS, refuse_wrappers, wrapper_types
from pncbf_gym.readers.reader import Envs, Reached, Reader, Subject
from pncbf_gym.simulation.layers import MASKS
from pncbf_gym.simulation.recorder import StateSource, read_source
from pncbf_gym.simulation.states import flat
from pncbf_gym.sub_envs import autoreset_mode, before_restarts, split_info, sub_envs

_OUR_MARK = "errors_of_each"  # Only this package's envs have a method of this name.


def is_native_cart_pole(core: Envs) -> bool:
    """Gymnasium's own vector CartPole keeps a row for each entry of the state, and cannot reset one env alone."""
    return type(core).__name__ == "CartPoleVectorEnv"


def is_ours(env: Envs) -> bool:
    """Return whether an env or a vector env steps one of this package's systems."""
    return sub_envs(env).has(_OUR_MARK) if isinstance(env, VectorEnv) else hasattr(env.unwrapped, _OUR_MARK)


def flattened(space: gym.Space[Any], observation: Any) -> Array:
    """Return one observation as a vector."""
    return np.asarray(gym.spaces.flatten(space, observation), float)


def flattened_rows(envs: VectorEnv, observations: Any) -> Array:
    """Return a vector env's observations as rows."""
    space = envs.single_observation_space
    if isinstance(space, gym.spaces.Box):
        return np.array(observations, float).reshape(envs.num_envs, -1)
    return np.array([flattened(space, row) for row in iterate(envs.observation_space, observations)])


def _flat_if_nested(state: Any) -> object:
    return flat(state) if isinstance(state, dict | tuple | list) or np.ndim(state) > 1 else state


class _PlainReader(Reader):
    """What the readers share that take no copies: the envs' obstacles, masks and verdicts."""

    def __init__(self, env: Envs, subject: Subject, ours: bool) -> None:
        self._ours = ours
        self._env: Any = env
        self._core: Any = env.unwrapped
        self._subs = sub_envs(env) if isinstance(env, VectorEnv) else None
        self._count: int = getattr(env, "num_envs", 1)
        self._actions = subject.actions
        # This package's envs hold the obstacles in their state, and have h itself for a rule.
        self._read_obstacles = None if ours else subject.obstacles.read
        self._rule = None if ours else subject.rule
        self._size = subject.n_x  # This is the size of the env's own state.
        if self._read_obstacles:
            self._size -= subject.obstacles.size
        self._same_step = isinstance(env, VectorEnv) and autoreset_mode(env) == AutoresetMode.SAME_STEP
        has = sub_envs(env).has if isinstance(env, VectorEnv) else env.has_wrapper_attr
        self._has_masks = subject.actions.choices is not None and has(MASKS)

    def _attribute(self, row: int, name: str) -> Any:
        return self._env.get_wrapper_attr(name) if self._subs is None else self._subs.get(name, [row])[0]

    def _with_obstacles(self, own: Array) -> Array:
        own = own.reshape(self._count, -1)
        if self._read_obstacles is None:
            return own
        return np.hstack([own, [self._read_obstacles(partial(self._attribute, row)) for row in range(self._count)]])

    def allowed(self) -> Array | None:
        if not self._has_masks:
            return None
        if self._subs is None:
            return self._actions.allowed([self._env.get_wrapper_attr(MASKS)()])
        return self._actions.allowed(self._subs.call(MASKS, None) if self._subs.separate else self._core.action_masks())

    def observations_of(self, x: Array, observe: Callable[[Array], Array]) -> Array:
        return observe(x) if self._ours else x

    def _verdicts(self, result: Any) -> Array | None:
        """Return whether each env says of a step that it broke a limit, or None if the envs have no say."""
        if self._rule is None:
            return None
        _, reward, *_, terminated, _, info = result
        infos = [info]
        if self._subs is not None:
            infos = [row.get("final_info", row) for row in split_info(info, self._count)]
        return np.array(list(map(self._rule, np.ravel(reward), np.ravel(terminated), infos)), bool)


class StateReader(_PlainReader):
    """Reads the physical state from an env or a vector env. Any obstacles follow it.

    `source` is the name of an attribute or a method, or a function of the unwrapped env. If it is None, this package's
    envs give their `measured_state`, and others their `state_vector()` or `state`.
    """

    def __init__(self, env: Envs, subject: Subject, source: StateSource) -> None:
        refuse_wrappers(env, NOT_IN_MODEL)
        super().__init__(env, subject, is_ours(env))
        self._separate = self._subs is not None and self._subs.separate
        if callable(source) and self._separate and not hasattr(self._core, "envs"):
            raise InputError("An async vector env cannot run read_state in its workers. Pass an attribute's name.")
        self._shape = (self._size,) if self._subs is None else (self._count, self._size)
        self._is_direct = source is None and self._ours and not self._separate and self._core.system.n_x == subject.n_x
        self._is_found = source is None and self._ours
        if source is None and self._ours:
            source = "measured_state"
        elif source is None:
            source = "state_vector" if self._has("state_vector") else "state"
        self._source = source

    def _has(self, name: str) -> bool:
        return self._subs.has(name) if self._subs is not None and self._separate else hasattr(self._core, name)

    def __call__(self) -> Array:
        if self._is_direct:
            return self._core.readings()  # type: ignore[no-any-return]
        return self._with_obstacles(as_shaped(self._arranged(self._raw_state()), self._shape, "env's state"))

    def _raw_state(self) -> Any:
        """Return the state as the env gives it, in any nesting of arrays, tuples and dicts."""
        source = self._source
        if callable(source):
            return [source(env.unwrapped) for env in self._core.envs] if self._separate else source(self._core)
        self._is_found = self._is_found or self._has(source)
        if not self._is_found:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        state = self._core.call(source) if self._separate else getattr(self._core, source)
        return state() if callable(state) else state

    def _arranged(self, state: Any) -> Any:
        """Return a raw state as one flat vector for a single env, or as a flat row for each env of a vector env."""
        if is_native_cart_pole(self._core):
            return state.T
        if isinstance(state, np.ndarray) and state.shape == self._shape:
            return state
        return _flat_if_nested(state) if self._subs is None else list(map(_flat_if_nested, state))

    def _final_state(self, row: int) -> Array:
        """Read one env of a sync vector env, whose episode has ended and which is about to restart."""
        env = self._core.envs[row]
        obstacles = self._read_obstacles(env.get_wrapper_attr) if self._read_obstacles else ()
        return np.append(read_source(env, self._source), obstacles)

    def step(self, env: Envs, action: Any) -> tuple[Any, Reached]:
        if not self._same_step:
            result = env.step(action)
            return result, Reached(self(), self._verdicts(result))
        finals: dict[int, Array] = {}

        def note(row: int) -> None:
            finals[row] = self._final_state(row)

        can_listen = not self._ours and hasattr(self._core, "envs")
        with before_restarts(self._core, note) if can_listen else nullcontext():
            result = env.step(action)
        ended: Any = result[-3] | result[-2]
        x = np.where(ended[:, None], np.nan, self())
        for row, final in finals.items():
            x[row] = final
        return result, Reached(x, self._verdicts(result))


class ObservationReader(_PlainReader):
    """Serves a system whose state is the observation. It knows only what it is told by `saw` and `step`.

    The model was learned on the env `learned_from`, so the wrappers of that one are part of it.
    """

    def __init__(self, env: Envs, subject: Subject, source: StateSource, learned_from: Envs) -> None:
        refuse_wrappers(env, NOT_IN_OBSERVATIONS, wrapper_types(learned_from))
        if source is not None:
            raise InputError(f"The state of {subject.name} is the env's observation. Leave read_state out.")
        super().__init__(env, subject, ours=False)
        self._space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
        if not self._space.is_np_flattenable or gym.spaces.flatdim(self._space) != self._size:
            raise InputError(
                f"The observation space is {self._space}, and {subject.name} was made for one of {self._size} numbers. "
                "Put the filter right on the env that its system was made from, and other wrappers outside it."
            )
        self._last = np.full((self._count, subject.n_x), np.nan)

    def saw(self, observations: Any) -> None:
        own = flattened(self._space, observations) if self._subs is None else flattened_rows(self._env, observations)
        self._last = self._with_obstacles(own)

    def __call__(self) -> Array:
        return as_shaped(self._last, self._last.shape, "env's observation")

    def step(self, env: Envs, action: Any) -> tuple[Any, Reached]:
        before = self._last
        result: Any = env.step(action)
        self.saw(result[0])
        x = self()
        if self._same_step:
            for row in np.flatnonzero(result[-3] | result[-2]):
                own = flattened(self._space, result[-1]["final_obs"][row])
                x[row] = np.append(own, before[row, len(own) :])  # The obstacles are gone, so they count as unmoved.
        return result, Reached(x, self._verdicts(result))
