"""What a simulated step costs, and how the filters of the shipped robots compare with those of another checkout.

    python benchmarks/simulation.py steps
    python benchmarks/simulation.py robots --against PATH

All figures are processor time on one thread, and each is the least of several tries that take turns.
It needs the extra `pncbf_gym[mujoco]`, and a minute or two.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from pncbf_gym import PncbfWarning, SafetyFilterWrapper, System
from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.tables import table

Row = dict[str, Any]
_ENVS = ("InvertedPendulum-v5", "Reacher-v5", "Pusher-v5", "Hopper-v5", "Ant-v5", "Acrobot-v1")
_ROBOTS = (
    *("CartPole-v1", "InvertedPendulum-v5", "Hopper-v5", "Walker2d-v5", "Ant-v5"),
    *("pncbf_gym/HalfCheetahVelocity-v0", "pncbf_gym/PointGoal1-v0"),
)
_ROLLOUT_STEPS = 200
_TRIES = 15
_FILTERED_STEPS = 200
_HOLD = 10  # The steps for which the agent holds an action.
_ROUNDS = 3


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _least(timings: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    tries = [[timing() for timing in timings.values()] for _ in range(_TRIES)]
    return dict(zip(timings, np.min(tries, axis=0), strict=True))


def step_costs(env_id: str) -> Row:
    """Time one rollout of a constant action on each back end, beside the same steps without the package."""
    # The other checkout need not have these.
    from pncbf_gym.barriers.untrained.policies import LinearLaw
    from pncbf_gym.plans.backup import after_steps
    from pncbf_gym.plans.detours import Starts

    env: Any = gym.make(env_id).unwrapped
    system = System.from_env(env, lambda x: (x[0] - 1000, -x[0] - 1000))
    u = system.actions.neutral + 0.1 * system.control_radius
    system.actions.admit(u[None])
    action = system.actions.for_env(u)
    policy = LinearLaw.of(system, "one action", u)
    reader: Any = system.model.reader(env, None)

    def rollout(on_copy: bool, steps: int) -> float:
        env.reset(seed=0)
        x = reader()
        simulators = np.array([reader.live_envs[0].simulator()]) if on_copy else reader.simulators()
        return _seconds(lambda: policy.roll_out(Starts(x, None, simulators), after_steps(system, steps)))

    def own() -> float:
        env.reset(seed=0)
        return _seconds(lambda: [env.step(action) for _ in range(_ROLLOUT_STEPS)])

    def bare() -> float:
        env.reset(seed=0)
        env.data.ctrl = action
        return _seconds(lambda: mujoco.mj_step(env.model, env.data, env.frame_skip * _ROLLOUT_STEPS))

    timings = {"own": own, "copy": lambda: rollout(True, _ROLLOUT_STEPS), "copy's start": lambda: rollout(True, 0)}
    if hasattr(env, "data"):
        timings |= {"bare": bare, "engine": lambda: rollout(False, _ROLLOUT_STEPS), "start": lambda: rollout(False, 0)}
    seconds = _least(timings)
    row = {
        "env": env_id,
        "its step, µs": round(1e6 * seconds["own"] / _ROLLOUT_STEPS, 1),
        "on a copy / its step": round((seconds["copy"] - seconds["copy's start"]) / seconds["own"], 2),
        "taking the copy, µs": round(1e6 * seconds["copy's start"]),
    }
    if "engine" not in seconds:
        return row | {"mj_step, µs": "", "on the engine / mj_step": ""}
    return row | {
        "mj_step, µs": round(1e6 * seconds["bare"] / _ROLLOUT_STEPS, 1),
        "on the engine / mj_step": round((seconds["engine"] - seconds["start"]) / seconds["bare"], 2),
    }


def filtered_run(env_id: str) -> Row:
    """Make a shipped robot's filter, and step it with random actions. Return the times and the actions that acted."""
    bare = gym.make(env_id)
    bare.action_space.seed(0)
    wanted = [bare.action_space.sample() for _ in range(_FILTERED_STEPS // _HOLD)]
    began = time.process_time()
    env = SafetyFilterWrapper(bare)
    env.reset(seed=0)
    ready = time.process_time()
    acted: list[Array] = [env.step(wanted[step // _HOLD])[-1]["executed_action"] for step in range(_FILTERED_STEPS)]
    step = (time.process_time() - ready) / _FILTERED_STEPS
    return {"ready": ready - began, "step": step, "acted": np.reshape(acted, (len(acted), -1)).tolist()}


def _in_checkout(checkout: Path, env_ids: list[str]) -> list[Row]:
    """Return `filtered_run` for each env, from a new process that imports the package from a checkout."""
    paths = os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, __file__, "runs", "--envs", *env_ids]
    output = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout)  # type: ignore[no-any-return]


def compared(env_ids: list[str], other: Path) -> list[Row]:
    """Return a row for each robot, of this checkout's times over the other's."""
    checkouts = Path(__file__).parents[1], other
    rounds = [[_in_checkout(checkout, env_ids) for checkout in checkouts] for _ in range(_ROUNDS)]
    rows = []
    for index, env_id in enumerate(env_ids):
        ready, step = (np.min([[runs[index][key] for runs in both] for both in rounds], 0) for key in ("ready", "step"))
        ours, theirs = (np.array(runs[index]["acted"]) for runs in rounds[0])
        differing = np.flatnonzero((ours != theirs).any(axis=1))
        rows.append(
            {
                "robot": env_id,
                "ready, s": round(ready[0], 2),
                "ready / other": round(ready[0] / ready[1], 2),
                "a step, ms": round(1e3 * step[0], 3),
                "a step / other": round(step[0] / step[1], 2),
                "first action that differs": int(differing[0]) if len(differing) else "none",
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["steps", "robots", "runs"], help="robots starts runs, in each checkout")
    parser.add_argument("--envs", nargs="+", help="ids, in place of the usual ones")
    parser.add_argument("--against", type=Path, help="the other checkout")
    options = parser.parse_args()
    os.environ["PNCBF_GYM_THREADS"] = "1"
    if options.part == "steps":
        print(table([step_costs(env_id) for env_id in options.envs or _ENVS]))
    elif options.part == "runs":
        warnings.simplefilter("ignore", PncbfWarning)
        print(json.dumps([filtered_run(env_id) for env_id in options.envs or _ROBOTS]))
    elif options.against is None or not (options.against / "pncbf_gym").is_dir():
        parser.error("robots needs --against PATH, the folder of another checkout of the package")
    else:
        print(table(compared(options.envs or list(_ROBOTS), options.against)))


if __name__ == "__main__":
    main()
