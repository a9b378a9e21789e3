import csv
import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env

from pncbf_gym.envs.point_goal import lidar

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "unsafe_fraction.py"


@pytest.mark.long
def test_the_comparison_writes_its_tables_and_resumes(tmp_path):
    methods = ["--methods", "no filter", "HOCBF", "PNCBF + shield"]
    command = [sys.executable, SCRIPT, "DoubleIntegrator", "--quick", "--workers", "1", "--output", tmp_path, *methods]
    subprocess.run(command, check=True)
    with (tmp_path / "unsafe_fraction.csv").open() as stream:
        rows = {(row["method"], row["agent"], row["model_error"]): row for row in csv.DictReader(stream)}
    assert len(rows) == 12
    assert {row["episodes"] for row in rows.values()} == {"20"}
    ours, bare = rows["PNCBF + shield", "bang-bang", "False"], rows["no filter", "bang-bang", "False"]
    assert float(ours["floor"]) == float(ours["unsafe_fraction"]) < float(bare["unsafe_fraction"])
    uncertain = rows["PNCBF + shield", "bang-bang", "True"]
    assert (uncertain["leaks"], float(uncertain["safe_set"]) < float(ours["safe_set"])) == ("0", True)
    assert "| 0% (0)" in (tmp_path / "unsafe_fraction.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 4

    jobs = sorted((tmp_path / "jobs").glob("*/*"))
    jobs[0].unlink()
    written = [job.stat().st_mtime_ns for job in jobs[1:]]
    subprocess.run(command, check=True)
    assert jobs[0].exists()
    assert [job.stat().st_mtime_ns for job in jobs[1:]] == written


def test_a_benchmark_resumes_only_until_its_own_settings_change(tmp_path):
    shutil.copy(SCRIPT.with_name("jobs.py"), tmp_path)
    (script := tmp_path / "script.py").write_text(
        "import jobs, tuning\n"
        "job = jobs.Job('rate', lambda: {'rate': tuning.RATE}, ())\n"
        "jobs.write_tables('a', {'b': [job]}, jobs.parser_for('').parse_args())\n"
    )
    for rate in ("0.5", "0.125"):
        (tmp_path / "tuning.py").write_text(f"RATE = {rate!r}")
        subprocess.run([sys.executable, script, "--workers", "1", "--output", tmp_path], check=True)
        assert rate in (tmp_path / "a_b.md").read_text()


@pytest.mark.long
def test_trained_agents_pass_between_the_workers_of_the_tasks_benchmark(tmp_path):
    options = ["--envs", "pncbf_gym/PointGoal1-v0", "--share", "0.001", "--workers", "2", "--output", tmp_path]
    subprocess.run([sys.executable, SCRIPT.with_name("tasks.py"), "learning", *options], check=True)
    rows = [line.split("|") for line in (tmp_path / "tasks_learning.md").read_text().splitlines()[2:]]
    assert [row[2].strip() for row in rows] == ["plain", "Lagrangian", "filtered"]
    assert rows[2][3].strip() == "0"
    assert (tmp_path / "tasks.png").exists()


def test_an_interrupted_learner_goes_on_from_its_last_update(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    learn, seen = importlib.import_module("ppo").learn, []

    def watch(local, _):
        model = local["self"]
        seen.append((model.num_timesteps, model.policy.parameters_to_vector(), model.env.obs_rms.count))
        if len(seen) == 129:  # The first step after an update.
            raise KeyboardInterrupt
        return True

    def run():
        return learn("Pendulum-v1", 4096, 0, callbacks=[ConvertCallback(watch)], checkpoint=tmp_path / "learner")

    with pytest.raises(KeyboardInterrupt):
        run()
    assert run().counts["steps"] == 4096
    (steps, weights, count), after = seen[128:130]
    assert (len(seen), after[0]) == (257, steps)
    assert after[2] >= count
    np.testing.assert_array_equal(after[1], weights)
    assert not np.array_equal(seen[0][1], weights)


def test_every_step_of_a_held_action_is_paid_and_counted(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    envs = make_vec_env("MountainCar-v0", 2, seed=0, env_kwargs={"max_episode_steps": 7})  # It pays -1 a step.
    held, history = importlib.import_module("views").Held(envs, 5), importlib.import_module("curves").History(28)
    model = PPO("MlpPolicy", held, n_steps=4, batch_size=8, gamma=0.0, seed=0).learn(8, history)
    assert sorted(model.rollout_buffer.rewards.ravel()) == [-5] * 4 + [-2] * 4
    assert (history.counts["steps"], history.counts["falls"]) == (28, 0)


def test_the_point_robots_view_leads_back_to_the_field_when_the_goal_is_out_of_range(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    observations = np.zeros((2, 60))
    observations[:, 28:44] = lidar(np.array([-2.0 + 0j]))
    observations[:, 12:28] = [lidar(np.array([goal])) for goal in (1j, 4j)]
    directions = importlib.import_module("views").point_goal_view(observations)[:, 3:5]
    np.testing.assert_allclose(directions, [[0, 1], [-1, 0]], atol=1e-6)


def test_a_saved_model_travels_without_its_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    contenders, file = importlib.import_module("contenders"), tmp_path / "model.zip"
    subject = contenders.Subject("DoubleIntegrator")
    model = PPO("MlpPolicy", gym.make("pncbf_gym/DoubleIntegrator-v0"), seed=0)
    model.save(file)
    sent = cloudpickle.dumps(contenders.Actor(subject, str(file)))
    file.unlink()
    x = np.array([[0.5, 1.0], [-0.5, 0.25]])
    expected = model.predict(x, deterministic=True)[0]
    np.testing.assert_allclose(cloudpickle.loads(sent).fresh(0)(x, 0), expected, atol=1e-6)
