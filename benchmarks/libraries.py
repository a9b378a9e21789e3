"""Time each part that this package wrote itself beside the library that a reader would expect, on a user's job.

    python benchmarks/libraries.py [compiler] [functions] [optimiser] [ppo]

Run it on an idle machine. It needs the extra `pncbf_gym[benchmarks]`. Exits 1 if a part of ours is not 1.5 times as
fast as the library on any of its jobs.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from jobs import parse_parts
from speed import interleaved, stepping, timed
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from pncbf_gym import SafetyFilterWrapper, System, evaluate, load_barrier
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.loading import resolve_barrier
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.compiled import elementary
from pncbf_gym.compiled.routines import LibraryFunction
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.envs import SystemEnv
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.models.equations import rk4
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.systems import f16, segway
from pncbf_gym.training import learner
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import EDGE, ValueFit
from pncbf_gym.training.improvers import search
from pncbf_gym.training.improvers.by_search import risk_of
from pncbf_gym.training.improvers.recoveries import Recoveries
from pncbf_gym.training.labels import from_rollouts, future
from pncbf_gym.training.run import untrained
from pncbf_gym.training.settings import Settings

# (the job, our seconds, the library's, what was equal or what else differed)
Row = tuple[str, float, float, str]
_WORTH_KEEPING = 1.5


def _seconds(rounds: int, **jobs: Callable[[], Any]) -> list[float]:
    times = interleaved({name: partial(lambda job: [timed(job)[0]], job) for name, job in jobs.items()}, rounds)
    return [float(np.median(each)) / 1e6 for each in times.values()]


def _context(system: System) -> Context:
    return Context(system, SystemVectorEnv(system, 1), Settings.for_system(system), "cpu", np.random.default_rng(0))


def _jax_rollouts(backup: BackupPolicy) -> Callable[[Array, int], Array]:
    """The Segway and its backup policy, written again for JAX, which cannot trace `math` or a plain `if`."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def velocity(x: Any, u: Any) -> Any:
        _, theta, v, omega = x
        force = 40 * u - 0.1 * v - 0.5 * omega**2 * jnp.sin(theta)
        torque, coupling = 0.5 * 9.81 * jnp.sin(theta) - 0.1 * omega, 0.5 * jnp.cos(theta)
        pushes = jnp.array([0.51 * force + coupling * torque, coupling * force + 2 * torque])
        return jnp.concatenate([x[2:], pushes / (1.02 - coupling**2)])

    def step(_: int, carried: Any) -> Any:
        (p, theta, v, omega), peaks = x, _ = carried
        y = jnp.array([p, 2 * theta, v / 3, omega / 3, p - jnp.sin(theta), (v - omega * jnp.cos(theta)) / 2])
        y = y.astype(jnp.float32).clip(*backup.network.bounds)
        for index, (weight, bias) in enumerate(backup.network.layers):
            y = weight @ (jnp.maximum(y, 0) if index else y) + bias
        x = rk4(partial(velocity, u=y[0].clip(-1, 1)), x, 0.01, 1)
        return x, jnp.maximum(peaks, jnp.array([x[1], -x[1], x[0], -x[0]]))

    def roll_out(x: Any, steps: int) -> Any:
        return jax.lax.fori_loop(0, steps, step, (x, jnp.full(4, -np.inf)))

    compiled = jax.jit(jax.vmap(roll_out, (0, None)), static_argnums=1)
    return lambda x, steps: np.asarray(compiled(x, steps)[0])


def compiler() -> Iterator[Row]:
    backup = load_barrier("Segway").backup
    theirs = _jax_rollouts(backup)
    for job, count, steps, rounds in (
        ("The shield's rollout of one Segway", 1, 120, 300),
        ("20,000 labels", 20_000, 240, 3),
    ):
        x, ending = (
            backup.system.sample_start(np.random.default_rng(0), count),
            after_steps(backup.system, steps, np.inf),
        )
        gap = np.median(np.abs(backup.roll_out(x, ending).last - theirs(x, steps)))
        ours, other = _seconds(rounds, ours=partial(backup.roll_out, x, ending), jax=partial(theirs, x, steps))
        yield job, ours, other, f"the ends differ by {gap:.0e}"


def functions() -> Iterator[Row]:
    routines = {name: LibraryFunction(name, 1, lambda x: [x]) for name in ("sin", "cos", "exp", "log")}
    in_c = {name: partial(lambda routine, x: routine([x])[0], routine) for name, routine in routines.items()}
    for make in (segway, f16):
        batches, steps = {}, {}
        for name, series in (("ours", {}), ("libm", in_c)):
            with patch.dict(elementary.SERIES, series):  # Everything is compiled by its first call.
                barrier = load_barrier((system := make()).name, system)
                batches[name] = partial(evaluate, system, barrier, episodes=128)
                env = gym.wrappers.TimeLimit(SystemEnv(system), system.episode_steps)
                steps[name] = stepping(SafetyFilterWrapper(env, barrier), round(1 / system.dt), 500)
                batches[name](), steps[name]()
        ours, other = _seconds(2, **batches)
        yield f"`evaluate` on 128 episodes of the {system.name}", ours, other, ""
        ours, other = (float(times.mean()) / 1e6 for times in interleaved(steps, 10).values())
        yield f"A shielded step of the {system.name}", ours, other, ""


class _Adam:
    """In place of a layer's `SoapState`."""

    def __init__(self, like: Array) -> None:
        self.mean, self.square = np.zeros_like(like), np.zeros_like(like)

    def change(self, gradient: Array, step: int, rate: float) -> Array:
        self.mean += 0.1 * (gradient - self.mean)
        self.square += 0.001 * (gradient * gradient + 1e-20 - self.square)
        return np.asarray(self.mean * (rate * math.sqrt(1 - 0.999**step) / (1 - 0.9**step)) / np.sqrt(self.square))


def optimisers() -> Iterator[Row]:
    """Adam gets its best of three rates, and ever more updates until it fits as well."""
    barrier = load_barrier("Segway")
    context = _context(system := barrier.system)
    labels, unseen = (from_rollouts(context, barrier, count) for count in (120_000, 30_000))

    def fitted(updates: int, rate: float) -> tuple[float, float]:
        own = replace(_context(system), settings=replace(context.settings, learning_rate=rate))
        elapsed, network = timed(ValueFit(own, untrained(own).value, updates, 3.0).learn, labels, 1.0)
        errors = revised(barrier, value=network)(unseen.x) - unseen.peaks.max(axis=1)
        return float(np.abs(errors[np.abs(unseen.peaks.max(axis=1)) < EDGE]).mean()), elapsed / 1e6

    fitted(9, 0.005)
    goal, ours = fitted(updates := context.settings.final_updates, context.settings.learning_rate)
    with patch.object(learner, "SoapState", _Adam):
        (error, other), rate = min((fitted(updates, rate), rate) for rate in (0.003, 0.01, 0.03))
        for factor in (2, 3, 4):
            error, other = fitted(factor * updates, rate) if error > goal else (error, other)
    yield "The Segway's last fit", ours, other, f"error at the edge {goal:.4f} against {error:.4f}"


class _RecoveryEnvs(VecEnv):
    """The search's own episodes and costs, for Stable-Baselines3. A shove is a part of the env.

    Its critic gives no chance of a violation, so the shipped barrier's chooses the episodes.
    """

    def __init__(self, context: Context, count: int) -> None:
        self._system = system = context.system
        self._recoveries = Recoveries(system, count, False, 0.0, np.empty((0, system.n_x)), context.rng)
        self._risk = partial(risk_of, resolve_barrier(None, system))
        self._home = np.median(system.features(system.sample_start(context.rng, 64)), axis=0)
        boxes = (gym.spaces.Box(-bound, bound, (size,)) for bound, size in ((99, system.n_features), (1, system.n_u)))
        self.gamma = math.exp(-search.DISCOUNT / system.horizon)
        super().__init__(count, *boxes)

    def reset(self) -> Any:
        return np.nan_to_num(self._system.features(self._recoveries.x)).astype(np.float32)

    def step_async(self, actions: Array) -> None:
        self._actions = self._system.control_centre + self._system.control_radius * actions

    def step_wait(self) -> Any:
        system, stretch = self._system, self._recoveries.run(lambda x: self._actions, self._risk, 1)
        costs, failed = (
            search.costs_of(system, stretch, system.features(stretch.x), self._home)[0],
            stretch.levels[0].max(axis=1) >= 0,
        )
        infos = [
            {"TimeLimit.truncated": not lost, "terminal_observation": last} if ended else {}
            for ended, lost, last in zip(stretch.ended[0], failed, system.features(stretch.after[0]), strict=True)
        ]
        return (
            self.reset(),
            -np.where(failed, 1.0, (1 - self.gamma) * search.SMALL_COST * costs),
            stretch.ended[0],
            infos,
        )

    def _nothing(self, *arguments: Any, **options: Any) -> Any:
        return [None] * self.num_envs

    close = get_attr = set_attr = env_method = env_is_wrapped = _nothing


def _sb3_search(context: Context, steps: int, rate: float) -> BackupPolicy:
    import torch

    envs, shape = _RecoveryEnvs(context, 64), {"pi": list(context.settings.backup_hidden), "vf": [64, 64]}
    networks = {"net_arch": shape, "activation_fn": torch.nn.ReLU, "log_std_init": -1.0}
    options: dict[str, Any] = {"gamma": envs.gamma, "gae_lambda": 0.95, "policy_kwargs": networks, "seed": 0}
    policy: Any = PPO("MlpPolicy", envs, lambda left: rate * left, 32, 512, 3, **options).learn(steps).policy
    layers = [*list(policy.mlp_extractor.policy_net)[::2], policy.action_net]
    weights = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
    return BackupPolicy(context.system, Network(weights, "relu"))


def _search_on(env_id: str, steps: int) -> Row:
    """Stable-Baselines3 gets the better of two rates, and twice the steps if its policy is not as safe."""
    system = load_barrier(env_id).system
    probes = system.sample(np.random.default_rng(1), 1000)

    def searched(run: Callable[..., BackupPolicy], *arguments: Any) -> tuple[float, float]:
        own = _context(system)
        elapsed, backup = timed(run, replace(own, settings=replace(own.settings, search_steps=steps)), *arguments)
        return float((future(own, backup, probes).max(axis=1) > 0).mean()), elapsed / 1e6

    goal, ours = searched(search.search, untrained(_context(system)).backup, probes[:0])
    (lost, other), rate = min((searched(_sb3_search, steps, rate), rate) for rate in (0.001, 0.004))
    if lost > goal + 0.01:
        lost, other = searched(_sb3_search, 2 * steps, rate)
    return f"A search on {env_id}", ours, other, f"the policy loses {goal:.0%} against {lost:.0%}"


def ppo() -> Iterator[Row]:
    yield from (_search_on(env_id, 500_000) for env_id in ("CartPole-v1", "InvertedDoublePendulum-v5", "Hopper-v5"))


PARTS = {"compiler": compiler, "functions": functions, "optimiser": optimisers, "ppo": ppo}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    missed = False
    for part in parse_parts(parser, list(PARTS)).parts:
        with single_threaded_algebra():  # As in `train`.
            rows = list(PARTS[part]())
        missed |= max(other / ours for _, ours, other, _ in rows) < _WORTH_KEEPING
        cells = [
            {part: job, "our seconds": ours, "the library's": other, "ratio": other / ours, "note": note}
            for job, ours, other, note in rows
        ]
        print(table(cells), end="\n\n", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
