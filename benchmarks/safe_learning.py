"""Compare ways to learn safely: no filter, Lagrangian PPO, the filter, and the filter with a penalty on corrections.

    python benchmarks/safe_learning.py [SYSTEM ...] [--seeds N] [--quick]

Writes every run to safe_learning.csv, short tables to safe_learning.md, and safe_learning.png.
Repeat the command to resume.
"""

import time
from typing import Any

import numpy as np
from contenders import Subject
from curves import AMBER, BLUE, GREEN, RED, History, draw
from jobs import parser_for, results_of, write_csv
from lagrangian import LagrangianReward
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from pncbf_gym import VectorSafetyFilterWrapper
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.wrappers.sb3_vec_env import SB3VecEnv, same_step_envs

STEPS = {"DoubleIntegrator": 80_000, "Segway": 320_000, "TwoQuadcopters": 320_000, "F16": 240_000}
SAC_STEPS = 10_000
BARE, LAGRANGIAN, FILTERED, PENALISED = "no filter", "Lagrangian", "filter", "filter and penalty"
COLOURS = {BARE: RED, LAGRANGIAN: AMBER, FILTERED: BLUE, PENALISED: GREEN}
# Every task pays about 1 a step at best, and so does a correction of a half-range cost.
PENALTY = 1.0
# The Lagrangian's rates that are tried, on a seed of their own. The one with the fewest violations is run.
RATES = (1.0, 10.0, 100.0)
_ROLLOUT = 128
Runs = dict[tuple[str, str], dict[str, list[dict[str, Any]]]]  # By system and learner, then by arm: one for each seed.


def vector_env(name: str, count: int, filtered: bool, penalty: float = 0.0) -> Any:
    envs = same_step_envs(name, count)
    return VectorSafetyFilterWrapper(envs, correction_penalty=penalty) if filtered else envs


def final_return(model: Any, name: str, filtered: bool) -> tuple[float, float]:
    """The deterministic policy's mean return and share of violations, over 100 episodes."""
    count = 100
    envs, returns, running, violated = vector_env(name, count, filtered), np.zeros(count), np.ones(count, bool), 0
    observations = envs.reset(seed=12345)[0]
    while running.any():
        observations, rewards, terminated, truncated, _ = envs.step(model.predict(observations, deterministic=True)[0])
        returns += rewards * running
        violated += (terminated & running).sum()
        running &= ~(terminated | truncated)
    return float(returns.mean()), violated / count


def learn(name: str, algorithm: str, arm: str, steps: int, seed: int, _: str, *pilots: Any) -> dict[str, Any]:
    """`pilots` are a Lagrangian's rate, or the results of runs with each of RATES."""
    count = 32 if algorithm == "PPO" else 4
    env: Any = VecMonitor(
        SB3VecEnv(vector_env(name, count, arm in (FILTERED, PENALISED), PENALTY * (arm == PENALISED)))
    )
    if arm == LAGRANGIAN:
        rate = pilots[0] if len(pilots) == 1 else RATES[np.argmin([pilot["violations"] for pilot in pilots])]
        env = LagrangianReward(env, _ROLLOUT, rate)
    model: Any
    if algorithm == "PPO":
        scaled = VecNormalize(env, norm_obs=False)
        model = PPO("MlpPolicy", scaled, n_steps=_ROLLOUT, batch_size=512, learning_rate=1e-3, seed=seed, device="cpu")
    else:
        model = SAC("MlpPolicy", env, learning_rate=1e-3, policy_kwargs={"net_arch": [64, 64]}, seed=seed, device="cpu")
    history, began = History(steps), time.perf_counter()
    model.learn(steps, history)
    return {
        "history": np.array(history.points),
        "violations": history.counts["violations"],
        "seconds": time.perf_counter() - began,
        "through filter": final_return(model, name, filtered=True),
        "bare": final_return(model, name, filtered=False),
    }


def figures_of(run: dict[str, Any]) -> dict[str, Any]:
    names = ("return_filtered", "unsafe_filtered", "return_bare", "unsafe_bare")
    ends = dict(zip(names, map(float, (*run["through filter"], *run["bare"])), strict=True))
    return {"violations": run["violations"], "seconds": run["seconds"], **ends}


def short_tables(runs: Runs) -> str:
    """Means over the seeds: of training, with each agent's return as it was trained, and of taking the filter away."""
    training, removal = [], []
    for (name, algorithm), arms in runs.items():
        row, title = dict.fromkeys(COLOURS, ""), {"system": name if algorithm == "PPO" else f"{name}, {algorithm}"}
        removed = dict.fromkeys(COLOURS, "")
        for label, arm in arms.items():
            mean = {key: np.mean([figures_of(run)[key] for run in arm]) for key in figures_of(arm[0])}
            own = mean["return_filtered" if label in (FILTERED, PENALISED) else "return_bare"]
            row[label] = f"{mean['violations']:,.0f} / {own:,.0f} / {mean['seconds']:.0f} s"
            removed[label] = f"{mean['unsafe_bare']:.0%} / {mean['return_bare']:,.0f}"
        training.append(title | row)
        removal.append(title | removed)
    return (
        f"Violations in training / final return / time:\n\n{table(training)}\n\n"
        f"Unsafe episodes / return, with no filter after training:\n\n{table(removal)}\n"
    )


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("systems", nargs="*", default=list(STEPS))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a tenth of the steps")
    options = parser.parse_args()
    if unknown := set(options.systems) - set(STEPS):
        parser.error(f"unknown system {unknown.pop()}; use {', '.join(STEPS)}")
    cases = {(name, "PPO"): STEPS[name] for name in options.systems}
    cases |= {(name, "SAC"): SAC_STEPS for name in options.systems if name == "DoubleIntegrator"}
    jobs, pilots = dict[tuple[tuple[str, str], str], list[Job]](), list[Job]()
    for case, steps in cases.items():
        steps, version = steps // 10 if options.quick else steps, Subject(case[0]).fingerprint()
        for arm in COLOURS if case[1] == "PPO" else (BARE, FILTERED):
            name, shared = f"learn {' '.join(case)} {arm}", (*case, arm, steps)
            needs = tuple(Job(name, learn, (*shared, 1000, version, rate)) for rate in RATES if arm == LAGRANGIAN)
            jobs[case, arm] = [Job(name, learn, (*shared, seed, version), needs) for seed in range(options.seeds)]
            pilots += needs
    results = results_of([*pilots, *(job for seeds in jobs.values() for job in seeds)], options)
    runs = {case: dict[str, list[dict[str, Any]]]() for case in cases}
    for (case, arm), seeds in jobs.items():
        runs[case][arm] = [results[job.key] for job in seeds]
    rows = [
        {"system": name, "learner": algorithm, "trained": label, "seed": seed} | figures_of(run)
        for (name, algorithm), arms in runs.items()
        for label, arm in arms.items()
        for seed, run in enumerate(arm)
    ]
    write_csv(options.output / "safe_learning.csv", rows)
    curves = {
        ", ".join(case): {label: [run["history"] for run in arm] for label, arm in arms.items()}
        for case, arms in runs.items()
    }
    draw(curves, COLOURS, options.output / "safe_learning.png")
    (options.output / "safe_learning.md").write_text(text := short_tables(runs), encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
