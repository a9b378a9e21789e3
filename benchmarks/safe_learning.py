"""Train PPO on each system, and SAC on the double integrator, with and without the filter.

    python benchmarks/safe_learning.py [SYSTEM ...] [--seeds N] [--quick]

Writes safe_learning.png and safe_learning.md. Repeat the command to resume.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from contenders import Subject
from jobs import Job, run_jobs
from matplotlib.figure import Figure
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from pncbf_gym import VectorSafetyFilterWrapper
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.reporting.plots import save_figure
from pncbf_gym.reporting.tables import table
from pncbf_gym.sb3 import SafetyCallback, SB3VecEnv, make_filtered_vec_env
from pncbf_gym.systems.catalogue import BUILT_IN

STEPS = {"DoubleIntegrator": 80_000, "Segway": 320_000, "TwoQuadcopters": 320_000, "F16": 240_000}
SAC_STEPS = 10_000


class History(SafetyCallback):
    """(steps, violations so far, mean return of the last episodes), some fifty times in a run."""

    def __init__(self, total: int) -> None:
        super().__init__()
        self.points: list[tuple[int, int, float]] = []
        self._every = total // 50

    def _on_step(self) -> bool:
        if self.num_timesteps >= (len(self.points) + 1) * self._every:
            recent = [episode["r"] for episode in self.model.ep_info_buffer or ()][-32:]
            self.points.append((self.num_timesteps, self.violations, float(np.mean(recent)) if recent else np.nan))
        return super()._on_step()


def final_return(model: Any, env_id: str, filtered: bool) -> tuple[float, float]:
    """The mean return and the share of violations, over 100 episodes of the deterministic policy."""
    envs: Any = gym.make_vec(env_id, 100)
    envs = VectorSafetyFilterWrapper(envs) if filtered else envs
    observations, returns = envs.reset(seed=12345)[0], np.zeros(100)
    running, violated = np.ones(100, bool), np.zeros(100, bool)
    while running.any():
        observations, rewards, terminated, truncated, _ = envs.step(model.predict(observations, deterministic=True)[0])
        returns += rewards * running
        violated |= terminated & running
        running &= ~(terminated | truncated)
    return float(returns.mean()), float(violated.mean())


def learn(name: str, algorithm: str, filtered: bool, steps: int, seed: int, _: str) -> dict[str, Any]:
    env_id, count = f"pncbf_gym/{name}-v0", 32 if algorithm == "PPO" else 4
    if filtered:
        env = make_filtered_vec_env(env_id, count)
    else:
        env = VecMonitor(SB3VecEnv(gym.make_vec(env_id, count, autoreset_mode="SameStep")))
    model: Any
    if algorithm == "PPO":
        scaled = VecNormalize(env, norm_obs=False)
        model = PPO("MlpPolicy", scaled, n_steps=128, batch_size=512, learning_rate=1e-3, seed=seed, device="cpu")
    else:
        model = SAC("MlpPolicy", env, learning_rate=1e-3, policy_kwargs={"net_arch": [64, 64]}, seed=seed, device="cpu")
    history = History(steps)
    model.learn(steps, history)
    return {
        "history": np.array(history.points),
        "violations": history.violations,
        "through filter": final_return(model, env_id, filtered=True),
        "bare": final_return(model, env_id, filtered=False),
    }


def spread(values: list[float]) -> str:
    return f"{np.mean(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def draw(runs: dict[tuple[str, str], dict[bool, list[dict[str, Any]]]], path: Path) -> None:
    figure = Figure((3 * len(runs), 5.4), layout="constrained")
    panels = figure.subplots(2, len(runs), sharex="col", squeeze=False)
    for (top, bottom), ((name, algorithm), arms) in zip(panels.T, runs.items(), strict=True):
        for filtered, label, colour in ((False, "no filter", "#d62728"), (True, "with the filter", "#1f6fb4")):
            histories = np.array([run["history"] for run in arms[filtered]])
            for axes, values in ((top, histories[..., 2]), (bottom, histories[..., 1])):
                steps = histories[0, :, 0] / 1000
                axes.plot(steps, values.mean(axis=0), color=colour, label=label)
                axes.fill_between(steps, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.2, linewidth=0)
        top.set_title(f"{name}, {algorithm}")
        bottom.set_xlabel("thousand steps")
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("violations so far")
    panels[0, 0].legend(frameon=False)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", default=list(BUILT_IN))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="a tenth of the steps")
    parser.add_argument("--workers", type=int, default=available_cores())
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.systems) - set(STEPS):
        parser.error(f"unknown system {unknown.pop()}; use {', '.join(STEPS)}")
    cases = {(name, "PPO"): STEPS[name] for name in options.systems}
    cases |= {(name, "SAC"): SAC_STEPS for name in options.systems if name == "DoubleIntegrator"}
    jobs = {
        (case, filtered, seed): Job(
            f"learn {' '.join(case)} {'filtered' if filtered else 'bare'} {seed}",
            learn,
            (*case, filtered, steps // 10 if options.quick else steps, seed, Subject(case[0]).fingerprint()),
        )
        for case, steps in cases.items()
        for filtered in (True, False)
        for seed in range(options.seeds)
    }
    results = run_jobs(list(jobs.values()), options.output / "jobs", options.workers)
    runs = {
        case: {arm: [results[jobs[case, arm, seed].key] for seed in range(options.seeds)] for arm in (True, False)}
        for case in cases
    }
    rows = [
        {
            "system": name,
            "learner": algorithm,
            "trained": "with the filter" if filtered else "without",
            "violations in training": ", ".join(str(run["violations"]) for run in arm),
            "return through the filter": spread([run["through filter"][0] for run in arm]),
            "return with no filter": spread([run["bare"][0] for run in arm]),
            "unsafe with no filter": f"{np.mean([run['bare'][1] for run in arm]):.0%}",
        }
        for (name, algorithm), arms in runs.items()
        for filtered, arm in arms.items()
    ]
    draw(runs, options.output / "safe_learning.png")
    (options.output / "safe_learning.md").write_text(table(rows) + "\n", encoding="utf-8")
    print(table(rows))


if __name__ == "__main__":
    main()
