"""Measure what the wrappers' comparison with the env adds to a shielded step, as a ratio in one run.

python benchmarks/checks.py
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from speed import Timer, interleaved, timed

from pncbf_gym import SafetyFilterWrapper
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.models.known import VELOCITY_IDS
from pncbf_gym.systems.catalogue import BUILT_IN

ENVS = [
    *(f"pncbf_gym/{name}-v0" for name in BUILT_IN),
    "CartPole-v1",
    "InvertedPendulum-v5",
    "Hopper-v5",
    VELOCITY_IDS["HalfCheetah"],
]
_MOST = 1.05


class Trusting(SafetyFilterWrapper):
    """It compares nothing with the env."""

    def _compare_with_model(self, *arguments: Any, **options: Any) -> bool:
        vars(self._reader)["_rule"] = None
        return False


def _steps(env: Any) -> Timer:
    """Both wrappers get the same actions, and so take the same steps."""
    env.reset(seed=0)
    env.action_space.seed(0)

    def timer() -> list[float]:
        action, times = env.action_space.sample(), []
        for _ in range(10):
            elapsed, result = timed(env.step, action)
            times.append(elapsed)
            if result[2] or result[3]:
                env.reset()
        return times

    return timer


def main() -> int:
    rows = []
    for env_id in ENVS:
        timers = {kind.__name__: _steps(kind(gym.make(env_id))) for kind in (SafetyFilterWrapper, Trusting)}
        checked, trusting = (times.reshape(-1, 10).sum(axis=1) for times in interleaved(timers, 200).values())
        rows.append({"env": env_id, "µs": checked.mean() / 10, "with / without": float(np.median(checked / trusting))})
    print(table(rows))
    return int(max(row["with / without"] for row in rows) > _MOST)  # type: ignore[type-var, operator]


if __name__ == "__main__":
    sys.exit(main())
