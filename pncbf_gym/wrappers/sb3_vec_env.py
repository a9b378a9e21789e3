"""A Stable-Baselines3 VecEnv over a Gymnasium vector env, so that the filter runs batched."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_env_id
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_PER_ENV_ATTRIBUTES = ("state", "measured_state")


def _split(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """A dict per env, from Gymnasium's dict of masked arrays."""
    rows: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, column in info.items():
        if key.startswith("_"):
            continue
        values = _split(column, count) if isinstance(column, dict) else column.tolist() if column.ndim == 1 else column
        for row, value, present in zip(rows, values, info[f"_{key}"].tolist(), strict=True):
            if present:
                row[key] = value
    return rows


class SB3VecEnv(VecEnv):
    """Presents a Gymnasium vector env in SAME_STEP mode, filtered or not, as an SB3 `VecEnv`."""

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv) or envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
            raise InputError(
                "SB3VecEnv needs a Gymnasium vector env that resets within the step. "
                'Make it with gym.make_vec(..., autoreset_mode="SameStep").'
            )
        self.vector_env = envs
        self._actions: Any = None
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)

    def reset(self) -> Array:
        options = {key: np.array([own[key] for own in self._options]) for key in self._options[0]}
        observations, info = self.vector_env.reset(seed=self._seeds[0], options=options or None)
        self.reset_infos = _split(info, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        infos, dones = _split(info, self.num_envs), terminated | truncated
        for index in np.flatnonzero(dones):
            fresh = self.reset_infos[index] = infos[index]
            infos[index] = fresh.pop("final_info") | {"terminal_observation": fresh.pop("final_obs")}
        for row, timed_out in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            row["TimeLimit.truncated"] = timed_out
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.vector_env.render()
        return list(frames or [None] * self.num_envs)

    def _owner(self, name: str) -> Any:
        layer: Any = self.vector_env
        while not hasattr(layer, name) and layer is not layer.unwrapped:
            layer = layer.env
        return layer

    def _require_all(self, indices: VecEnvIndices) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise InputError("These envs share one object, so it cannot change for some alone. Leave indices out.")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self._owner(attr_name), attr_name)
        return [value[i] if attr_name in _PER_ENV_ATTRIBUTES else value for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        owner = self._owner(attr_name)
        if attr_name == "state":
            states = owner.state
            states[list(self._get_indices(indices))] = value
            value = states
        else:
            self._require_all(indices)
        setattr(owner, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call the shared env's method once, and give its result for each env."""
        if method_name not in ("f", "g", "h"):
            self._require_all(indices)
        result = getattr(self._owner(method_name), method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_filtered_vec_env(
    env_id: str,
    n_envs: int = 16,
    barrier: Barrier | PathLike | None = None,
    *,
    seed: int | None = None,
    env_kwargs: dict[str, Any] | None = None,
    **filter_options: Any,
) -> VecMonitor:
    """A monitored `VecEnv` of `n_envs` native envs behind one batched filter.

    `filter_options` go to `VectorSafetyFilterWrapper`, and `env_kwargs` to `gym.make_vec`.
    """
    envs = gym.make_vec(resolve_env_id(env_id), n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **(env_kwargs or {}))
    vec_env = SB3VecEnv(VectorSafetyFilterWrapper(envs, barrier, **filter_options))
    vec_env.seed(seed)
    return VecMonitor(vec_env)
