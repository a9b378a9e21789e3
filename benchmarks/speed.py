"""Measure the envs and the filter against references, as ratios of processor time in one run.

    python benchmarks/speed.py [SYSTEM ...]

The comparison with cbfpy needs the extra `pncbf_gym[benchmarks]`. Exits 1 if a target is missed.
"""

import argparse
import importlib.util
import math
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, System, VectorSafetyFilterWrapper
from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.systems.catalogue import BUILT_IN, built_in

# A source of times: each call does a little work and returns the microseconds of each operation in it.
Timer = Callable[[], list[float]]
# (what, our microseconds or other amount, the reference's, comparison, target of the ratio)
Row = tuple[str, float, float, str, float | None]


def timed(operation: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the microseconds of processor time that a call takes, and its result."""
    began = time.process_time()
    result = operation(*arguments)
    return 1e6 * (time.process_time() - began), result


def stepping(env: Any, hold: int, steps: int) -> Timer:
    """Steps of an env or a vector env, under a bang-bang agent that redraws every `hold` steps."""
    rng, space, done = np.random.default_rng(0), env.action_space, 0
    action = space.low
    env.reset(seed=0)

    def timer() -> list[float]:
        nonlocal action, done
        times = []
        for _ in range(steps):
            if done % hold == 0:
                action = np.where(rng.random(space.shape) < 0.5, space.low, space.high)
            done += 1
            elapsed, (_, _, terminated, truncated, _) = timed(env.step, action)
            times.append(elapsed)
            if not hasattr(env, "num_envs") and (terminated or truncated):
                env.reset()
        return times

    return timer


def interleaved(timers: dict[str, Timer], rounds: int) -> dict[str, Array]:
    """Take turns, so that a busy moment of the machine touches every timer alike. The first round warms up."""
    samples = [{name: timer() for name, timer in timers.items()} for _ in range(rounds + 1)]
    return {name: np.concatenate([sample[name] for sample in samples[1:]]) for name in timers}


def predicting(env_id: str) -> Timer:
    from stable_baselines3 import PPO

    model, observation = PPO("MlpPolicy", env_id, device="cpu"), gym.make(env_id).reset(seed=0)[0]
    return lambda: [timed(model.predict, observation)[0] for _ in range(200)]


def learning(env_id: str, filtered: bool) -> Timer:
    """One round of PPO, in microseconds a step. The unfiltered learner gets the same fast envs."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecMonitor

    from pncbf_gym.sb3 import SB3VecEnv, make_filtered_vec_env

    bare = VecMonitor(SB3VecEnv(gym.make_vec(env_id, 16, autoreset_mode="SameStep")))
    env = make_filtered_vec_env(env_id, 16, seed=0) if filtered else bare
    model = PPO("MlpPolicy", env, n_steps=256, batch_size=256, seed=0, device="cpu")
    return lambda: [timed(lambda: model.learn(4096, reset_num_timesteps=False))[0] / 4096]


def array_style() -> Row:
    """A step of a three-state system whose f and g build arrays, against the same with tuples."""
    a = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1]])

    def g(x: Array) -> Array:
        column = np.zeros((3, 1))
        column[2, 0] = 2 + np.cos(x[0])
        return column

    styles: dict[str, Any] = {
        "arrays": (lambda x: a @ x + np.concatenate([np.zeros(2), np.array([np.sin(x[0])])]), g),
        "tuples": (lambda x: (x[1], x[2], math.sin(x[0]) - x[2]), lambda x: (0.0, 0.0, 2 + math.cos(x[0]))),
    }
    x, u = np.random.default_rng(0).normal(size=(1000, 3)), np.zeros((1000, 1))

    def stepper(f: Any, g: Any) -> Timer:
        system = System(
            "Styled", f, g, lambda x: x[0] - 9, control_limits=(-1, 1), state_box=([-1] * 3, [1] * 3), dt=0.1
        )
        return lambda: [timed(system.step_rows, x, u)[0] for _ in range(20)]

    times = interleaved({key: stepper(*pair) for key, pair in styles.items()}, 50)
    return "1,000 steps, NumPy style / tuples", float(times["arrays"].mean()), float(times["tuples"].mean()), "<=", 1.5


def peak_memory(env_id: str, count: int) -> float:
    tracemalloc.start()
    stepping(VectorSafetyFilterWrapper(gym.make_vec(env_id, count), shield=False), 5, 30)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def first_step_seconds(env_id: str) -> float:
    """Return a new process's processor time up to its first step that solves a QP, which loads the solver."""
    program = (
        "import gymnasium as gym, pncbf_gym\n"
        f"env = pncbf_gym.SafetyFilterWrapper(gym.make({env_id!r}))\n"
        "env.reset(seed=0)\n"
        "while env.step(env.action_space.high)[4]['filter_status'] != 'corrected': pass\n"
        "import os; os._exit(0)"
    )
    seconds = []
    for _ in range(3):
        before = os.times()
        subprocess.run([sys.executable, "-c", program], check=True)
        after = os.times()
        seconds.append(after.children_user + after.children_system - before.children_user - before.children_system)
    return min(seconds)


def measure(name: str) -> Iterator[Row]:
    env_id, hold = f"pncbf_gym/{name}-v0", round(1 / built_in(name).dt)
    timers = {
        "pendulum": stepping(gym.make("Pendulum-v1").unwrapped, hold, 500),
        "env": stepping(gym.make(env_id).unwrapped, hold, 500),
        "predict": predicting(env_id),
        "unshielded": stepping(SafetyFilterWrapper(gym.make(env_id), shield=False), hold, 500),
        "compiled": stepping(SafetyFilterWrapper(gym.make(env_id), shield=False, solver="compiled"), hold, 500),
        "shielded": stepping(SafetyFilterWrapper(gym.make(env_id)), hold, 500),
    }
    single = interleaved(timers, 20)
    mean = {key: float(times.mean()) for key, times in single.items()}
    yield "env step / Pendulum-v1 step", mean["env"], mean["pendulum"], "<=", 1.5
    yield "filtered step, no shield / PPO.predict", mean["unshielded"], mean["predict"], "<=", 0.3
    yield "  99th percentile", float(np.quantile(single["unshielded"], 0.99)), mean["predict"], "", None
    yield "  with the compiled solver", mean["compiled"], mean["predict"], "", None
    yield "filtered step, shield / PPO.predict", mean["shielded"], mean["predict"], "<=", 0.6
    yield "  99th percentile", float(np.quantile(single["shielded"], 0.99)), mean["predict"], "", None

    seconds = interleaved({str(key): learning(env_id, key) for key in (True, False)}, 6)
    yield "PPO's training on 16 envs, shield / no filter", seconds["True"].mean(), seconds["False"].mean(), "<=", 1.3

    def filtered(count: int) -> Timer:
        return stepping(VectorSafetyFilterWrapper(gym.make_vec(env_id, count), shield=False), hold, 20)

    sizes = {"sync": 256, "native": 4096, "small": 1024, "large": 10_240}
    timers = {
        "sync": stepping(gym.make_vec("Pendulum-v1", 256, vectorization_mode="sync"), hold, 10),
        "native": stepping(gym.make_vec(env_id, 4096), hold, 50),
        "small": filtered(1024),
        "large": filtered(10_240),
    }
    each = {key: float(times.mean()) / sizes[key] for key, times in interleaved(timers, 10).items()}
    yield "per env: sync Pendulum-v1 / native at 4,096", each["sync"], each["native"], ">=", 20
    yield "per env: single wrapper / vector at 1,024", mean["unshielded"], each["small"], ">=", 5
    yield "per env: time at 10,240 / at 1,024", each["large"], each["small"], "<=", 1.25
    yield (
        "per env: kB at 10,240 / at 1,024",
        peak_memory(env_id, 10_240) / 10.24,
        peak_memory(env_id, 1024) / 1.024,
        "<=",
        1.25,
    )
    yield "seconds to a new process's first step", first_step_seconds(env_id), 1.0, "<=", 3


def against_cbfpy() -> Row:
    """One call of each filter on the same states and actions of the double integrator, NumPy in and out."""
    # The settings that cbfpy recommends for a CPU.
    os.environ.update(JAX_ENABLE_X64="1", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false", OPENBLAS_NUM_THREADS="1")
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    class Config(CBFConfig):
        def __init__(self) -> None:
            super().__init__(n=2, m=1, u_min=[-1.0], u_max=[1.0])

        def f(self, z: Any) -> Any:
            return jnp.array([z[1], 0.0])

        def g(self, z: Any) -> Any:
            return jnp.array([[0.0], [1.0]])

        def h_2(self, z: Any) -> Any:
            return jnp.array([1 - z[0], 1 + z[0]])

    theirs, ours = CBF.from_config(Config()), SafetyFilter("DoubleIntegrator", shield=False, solver="compiled")
    rng, x, cases = np.random.default_rng(0), np.zeros(2), []
    for action in np.repeat(rng.choice([-1.0, 1.0], (50, 1)), 10, axis=0):
        cases.append((x, action))
        x = ours.system.step(x, ours(x, action)[0])
    timers: dict[str, Timer] = {
        "ours": lambda: [timed(ours, *case)[0] for case in cases],
        "theirs": lambda: [timed(lambda x, u: np.asarray(theirs.safety_filter(x, u)), *case)[0] for case in cases],
    }
    times = interleaved(timers, 20)
    return "compiled solver, no shield / cbfpy", float(times["ours"].mean()), float(times["theirs"].mean()), "<=", 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", default=list(BUILT_IN))
    options = parser.parse_args()
    os.environ["PNCBF_GYM_THREADS"] = "1"  # Processor time would count the threads that wait.
    missed = False
    for name in options.systems:
        found, rows = list(measure(name)), []
        if name == "DoubleIntegrator":
            found.append(array_style())
        if name == "DoubleIntegrator" and importlib.util.find_spec("cbfpy"):
            found.append(against_cbfpy())
        elif name == "DoubleIntegrator":
            print('cbfpy is not installed, so that comparison is left out. Run: pip install ".[benchmarks]"')
        for what, amount, reference, comparison, target in found:
            ratio = amount / reference
            met = target is None or (ratio <= target if comparison == "<=" else ratio >= target)
            missed |= not met
            verdict = "" if target is None else f"{comparison} {target:g}: {'met' if met else 'MISSED'}"
            rows.append(
                {f"{name} (µs)": what, "measured": amount, "against": reference, "ratio": ratio, "target": verdict}
            )
        print(table(rows), end="\n\n", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
