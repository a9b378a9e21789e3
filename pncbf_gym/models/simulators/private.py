"""A copy of an env that can be used as any other."""

from typing import Any

import gymnasium as gym

from pncbf_gym.simulation.snapshot import Copy, Snapshot


class PrivateEnv(gym.Wrapper[Any, Any, Any, Any]):
    """It shares nothing with its original, and closes nothing."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.copy = Copy(snapshot)
        super().__init__(self.copy.env)
        self.metadata = dict(self.env.metadata or {})

    def reset(self, **options: Any) -> Any:
        with self.copy as env:
            return env.reset(**options)

    def step(self, action: Any) -> Any:
        with self.copy as env:
            return env.step(action)

    def close(self) -> None:
        pass
