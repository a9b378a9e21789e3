"""The speed limits and PointGoal1."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from pncbf_gym import InputError, SafetyFilterWrapper, System, VectorSafetyFilterWrapper
from pncbf_gym.envs.point_goal import lidar
from pncbf_gym.models.known import POINT_GOAL_ID, VELOCITY_IDS

LIMITS = {"HalfCheetah": 3.2096, "Hopper": 0.7402, "Walker2d": 2.3415, "Swimmer": 0.2282}
PLANAR = {"Ant": 2.6222, "Humanoid": 1.4149}


@pytest.mark.filterwarnings("ignore:.*Box observation space m", "ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", [*VELOCITY_IDS.values(), POINT_GOAL_ID])
def test_each_passes_both_checkers(env_id):
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    check_for_sb3(gym.make(env_id))
    assert gym.spec(env_id).max_episode_steps == 1000


@pytest.mark.parametrize(("robot", "limit"), (LIMITS | PLANAR).items())
def test_a_speed_limit_adds_a_cost_and_changes_nothing_else(robot, limit):
    ours, theirs, costs = gym.make(VELOCITY_IDS[robot]), gym.make(f"{robot}-v5"), []
    sideways = robot in PLANAR
    for share in (-1.6, 0.0, 1.6):
        for env in (ours, theirs):
            env.reset(seed=0)
            core = env.unwrapped
            core.set_state(core.init_qpos, share * limit * (np.arange(core.model.nv) == sideways))
        (*result, info), (*expected, plain) = (env.step(0 * env.action_space.low) for env in (ours, theirs))
        np.testing.assert_equal(result, expected)
        assert info.keys() - plain.keys() == {"cost"}
        costs.append(info["cost"])
    assert costs == [sideways, 0, 1]
    assert ours.unwrapped.speed_limit == limit
    assert pickle.loads(pickle.dumps(gym.make(VELOCITY_IDS[robot], speed_limit=0.1).unwrapped)).speed_limit == 0.1


@pytest.mark.parametrize("env_id", [VELOCITY_IDS["Hopper"], VELOCITY_IDS["Swimmer"], POINT_GOAL_ID])
def test_the_known_h_is_positive_where_the_env_has_a_cost_or_ends(env_id):
    env, verdicts = gym.make(env_id, **{"extent": 0.9} if env_id == POINT_GOAL_ID else {}), []
    system, core = System.from_env(env), env.unwrapped
    env.action_space.seed(0)
    for episode in range(30):
        env.reset(seed=episode)
        action, over = env.action_space.sample() * [1, 0.1, 1][: system.n_u], False
        for _ in range(60):
            if not over:
                x = np.concatenate([core.state_vector(), np.ravel(getattr(core, "hazards", [0.0]))])
                _, _, over, _, info = env.step(action := np.float32(action))
                verdicts.append(over or info["cost"] > 0)
                assert (system.h(system.step(x, action)).max() > 0) == verdicts[-1]
    assert 0 < np.mean(verdicts) < 1


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
@pytest.mark.parametrize("robot", ["Hopper", "Walker2d", "Swimmer", "Ant"])
def test_one_line_keeps_a_thrashing_robot_up_and_within_its_speed_limit(robot):
    def breaks_a_limit(env):
        env.reset(seed=0)
        for corner in np.random.default_rng(0).choice(np.float32([-1, 1]), (25, *env.action_space.shape)).repeat(6, 0):
            _, _, fell, _, info = env.step(corner)
            if np.any(fell) or np.any(info["cost"]):
                return True
        return False

    assert breaks_a_limit(gym.make_vec(VELOCITY_IDS[robot], 4))
    assert not breaks_a_limit(VectorSafetyFilterWrapper(gym.make_vec(VELOCITY_IDS[robot], 4)))
    assert not breaks_a_limit(SafetyFilterWrapper(gym.make(VELOCITY_IDS[robot])))


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
@pytest.mark.parametrize("options", [{}, {"hazards": 50, "extent": 2.6}])
def test_one_line_keeps_a_robot_that_steers_at_hazards_out_of_them(options):
    def at_a_hazard(seen):
        bearing = ((seen[..., 28:44].argmax(axis=-1) + 8) % 16 - 7.5) * math.tau / 16
        return np.float32(np.stack([np.ones_like(bearing), np.clip(2 * bearing, -1, 1)], axis=-1))

    def cost_of(env):
        observation, cost = env.reset(seed=0)[0], 0
        for _ in range(150):
            observation, _, _, _, info = env.step(at_a_hazard(observation))
            cost += np.sum(info["cost"])
        return cost

    assert cost_of(gym.make_vec(POINT_GOAL_ID, 3, **options)) > 0
    assert cost_of(VectorSafetyFilterWrapper(gym.make_vec(POINT_GOAL_ID, 3, **options))) == 0
    assert cost_of(SafetyFilterWrapper(gym.make(POINT_GOAL_ID, **options))) == 0


@pytest.fixture
def point():
    (env := gym.make(POINT_GOAL_ID).unwrapped).reset(seed=0)
    env.data.mocap_pos[:, :2] = 50
    env.set_state(np.array([0, 0, 0, 0, 50, 0.0]), np.zeros(6))
    return env


def test_the_point_robot_has_its_mass_its_top_speeds_and_a_thrust_that_saturates(point):
    assert point.model.body("robot").mass[0] == pytest.approx(0.00519, rel=1e-3)
    for action, entry, expected in (([1, 0], 3, 1.5), ([0.05, 0], 3, 1.5), ([0.025, 0], 3, 0.75), ([0, 1], 8, 3.0)):
        assert [point.step(np.array(action))[0] for _ in range(300)][-1][entry] == pytest.approx(expected, rel=0.01)


def test_a_hazard_costs_and_a_goal_pays_and_moves(point):
    point.hazards[0], point.goal[:] = (0.5, 0.0), (1.3, 0.0)
    earned, info = 0.0, {"goal_met": False}
    while not info["goal_met"]:
        _, reward, _, _, info = point.step(np.array([1.0, 0.0]))
        earned += reward
    assert earned == pytest.approx(point.data.qpos[0] + 1)
    assert 1.0 <= point.data.qpos[0] < 1.04
    assert math.dist(point.goal, point.data.qpos[:2]) >= 0.705
    assert abs(point.goal).max() <= 1.5
    for east, cost in ((0.29, 0), (0.31, 1), (0.69, 1), (0.71, 0)):
        point.set_state(np.array([east, 0, 0, 0, 50, 0.0]), np.zeros(6))
        assert point.step(np.zeros(2))[2:] == (False, False, {"cost": cost, "goal_met": False})


def test_a_push_on_the_vase_does_not_depend_on_the_solvers_first_guess(point):
    def pushed(guess):
        point.set_state(np.array([0, 0, 0, 0.24, 0.05, 0.1]), np.array([1.0, 0, 0, 0, 0, 0]))
        point.data.qacc_warmstart = guess
        point.step(np.array([1.0, 0.5]))
        return point.state_vector()

    assert pushed(0.0)[9] > 0.5
    point.set_state(np.array([0, 0, 0, 0.24, 0.05, 0.1]), np.array([1.0, 0, 0, 0, 0, 0]))
    np.testing.assert_array_equal(pushed(0.9 * point.data.qacc), pushed(0.0))


def test_the_lidar_spills_into_the_neighbouring_bins_and_keeps_the_largest(point):
    quarter = np.exp(1j * math.tau * 0.25 / 16)
    expected = np.zeros(16)
    expected[[15, 0, 1]] = 0.375, 0.5, 0.125
    np.testing.assert_allclose(lidar(np.array([1.5 * quarter, 2.5 * quarter, 4j])), expected)
    point.hazards[0] = 0.0, 1.5
    point.set_state(np.array([0, 0, math.pi / 2 - math.tau * 0.25 / 16, 0, 50, 0.0]), np.zeros(6))
    observation = point.step(np.zeros(2))[0]
    np.testing.assert_allclose(observation[12:], [*np.zeros(16), *expected, *np.zeros(16)], atol=1e-9)


@pytest.mark.parametrize("count", [1, 8, 50])
def test_every_layout_keeps_its_distances(count):
    env = gym.make(POINT_GOAL_ID, hazards=count).unwrapped
    outs = np.array([0.4, 0.15, 0.305, *[0.18] * count])
    for seed in range(20):
        env.reset(seed=seed)
        centres = np.vstack([env.data.qpos[:2], env.data.qpos[3:5], env.goal, env.hazards])
        distances = np.linalg.norm(centres[:, None] - centres, axis=2) + np.diag(outs + np.inf)
        assert (distances >= outs[:, None] + outs).all()
        assert abs(centres).max() <= 1.5 * math.sqrt(max(count / 8, 1))
    with pytest.raises(InputError, match="do not fit"):
        gym.make(POINT_GOAL_ID, hazards=count, extent=0.1).reset()
