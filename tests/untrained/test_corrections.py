"""Corrections that a robot can follow: continuous, local, round obstacles, and along the path of a chunk."""

from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, brake, wall

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, System, VectorSafetyFilterWrapper, limits
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.candidates import backups_own
from pncbf_gym.plans.backup import Backup
from pncbf_gym.plans.detours import Manoeuvres

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
ARM = str(Path(__file__).parents[2] / "examples/robots/arm.xml")
HEAD = """<body name="{name}" pos="0 0 {height}"><geom size="0.05" mass="1"/>
  <joint name="{name}x" type="slide" axis="1 0 0" damping="1"/>
  <joint name="{name}y" type="slide" axis="0 1 0" damping="1"/></body>"""
MOTORS = {"torque": 'motor gear="5"', "velocity": 'velocity kv="20"', "position": 'position kp="100" kv="19"'}
WALL = limits.Inside("a", [-9, -9, -9], [0.3, 9, 9])
BALL = limits.Clearance("a", limits.Sphere([0.3, 0, 0], 0.05))


class Heads(Cart):
    """Two heads, each of which moves in a plane of its own."""

    action_space = gym.spaces.Box(-1, 1, (4,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), float)

    def __init__(self, motor):
        self.frames = 5
        self.dt = 0.05
        bodies = HEAD.format(name="a", height=0) + HEAD.format(name="b", height=2)
        motors = "".join(f'<{MOTORS[motor]} joint="{joint}" ctrlrange="-1 1"/>' for joint in ("ax", "ay", "bx", "by"))
        option = '<option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/>'
        xml = f"<mujoco>{option}<worldbody>{bodies}</worldbody><actuator>{motors}</actuator></mujoco>"
        self.model = mujoco.MjModel.from_xml_string(xml)
        self.data = mujoco.MjData(self.model)

    def observe(self):
        return self.data.qpos.copy()


def filtered(motor, h, declared=True, **settings):
    env = Heads(motor)
    options = {"system": System.from_mujoco(env.model, h, frames=5)} if declared else {"h": h}
    env = SafetyFilterWrapper(env, **options, **settings)
    env.reset(seed=0)
    return env


def play(env, actions):
    """Return the places that some actions lead to, the commands that were sent, and the last info."""
    results = [env.step(np.float32(action)) for action in actions]
    assert results[-1][4]["episode_violations"] == 0
    assert all(result[4]["filter_status"] != "best effort" for result in results)
    commands = [result[4]["executed_action"] for result in results]
    return np.array([result[0] for result in results]), np.array(commands), results[-1][4]


@pytest.mark.parametrize("motor", MOTORS)
def test_under_a_constant_request_the_commands_settle_beside_the_limit(motor):
    places, commands, _ = play(filtered(motor, WALL), [[0.8, 0, 0, 0]] * 160)
    assert np.abs(np.diff(commands[-40:], axis=0)).max() < 0.005
    assert 0.28 < places[-1, 0] <= 0.3
    assert np.abs(places[:, 1]).max() < 1e-6  # There is no way round a wall, so none is taken.


@pytest.mark.parametrize("motor", MOTORS)
def test_controls_that_have_no_bearing_on_the_limit_keep_their_values(motor):
    wave = np.sin(np.arange(80) / 5)
    actions = np.float32(np.transpose([0.8 + 0 * wave, 0.3 * wave, wave, -0.5 * wave]))
    _, commands, info = play(filtered(motor, WALL), actions)
    assert info["episode_interventions"] > 20
    np.testing.assert_array_equal(commands[:, 1:], actions[:, 1:])


@pytest.mark.parametrize("motor", MOTORS)
def test_an_agent_that_pushes_straight_at_a_ball_gets_round_it(motor):
    places = play(filtered(motor, BALL), [[0.7, 0, 0, 0]] * 150)[0]
    assert places[-1, 0] > 0.6


@pytest.mark.parametrize("motor", ["position", "velocity"])
def test_a_chunk_that_is_too_fast_is_slowed_along_its_path(motor):
    angles = np.linspace(0, 2, 17)
    curve = 0.2 * np.transpose([np.sin(angles), 1 - np.cos(angles)])
    own = curve[1:] if motor == "position" else np.diff(curve, axis=0) / 0.05
    chunk = np.float32(np.hstack([own, own]))
    env = filtered(motor, limits.Speed("a", 0.3))
    actions, info = env.filter_chunk(chunk)
    assert info["intervened"].all()
    np.testing.assert_array_equal(actions[:, 2:], chunk[:, 2:])
    path = actions[:, :2] if motor == "position" else 0.05 * actions[:, :2].cumsum(axis=0)
    np.testing.assert_allclose(np.linalg.norm(path - [0, 0.2], axis=1), 0.2, atol=2e-3)
    assert 0.4 < np.arctan2(path[-1, 0], 0.2 - path[-1, 1]) / 2 < 0.7
    assert play(env, actions)[2]["episode_interventions"] == 0


def test_a_chunk_through_an_obstacle_slides_round_it_and_does_not_merely_slow_down():
    env = filtered("velocity", BALL)
    actions = env.filter_chunk(np.tile([0.6, 0.05, 0, 0], (32, 1)))[0]
    places, _, info = play(env, actions)
    assert places[-1, 0] > 0.5
    assert info["episode_interventions"] == 0


def test_behind_an_obstacle_a_chunk_of_velocities_returns_to_its_path():
    env = filtered("velocity", BALL)
    sideways = np.r_[0.6, 0.6, np.zeros(30)]
    chunk = np.transpose([np.full(32, 0.6), sideways, 0 * sideways, 0 * sideways])
    actions = env.filter_chunk(chunk)[0]
    places = play(env, actions)[0]
    assert places[:, 1].max() > 0.09
    assert places[-1, 1] == pytest.approx(0.06, abs=0.005)
    assert np.abs(actions[-8:]).max() <= np.float32(0.6)


@pytest.mark.parametrize("kind", ["engine", "copy", "equations"])
def test_the_steps_simulated_for_a_chunk_grow_in_step_with_its_length(kind, monkeypatch):
    makers = {
        "engine": lambda: filtered("torque", WALL),
        "copy": lambda: SafetyFilterWrapper(Cart(), h=wall, backup=brake),
        "equations": lambda: SafetyFilterWrapper(gym.make("pncbf_gym/DoubleIntegrator-v0")),
    }
    env = makers[kind]()
    steps = []
    roll_out = Backup.roll_out

    def counted(*arguments, **options):
        plans = roll_out(*arguments, **options)
        steps[-1] += plans.steps.sum()
        return plans

    for length in (96, 288):
        env.reset(seed=0)
        steps.append(0)
        with monkeypatch.context() as patch:
            patch.setattr(Backup, "roll_out", counted)
            actions, info = env.filter_chunk(np.ones((length, *env.action_space.shape)))
        assert info["intervened"].any()
        assert play(env, actions)[2]["episode_interventions"] == 0
    assert steps[1] < 4.2 * steps[0]


def test_an_arm_that_swings_into_a_wall_and_back_gets_commands_as_smooth_as_the_requests():
    model = mujoco.MjModel.from_xml_path(ARM)
    wall = limits.Clearance("turret", limits.Box([-1, 0.25, 0], [1, 0.5, 1.5]))
    safety = SafetyFilter(system=System.from_mujoco(model, wall, frames=10))
    robot = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, robot, 0)
    requests = model.key_ctrl[0] + np.outer(1 - np.cos(np.linspace(0, 2 * np.pi, 200)), [0.55, 0, 0, 0])
    commands = []
    for request in requests:
        robot.ctrl = safety(np.r_[robot.qpos, robot.qvel], request)[0]
        commands.append(robot.ctrl.copy())
        mujoco.mj_step(model, robot, 10)
    assert np.abs(commands - requests).max() > 0.3
    assert np.abs(np.diff(commands, axis=0)).max() < 1.5 * np.abs(np.diff(requests, axis=0)).max()


@pytest.mark.parametrize("motor", MOTORS)
def test_a_corner_of_a_box_stops_one_robot_there_and_leaves_the_other_alone(motor):
    wave = np.sin(np.arange(100) / 5)
    actions = np.float32(np.transpose([0.9 + 0 * wave, 0.9 + 0 * wave, wave, -0.5 * wave]))
    places, commands, _ = play(filtered(motor, limits.Inside("a", [-0.1, -0.2, -9], [0.3, 0.2, 9])), actions)
    np.testing.assert_array_equal(commands[:, 2:], actions[:, 2:])
    assert places[-1, 1] > 0.18
    assert motor != "position" or places[-1, 0] > 0.28


def test_a_servo_reaches_a_far_target_under_a_speed_limit():
    places = play(filtered("position", limits.Speed("a", 0.3)), [[0.8, -0.4, 0, 0]] * 120)[0]
    np.testing.assert_allclose(places[-1, :2], [0.8, -0.4], atol=0.01)


def driven_arm(motor, h):
    """Return the example's arm with other motors, and a filter for it."""
    spec = mujoco.MjSpec.from_file(ARM)
    is_torque = motor == "torque"
    for actuator in spec.actuators:
        actuator.gainprm[0] = 1.0 if is_torque else 60.0
        actuator.biasprm[:3] = [0, 0, 0 if is_torque else -60.0]
        actuator.ctrlrange = [-30, 30] if is_torque else [-1.5, 1.5]
    for body in spec.bodies:
        body.gravcomp = float(motor == "velocity")
    model = spec.compile()
    model.dof_damping[:] = 1.5
    return model, SafetyFilter(system=System.from_mujoco(model, h, frames=10))


@pytest.mark.parametrize("motor", ["torque", "velocity"])
@pytest.mark.parametrize("side", [9.0, 0.15], ids=["floor", "corner"])
def test_an_arm_whose_goal_lies_beyond_a_limit_comes_to_rest_beside_it(motor, side):
    model, safety = driven_arm(motor, limits.Inside("hand", [-9, -9, 0.2], [9, side, 9]))
    robot = mujoco.MjData(model)
    robot.qpos = model.key_qpos[0]
    commands = []
    for _ in range(200):
        mujoco.mj_forward(model, robot)
        error = np.array([0.8, 1.2, 1.4, 0.6]) - robot.qpos
        request = 30 * error - 3 * robot.qvel + robot.qfrc_bias if motor == "torque" else 3 * error
        robot.ctrl, info = safety(np.r_[robot.qpos, robot.qvel], request)
        commands.append(robot.ctrl / model.actuator_ctrlrange[:, 1])
        mujoco.mj_step(model, robot, 10)
    assert info["filter_status"] == "corrected"
    hand = robot.body("hand").xpos
    assert 0 < min(hand[2] - 0.2, side - hand[1]) < 0.005
    assert np.abs(np.diff(commands[-80:], axis=0)).max() < 0.02


@pytest.mark.parametrize("motor", MOTORS)
def test_a_push_straight_into_a_square_corner_is_corrected_and_settles_there(motor):
    env = filtered(motor, limits.Inside("a", [-0.3, -0.3, -9], [0.3, 0.3, 9]))
    places, commands, info = play(env, [[1, 1, 0, 0]] * 100)
    assert info["filter_status"] == "corrected"
    assert np.abs(np.diff(commands[-40:], axis=0)).max() < 0.005
    assert places[-1, :2].min() > 0.24


@pytest.mark.parametrize("motor", MOTORS)
def test_an_agent_that_pushes_at_the_flat_face_of_a_box_gets_round_it(motor):
    env = filtered(motor, limits.Clearance("a", limits.Box([0.25, -0.08, -1], [0.35, 0.08, 1])))
    assert play(env, [[0.7, 0, 0, 0]] * 150)[0][-1, 0] > 0.6


def test_under_a_delay_the_backup_policy_acts_as_it_does_in_its_rollout():
    safety = driven_arm("torque", limits.Inside("hand", [-9, -9, 0.2], [9, 9, 9]))[1]
    planner = safety.core.planner
    x, simulators = safety.system.first_start()
    queue = np.tile([10.0, -5.0, 0.0, 1.0], (1, 3, 1))
    request = Request(x, queue[:, 0], queue, simulators=simulators, memory=planner.backup.fresh_memory(x))
    plan = planner.plan(request, queue[:, :0])
    np.testing.assert_allclose(backups_own(planner, request), plan.actions[:, 3], atol=1e-4)


def test_no_plan_settles_while_a_swerve_is_still_held():
    safety = filtered("torque", WALL).filter
    x, simulators = safety.system.first_start()
    request = Request(x, x, np.empty((1, 0, 4)), simulators=simulators)
    swerve = Manoeuvres(np.zeros((1, 4)), np.array([30]))
    assert safety.core.planner.plan(request, np.zeros((1, 1, 4)), manoeuvre=swerve).steps > 31


@pytest.mark.parametrize("motor", MOTORS)
def test_a_low_alpha_slows_the_approach_to_a_limit_and_settles(motor):
    requests = np.outer(np.minimum(np.arange(160) / 20, 1), [0.8, 0, 0, 0])
    early, commands, _ = play(filtered(motor, WALL, alpha=1.0), requests)
    late = play(filtered(motor, WALL), requests)[0]
    assert early[30, 0] < late[30, 0] - 0.02
    assert early[-1, 0] > 0.28
    assert np.abs(np.diff(commands[-40:], axis=0)).max() < 0.005


def test_a_low_alpha_survives_a_step_in_which_every_env_restarts():
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Heads("torque"), 3)] * 2)
    envs = VectorSafetyFilterWrapper(envs, h=WALL, alpha=3.0)
    envs.reset(seed=0)
    assert sum(envs.step(np.ones((2, 4), np.float32))[3].all() for _ in range(8)) == 2


@pytest.mark.parametrize("motor", MOTORS)
def test_commands_settle_under_a_delay_too(motor):
    env = Heads(motor)
    safety = SafetyFilter(system=System.from_mujoco(env.model, WALL, frames=5), action_delay=2)
    commands = [np.zeros(4)] * 2
    for _ in range(120):
        commands.append(safety(np.r_[env.data.qpos, env.data.qvel], [0.8, 0, 0, 0])[0])
        env.data.ctrl = commands[-3]
        mujoco.mj_step(env.model, env.data, 5)
    assert 0.29 < env.data.qpos[0] < 0.2995
    assert np.abs(np.diff(commands[-40:], axis=0)).max() < 0.005


@pytest.mark.parametrize("motor", ["torque", "velocity"])
def test_a_robot_that_all_but_touches_a_limit_may_back_away_gently_and_no_nearer(motor):
    safety = SafetyFilter(system=System.from_mujoco(Heads(motor).model, WALL, frames=5))
    x = np.r_[0.29999, np.zeros(7)]
    assert safety(x, [1e-4, 0, 0, 0])[1]["intervened"]
    assert safety(x, [-0.002, 0, 0, 0])[1]["filter_status"] == "passed"


def test_a_slow_agent_gets_round_a_ball():
    places = play(filtered("velocity", BALL), [[0.04, 0, 0, 0]] * 330)[0]
    assert places[-1, 0] > 0.42


def test_a_way_round_goes_on_from_one_short_chunk_to_the_next():
    env = filtered("velocity", BALL)
    for _ in range(30):
        places = play(env, env.filter_chunk(np.tile([0.5, 0, 0, 0], (4, 1)))[0])[0]
    assert places[-1, 0] > 0.6


def test_a_cart_given_by_its_equations_is_braked_and_its_commands_settle_at_a_wall():
    options = {"control_limits": (-1, 1), "state_box": ([-1, -1], [1, 1]), "dt": 0.1}
    cart = System("Cart", lambda x: (x[1], -0.1 * x[1]), lambda x: (0, 1), lambda x: (x[0] - 1, -1 - x[0]), **options)
    safety = SafetyFilter(system=cart)
    x = np.zeros(2)
    commands = []
    for _ in range(80):
        commands.append(safety(x, [1.0])[0])
        x = cart.step(x, commands[-1])
    assert safety.backup == "braking"
    assert 0.98 < x[0] < 1
    assert np.abs(commands[-40:]).max() < 0.005
