"""A copy of an env that can stand where a real env is needed, as in the episodes of `evaluate`."""

from typing import Any

import gymnasium as gym

from pncbf_gym.simulation.layers import Env, chain
from pncbf_gym.simulation.snapshot import Copy, Snapshot


class PrivateEnv(gym.Wrapper[Any, Any, Any, Any]):
    """It shares nothing with its original, and closes nothing."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.copy = Copy(snapshot)
        super().__init__(self.copy.env)
        self.metadata = dict(self.env.metadata or {})

    def reset(self, **options: Any) -> Any:
        with self.copy:
            return super().reset(**options)

    def step(self, action: Any) -> Any:
        with self.copy:
            return super().step(action)

    def close(self) -> None:
        pass


def private_env_in(env: Env) -> PrivateEnv | None:
    """Return the private env among an env's layers, if there is one."""
    return next((layer for layer in chain(env) if isinstance(layer, PrivateEnv)), None)
