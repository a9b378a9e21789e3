"""A rough model, with an env as the truth."""

import json
import runpy
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import PPO

from pncbf_gym import InputError, PncbfWarning, SafetyFilterWrapper, System, evaluate, load_barrier, train, verify
from pncbf_gym.cli import main

ROUGH = """
import numpy as np, pncbf_gym
rough = pncbf_gym.System(  # Gravity is 15 and the gain 3, and Pendulum-v1 does not integrate by RK4.
    "RoughPendulum", lambda x: (x[1], 11 * np.sin(x[0])), lambda x: (0, 3.8), lambda x: (x[0] - 0.35, -x[0] - 0.35),
    control_limits=(-2, 2), state_box=([-0.35, -2], [0.35, 2]), dt=0.05, horizon=40, episode_steps=60,
)
pncbf_gym.register(rough)
"""


class Counting(gym.Wrapper):
    steps = violations = 0

    def step(self, action):
        result = self.env.step(action)
        self.steps += 1
        self.violations += abs(self.unwrapped.state[0]) > 0.35
        return result


@pytest.fixture(scope="module")
def trained_on():
    return [Counting(gym.make("Pendulum-v1")) for _ in range(4)]


@pytest.fixture(scope="module")
def trained(quick, trained_on, tmp_path_factory):
    (file := tmp_path_factory.mktemp("rough") / "rough.py").write_text(ROUGH)
    rough, path = runpy.run_path(str(file))["rough"], file.with_suffix(".safetensors")
    envs = gym.vector.SyncVectorEnv([lambda env=env: env for env in trained_on])
    return rough, train(envs, system=rough, read_state="state", env_steps=3000, output=path, **quick), file, path


@pytest.mark.long
def test_the_model_is_corrected_in_every_state_and_the_cost_is_reported(trained, trained_on, rng):
    rough, barrier, _, path = trained
    report = barrier.report["env"]
    assert (np.array(report["error_after"]) < 0.05 * np.array(report["error_before"])).all()
    assert report["violations"] == sum(env.violations for env in trained_on) < 0.05 * report["steps"]
    assert report["steps"] == sum(env.steps for env in trained_on) <= 2.2 * 3000
    x, u = 0.5 * rough.sample(rng, 50), rng.uniform(-2, 2, (50, 1))
    speed = x[:, 1] + 0.05 * (15 * np.sin(x[:, 0]) + 3 * u[:, 0])
    loaded = load_barrier(path, rough)
    np.testing.assert_allclose(loaded.system.step(x, u), np.column_stack([x[:, 0] + 0.05 * speed, speed]), atol=2e-3)
    np.testing.assert_array_equal(loaded.system.step(x, u), barrier.system.step(x, u))
    assert loaded.record.residual.drift == barrier.record.residual.drift


@pytest.mark.long
def test_the_filter_holds_on_the_env_and_uses_most_of_its_range(trained):
    rough, barrier, _, _ = trained
    env = SafetyFilterWrapper(gym.make("Pendulum-v1"), barrier, system=rough, read_state="state")
    env.reset(seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PncbfWarning)
        infos = [env.step([2.0 if step // 40 % 2 else -2.0])[4] for step in range(200)]
    assert -0.08 < max(info["constraint_values"].max() for info in infos) <= 0


@pytest.mark.long
def test_evaluate_and_verify_run_on_the_env(trained):
    rough, barrier, _, _ = trained
    options = {"system": rough, "read_state": "state", "episodes": 6}
    model = PPO("MlpPolicy", "Pendulum-v1", seed=0)
    for agent in ("bang-bang", model):
        results = evaluate(gym.make_vec("Pendulum-v1", 3, "sync"), barrier, agent=agent, steps=50, **options)
        assert (results["filtered"]["unsafe_fraction"], results["unfiltered"]["unsafe_fraction"]) == (0, 1)
    heavier = gym.make_vec("Pendulum-v1", 3, "sync", g=25, max_episode_steps=40)
    bound = verify(heavier, barrier, samples=50, generations=1, progress=False, **options)["bound"]
    assert "40 steps" in bound["covers"] and "the env itself" in bound["covers"]
    assert bound["failures"] > 0


@pytest.mark.long
def test_the_command_line_runs_on_the_env(trained, capsys):
    _, _, file, path = trained
    command = f"evaluate Pendulum-v1 --system {file} --read-state state --barrier {path} --episodes 4 --steps 30 --json"
    assert main(command.split()) == 0
    assert json.loads(capsys.readouterr().out)["filtered"]["unsafe_fraction"] == 0


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_a_shipped_barrier_adapts_to_an_env_with_a_weaker_motor(quick):
    env = gym.make_vec("pncbf_gym/DoubleIntegrator-v0", 8, max_acceleration=0.6)
    barrier = train(env, system="DoubleIntegrator", initial="DoubleIntegrator", env_steps=2000, **quick)
    np.testing.assert_allclose(barrier.system.step([0, 0], [1]), [0.003, 0.06], atol=1e-4)
    assert barrier([0.4, 1.0]) > 0 > load_barrier("DoubleIntegrator")([0.4, 1.0])


@pytest.mark.long
def test_what_cannot_work_is_refused_with_the_remedy(trained):
    rough = trained[0]
    never = System(
        "Never",
        lambda x: x,
        lambda x: (0, 1),
        lambda x: 20 - x[1],
        control_limits=(-2, 2),
        state_box=([0, 20], [1, 30]),
        dt=0.05,
    )
    same_step = gym.make_vec("Pendulum-v1", 2, "sync", {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP})
    for arguments, message in (
        ({"env": "Pendulum-v1", "read_state": "state"}, "system="),
        ({"env": "Pendulum-v9", "system": rough}, "Cannot make"),
        ({"env": rough, "system": rough}, "the real env"),
        ({"env": same_step, "system": rough}, "SAME_STEP"),
        ({"env": gym.make("Pendulum-v1"), "system": never}, "None of 1000 resets.*read_state"),
    ):
        with pytest.raises(InputError, match=message):
            train(**arguments)


def test_a_short_flight_in_rotorpy(tmp_path, capsys):
    assert main(f"fly --seconds 4 --agent bang-bang -o {tmp_path / 'flight.gif'} --json".split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["unfiltered"]["unsafe_fraction"], result["filtered"]["unsafe_fraction"]) == (1, 0)
    assert Image.open(tmp_path / "flight.gif").n_frames > 30


@pytest.mark.slow
def test_the_rough_model_example(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "rough_model.py"), run_name="__main__")
    assert capsys.readouterr().out.endswith(
        "unfiltered: 100% of episodes unsafe\nA bang-bang agent, filtered: 0% of episodes unsafe\n"
    )
