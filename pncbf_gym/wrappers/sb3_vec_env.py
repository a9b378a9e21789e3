"""A Stable-Baselines3 VecEnv over a Gymnasium vector env, so that the filter runs batched."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from pncbf_gym.arrays import Array, Info
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_env_id
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.inputs import MOST_ENVS, require_count
from pncbf_gym.sub_envs import autoreset_mode, layers, split_info, sub_envs
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

# A sync vector env may have this many envs. Each is an object of its own, and takes a megabyte or so.
_MOST_SYNC = 4096


def _is_statistics(value: object) -> bool:
    """Return whether an entry of an info is `RecordEpisodeStatistics`' report of an episode."""
    return isinstance(value, dict) and {"r", "l"} <= value.keys()


def _equal(a: Info, b: Info) -> bool:
    """Return whether two sets of reset options, which may hold arrays, are the same."""
    return a.keys() == b.keys() and all(np.array_equal(a[key], b[key]) for key in a)


class SB3VecEnv(VecEnv):
    """Presents a Gymnasium vector env in SAME_STEP mode, filtered or not, as an SB3 `VecEnv`.

    It behaves as `DummyVecEnv` does. An attribute is looked for on the vector wrappers, and then on each env.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv) or autoreset_mode(envs) != AutoresetMode.SAME_STEP:
            raise InputError(
                "SB3VecEnv needs a Gymnasium vector env that resets within the step. "
                'Make it with gym.make_vec(..., autoreset_mode="SameStep").'
            )
        self.vector_env = envs
        self._subs = sub_envs(envs)
        self._actions = np.empty(0)
        self._shares_memory = not getattr(envs.unwrapped, "copy", True)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)

    def _own(self, observations: VecEnvObs) -> VecEnvObs:
        """Return observations that the next step will not overwrite."""
        return deepcopy(observations) if self._shares_memory else observations

    def _reset_one(self, row: int, seed: int | None = None, options: Info | None = None) -> tuple[VecEnvObs, Info]:
        """Reset one env. Return the observations of all the envs, and the info of that one."""
        seeds = None if seed is None else [seed] * self.num_envs
        options = {**(options or {}), "reset_mask": np.arange(self.num_envs) == row}
        observations, info = self.vector_env.reset(seed=seeds, options=options)  # type: ignore[arg-type]
        return observations, split_info(info, self.num_envs)[row]

    def reset(self) -> VecEnvObs:
        # A vector env takes one set of options. If the envs' differ, each of them is reset again with its own.
        are_shared = all(_equal(own, self._options[0]) for own in self._options)
        shared_options = dict(self._options[0]) if are_shared else {}
        observations, info = self.vector_env.reset(seed=self._seeds[0], options=shared_options or None)
        self.reset_infos = split_info(info, self.num_envs)
        for row, options in enumerate(self._options):
            if options and not are_shared:
                observations, self.reset_infos[row] = self._reset_one(row, self._seeds[row], options)
        self._reset_seeds()
        self._reset_options()
        return self._own(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        infos = split_info(info, self.num_envs)
        dones = terminated | truncated
        for index in np.flatnonzero(dones):
            # Gymnasium puts the last step's info inside that of the new start, and SB3 keeps the two apart.
            start = infos[index]
            last = start.pop("final_info", {}) | {"terminal_observation": start.pop("final_obs")}
            last |= {key: start.pop(key) for key in list(start) if _is_statistics(start[key])}
            infos[index] = last
            self.reset_infos[index] = start
        for row, timed_out in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            row["TimeLimit.truncated"] = timed_out
        return self._own(observations), rewards.astype(np.float32), dones, infos

    def filter_chunk(self, chunks: ArrayLike) -> tuple[Array, Info]:
        """Filter the next k actions of every env, (N, k, n_u), as the wrapper's `filter_chunk` does."""
        return self._wrapper_with("filter_chunk").filter_chunk(chunks)  # type: ignore[no-any-return]

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Array | None]:
        if self.render_mode != "rgb_array":
            warnings.warn(f'The render mode is {self.render_mode}. Images need render_mode="rgb_array".', stacklevel=2)
            return [None] * self.num_envs
        frames: Any = self.vector_env.render()
        return list(frames)

    def _wrapper_with(self, name: str) -> Any:
        """Return the outermost vector wrapper that has an attribute which not all wrappers have, or else None."""
        if name == "env" or hasattr(VectorWrapper, name):
            return None
        return next((layer for layer in layers(self.vector_env) if hasattr(layer, name)), None)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows = list(self._get_indices(indices))
        if attr_name in ("observation_space", "action_space"):
            return [getattr(self.vector_env, f"single_{attr_name}")] * len(rows)
        wrapper = self._wrapper_with(attr_name)
        if wrapper is not None:
            return [getattr(wrapper, attr_name)] * len(rows)
        return self._subs.get(attr_name, rows)

    def _require_all(self, name: str, rows: list[int]) -> None:
        if len(set(rows)) != self.num_envs:
            raise InputError(f"{name} belongs to a wrapper that all of these envs share. Leave indices out.")

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        rows = list(self._get_indices(indices))
        wrapper = self._wrapper_with(attr_name)
        if wrapper is None:
            self._subs.set(attr_name, value, rows)
        else:
            self._require_all(attr_name, rows)
            setattr(wrapper, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of each env. A method of a vector wrapper is called once, and its result is given for each."""
        rows = list(self._get_indices(indices))
        if method_name == "step":
            raise InputError(
                "A step of one env would bypass the vector wrappers, and any filter", "Call step on them all."
            )
        if method_name == "reset":  # It goes through the wrappers, so that the filter sees the new episode.
            results = []
            for row in rows:
                observations, info = self._reset_one(row % self.num_envs, *args, **kwargs)
                of_each = list(iterate(self.vector_env.observation_space, self._own(observations)))
                results.append((of_each[row], info))
            return results
        if method_name == "render" and self.render_mode == "rgb_array":
            frames = self.get_images()
            return [frames[row] for row in rows]
        wrapper = self._wrapper_with(method_name)
        if wrapper is None:
            return self._subs.call(method_name, rows, *args, **kwargs)
        if method_name == "filter_chunk":
            raise InputError("The chunks of all the envs are filtered at once", "Call the VecEnv's own filter_chunk.")
        if method_name == "action_masks":
            return list(wrapper.action_masks()[rows])
        if method_name != "compute_reward":  # That changes nothing, so one env may be asked alone.
            self._require_all(method_name, rows)
        return [getattr(wrapper, method_name)(*args, **kwargs)] * len(rows)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        kinds = [*self._subs.wrapper_types, *map(type, layers(self.vector_env))]
        return [any(issubclass(kind, wrapper_class) for kind in kinds) for _ in self._get_indices(indices)]


def same_step_envs(env_id: str, count: int, **options: Any) -> VectorEnv:
    """Make `count` envs that reset within the step, for `SB3VecEnv`. This package's are native, and others sync."""
    mode: Info = {"autoreset_mode": AutoresetMode.SAME_STEP}
    if env_id in gym.registry and not (env_id.startswith("pncbf_gym/") and gym.spec(env_id).vector_entry_point):
        return gym.make_vec(env_id, require_count("n_envs", count, most=_MOST_SYNC), "sync", mode, **options)
    return gym.make_vec(resolve_env_id(env_id), require_count("n_envs", count, most=MOST_ENVS), **mode, **options)


def make_filtered_vec_env(
    env_id: str,
    n_envs: int = 16,
    barrier: Barrier | PathLike | None = None,
    *,
    seed: int | None = None,
    env_kwargs: Info | None = None,
    **filter_options: Any,
) -> VecMonitor:
    """Make a monitored `VecEnv` of `n_envs` envs behind one batched filter.

    This package's envs are native, and others are sync. `filter_options` go to `VectorSafetyFilterWrapper`, and
    `env_kwargs` to `gym.make_vec`.
    """
    envs = same_step_envs(env_id, n_envs, **(env_kwargs or {}))
    vec_env = SB3VecEnv(VectorSafetyFilterWrapper(envs, barrier, **filter_options))
    vec_env.seed(seed)
    return VecMonitor(vec_env)
