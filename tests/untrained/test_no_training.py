"""A filter from the limits alone."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, brake, drive, wall
from stable_baselines3 import PPO

from pncbf_gym import (
    BarrierError,
    InputError,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    evaluate,
    limits,
    load_barrier,
    train,
)
from pncbf_gym.sb3 import SafetyCallback, make_filtered_vec_env

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
DI = "pncbf_gym/DoubleIntegrator-v0"
GANTRY = """<mujoco><option timestep="0.01" gravity="0 {gravity} 0" integrator="implicitfast"/>
  <worldbody><body name="head">
  <joint name="x" type="slide" axis="1 0 0" damping="1"/><joint name="y" type="slide" axis="0 1 0" damping="1"/>
  <geom size="0.05" mass="1"/>
  <body pos="0 0 .2"><joint name="a" type="slide" range="0 .04" damping="1"/><geom size=".01" mass=".02"/></body>
  <body pos="0 0 .3"><joint name="b" type="slide" range="0 .04" damping="1"/><geom size=".01" mass=".02"/></body>
  </body></worldbody><tendon><fixed name="both"><joint joint="a" coef="1"/><joint joint="b" coef="1"/></fixed></tendon>
  <actuator><{motor} joint="x"/><{motor} joint="y"/><motor tendon="both"/></actuator></mujoco>"""
MOTORS = {"torque": 'motor gear="5"', "velocity": 'velocity kv="20"', "position": 'position kp="40" kv="10"'}


class Gantry(Cart):
    """A head that moves in a plane, with two fingers."""

    action_space = gym.spaces.Box(-1, 1, (3,))

    def __init__(self, motor, gravity=0):
        self.frames, self.dt = 5, 0.05
        self.model = mujoco.MjModel.from_xml_string(GANTRY.format(motor=MOTORS[motor], gravity=gravity))
        self.data = mujoco.MjData(self.model)

    def observe(self):
        return self.data.qpos[:2].copy()


@pytest.mark.parametrize(("motor", "gravity"), [("torque", 0), ("torque", -2), ("velocity", 0), ("position", 0)])
def test_an_agent_slides_round_an_obstacle_whatever_its_commands_and_keeps_its_grip(motor, gravity, capsys):
    goal, ball = np.array([0.8, 0.0]), np.array([0.4, 0.03])
    h = [limits.Clearance("head", limits.Sphere([*ball, 0], 0.1)), limits.Inside("head", [-1, -1, -1], [1.5, 1, 1])]
    env = SafetyFilterWrapper(Gantry(motor, gravity), h=h)
    assert env.filter.backup in capsys.readouterr().err
    place, changed = env.reset(seed=0)[0], 0
    for _ in range(90):
        pull = 3 * (goal - place) - (motor == "torque") * (env.unwrapped.data.qvel[:2] + np.array([0, gravity / 5]))
        action = np.float32([*np.clip(goal if motor == "position" else pull, -1, 1), 0.7])
        place, *_, info = env.step(action)
        changed += info["intervened"]
        assert np.linalg.norm(place - ball) >= 0.15
        assert info["executed_action"][2] == action[2]
        assert info["intervened"] or np.array_equal(info["executed_action"], action)
    assert np.linalg.norm(place - goal) < 0.05
    assert 0 < changed < 60


@pytest.mark.parametrize(
    ("env_id", "h"),
    [
        (DI, lambda x: {"right": x[0] - 0.5, "left": -x[0] - 0.7}),
        ("MountainCar-v0", lambda x: (x[0] + 0.3, -x[0] - 0.7)),
        ("Pendulum-v1", lambda x: abs(x[1]) - 7.5),
        ("CartPole-v1", lambda x: abs(x[2]) - 0.2),
    ],
)
def test_hostile_agents_break_no_limit_and_are_counted_by_limit(env_id, h):
    alone, filtered = evaluate(env_id, h=h, episodes=6, steps=150).values()
    assert (alone["unsafe_fraction"] > 0, filtered["unsafe_fraction"]) == (True, 0)
    assert sum(counts["violations"] for counts in alone["by_limit"].values()) == round(6 * alone["unsafe_fraction"])
    assert sum(counts["interventions"] for counts in filtered["by_limit"].values()) > 0


def test_a_system_with_no_barrier_is_filtered_and_a_change_says_why():
    options = {"control_limits": (-1, 1), "state_box": ([-1, -2], [1, 2]), "dt": 0.1, "horizon": 40}
    system = System(
        "Rail", lambda x: (x[1], 0), lambda x: (0, 1), lambda x: {"far": x[0] - 1, "near": -1 - x[0]}, **options
    )
    safety = SafetyFilter(system=system, backup=lambda x: np.clip(-9 * x[1:], -1, 1))
    action, info = safety([0.0, 0.0], 0.3)
    assert (action, info["limit"], info["time_to_limit"]) == (np.float32(0.3), None, np.inf)
    action, info = safety([0.45, 1.0], 1.0)  # It would then need 0.6 m to stop.
    assert (action < 0, info["limit"]) == (True, "far")
    assert info["time_to_limit"] == pytest.approx(0.7, abs=0.11)
    assert SafetyFilter(system=system).in_safe_set([[0.0, 0.5], [0.9, 1.0]]).tolist() == [True, False]


@pytest.mark.parametrize("shield", [True, False])
def test_a_learned_filter_says_why_too(shield):
    info = SafetyFilter("DoubleIntegrator", shield=shield)([-0.45, -1.0], -1.0)[1]
    assert (info["limit"], info["time_to_limit"]) == ("left", pytest.approx(0.7, abs=0.11))


def test_a_hopper_that_must_stay_in_the_air_is_told_what_it_needs():
    with pytest.raises(BarrierError, match=r"(?s)No simple backup policy.*backup=.*pncbf_gym.train\("):
        SafetyFilterWrapper(gym.make("Hopper-v5"), h=lambda x: (1.24 - x[1], abs(x[2]) - 0.2))


@pytest.mark.parametrize(
    ("backup", "error", "message"),
    [
        (lambda x: [1.0], BarrierError, "cannot be held by your backup"),
        (lambda x: [0.02], BarrierError, "cannot be held"),  # It creeps into the wall.
        ("Hopper-v5", BarrierError, "12 states and 3 controls"),
        (3, InputError, "Pass a function"),
    ],
)
def test_a_backup_that_will_not_do_is_refused(backup, error, message):
    with pytest.raises(error, match=message):
        SafetyFilterWrapper(Cart(), h=wall, backup=backup)


def test_a_changed_robot_borrows_a_backup_policy_and_not_its_value():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.body_mass[2] *= 1.5
    env = SafetyFilterWrapper(env, h=lambda x: (abs(x[1]) - 0.1, abs(x[0]) - 0.9), backup="InvertedPendulum-v5")
    assert env.filter.barrier.terminal_set.values == 0
    env.reset(seed=0)
    assert 0.07 < max(abs(env.step([3.0])[0][1]) for _ in range(40)) <= 0.1


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.parametrize("lender", ["InvertedPendulum-v5", "untrained", None])
@pytest.mark.long
def test_training_begins_from_a_borrowed_or_the_best_simple_backup(lender, monkeypatch):
    runs = []
    monkeypatch.setattr("pncbf_gym.training.run.Run.learn", lambda run: runs.append(run) or load_barrier("Segway"))
    if lender == "InvertedPendulum-v5":
        system = System.from_env(gym.make(lender), lambda x: abs(x[1]) - 0.1)
        expected = load_barrier(lender).backup
    else:
        system = System.from_env(Cart(), [limits.Inside("cart", [-1, -1, 0], [1, 1, 2])])
        expected = SafetyFilter(system=system, backup=lender and brake).barrier.backup
        lender = lender and SafetyFilter(system=system, backup=brake).barrier
    train(system, initial=lender, progress=False)
    x = system.examples[0]
    assert runs[0].initial is None
    if lender is not None:
        np.testing.assert_allclose(runs[0].policy(x), expected(x[:, : expected.system.n_x]), atol=1e-6)
    assert np.abs(runs[0].policy(x)).max() > 0


def test_the_callback_counts_by_limit_and_one_call_draws_an_episode(tmp_path):
    envs = make_filtered_vec_env(DI, 2, h=lambda x: {"right": x[0] - 0.9, "left": -x[0] - 0.9})
    PPO("MlpPolicy", envs, n_steps=128, n_epochs=1, seed=0).learn(256, callback := SafetyCallback())
    assert callback.violations == 0 < callback.interventions_by_limit.total()
    assert set(callback.interventions_by_limit) <= {"right", "left"}

    places, infos = drive(env := SafetyFilterWrapper(Cart(), h=wall, backup=brake))
    right, left = env.plot_episode(tmp_path / "episode.png").axes
    np.testing.assert_allclose(right.lines[1].get_ydata(), 0.3 - places, atol=0.02)
    assert len(right.collections[0].get_paths()) == infos[-1]["episode_interventions"] > 0
    assert (right.get_title("left"), left.collections[0].get_paths()) == ("right", [])
    assert (tmp_path / "episode.png").exists()
