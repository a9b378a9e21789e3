"""What h can read on a MuJoCo env, what its copies keep, and what happens when MuJoCo fails."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.mujoco import MujocoEnv
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv

from pncbf_gym import InputError, ModelError, System, compare_model
from pncbf_gym.models.reframing import for_training

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
BALL = """<mujoco><size memory="{memory}"/><worldbody>
  <geom name="floor" type="plane" size="9 9 1"/>
  <body name="hazard" mocap="true" pos="2 0 1"/>
  <body name="ball" pos="0 0 1"><joint name="x" type="slide" axis="1 0 0" damping="9"/>
    <joint name="z" type="slide" damping="9"/>
    <geom name="skin" size="0.1" pos="0 0.1 0"/><site name="top" pos="0 0 0.1"/>{more}</body></worldbody>
  <option gravity="0 0 0"/><actuator><motor joint="x" ctrlrange="-1 1"/><motor joint="z" ctrlrange="-1 1"/></actuator>
  <sensor><velocimeter name="speed" site="top"/></sensor></mujoco>"""


class Ball(MujocoEnv):
    """It floats, and no random episode reaches the floor."""

    metadata = {"render_modes": []}  # noqa: RUF012

    def __init__(self, folder, memory="1M", more="", hazard_moves=0.0):
        (folder / "ball.xml").write_text(BALL.format(memory=memory, more=more))
        super().__init__(str(folder / "ball.xml"), 5, gym.spaces.Box(-np.inf, np.inf, (4,)))
        self.hazard_moves = hazard_moves

    def reset_model(self):
        self.data.mocap_pos[0, 0] += self.hazard_moves * self.np_random.uniform(-1, 1)
        self.set_state(self.np_random.uniform(-0.05, 0.05, 2), np.zeros(2))
        return self.state_vector()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), 0.0, False, False, {}


class Bumping(InvertedPendulumEnv):
    def step(self, action):
        *result, info = super().step(action)
        return *result, info | {"impact": abs(self.data.qfrc_constraint[0])}


class Blown(InvertedPendulumEnv):
    def reset_model(self):
        self.data.xfrc_applied[2, 0] = 3.0
        return super().reset_model()


def upright(x):
    return x[1] - 0.2, -x[1] - 0.2


@pytest.fixture(autouse=True)
def no_litter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not (tmp_path / "MUJOCO_LOG.TXT").exists()


def from_state(env, x, u):
    env.set_state(np.array(x[: env.model.nq], float), np.array(x[env.model.nq : 2 * env.model.nq], float))
    return env.step(np.float32(u))[4]


def test_named_quantities_are_the_envs_own_far_beyond_the_survey_and_need_no_python(tmp_path):
    def h(x, info):
        places = info.body("ball")[0], info.site("top")[2], info.geom("skin")[1] + x[0], info.sensor("speed")[2]
        return *(place - 5 for place in places), np.linalg.norm(info.contact_force("ball")) - 50

    system, env = System.from_env(Ball(tmp_path), h), Ball(tmp_path)
    assert system.state_low[1] > -0.5
    x, u, data = [3, -0.89, 0.5, -2], [1, -1], env.data
    after = system.step([*x, *np.zeros(system.n_x - 4)], u)
    from_state(env, x, u)
    force = np.linalg.norm(data.body("ball").cfrc_ext[3:])  # That of the last frame.
    mujoco.mj_forward(env.model, data)  # mj_step leaves the poses and speeds of the frame before.
    expected = data.body("ball").xpos[0], data.site("top").xpos[2], 0.1 + data.qpos[0], data.sensor("speed").data[2]
    np.testing.assert_allclose(system.h(after), [*np.subtract(expected, 5), force - 50], atol=1e-4)
    assert force > 100
    assert not system.model.functions.in_python
    assert compare_model(env, system, steps=100).matches


@pytest.mark.parametrize("env_id", ["Ant-v5", "Humanoid-v5"])
def test_the_speed_of_a_body_or_of_a_centre_of_mass_is_the_envs_own_and_needs_no_python(env_id):
    system = System.from_env(gym.make(env_id), lambda x, info: info["y_velocity"] - 1)
    (env := gym.make(env_id).unwrapped).reset(seed=0)
    env.set_state(env.init_qpos + 30 * (np.arange(env.model.nq) == 1), np.linspace(-4, 4, env.model.nv))
    after = system.step([*env.state_vector(), 0], env.action_space.high)
    assert after[-1] == pytest.approx(env.step(env.action_space.high)[4]["y_velocity"], rel=1e-5)
    assert not system.model.functions.in_python


def test_a_name_that_the_model_lacks_is_refused_with_those_that_it_has(tmp_path):
    with pytest.raises(InputError, match=r"no site named 'tip'.*site names are top"):
        System.from_env(Ball(tmp_path), lambda x, info: info.site("tip")[0])
    with pytest.raises(InputError, match="no MuJoCo env"):
        System.from_env(gym.make("CartPole-v1"), lambda x, info: info.body("pole")[0])


def test_a_report_that_was_constant_in_the_survey_is_still_the_envs():
    system, env = System.from_env(Bumping(), lambda x, info: (*upright(x), info["impact"] - 5)), Bumping()
    x = [0.99, 0, 2, 0]
    assert system.state_high[-1] == 0
    assert system.step([*x, 0], [3])[-1] == pytest.approx(from_state(env, x, [3])["impact"], rel=1e-4)
    assert system.step([*x, 0], [3])[-1] > 50


def test_a_body_that_each_reset_moves_a_little_moves_in_the_copy_too(tmp_path):
    system = System.from_env(Ball(tmp_path, hazard_moves=0.05), lambda x, info: x[0] - info.body("hazard")[0])
    assert "data.mocap_pos" in for_training(system).state_names
    assert compare_model(Ball(tmp_path, hazard_moves=0.05), system, steps=100, seed=9).matches


@pytest.mark.parametrize("way", ["method", "data", "other env"])
def test_an_entry_of_h_that_reads_the_env_is_refused(way):
    env = gym.make("Reacher-v5")
    env.reset(seed=0)
    data = env.unwrapped.data

    def h(x):
        tip = data.body("fingertip").xpos if way == "data" else env.unwrapped.get_body_com("fingertip")
        return x[0] - 1, tip[1] - 0.1 + 0.01 * x[1]

    with pytest.raises(ModelError, match=r'Entry 1 of h reads the env.*info\.body\("name"\)'):
        System.from_env(gym.make("Reacher-v5") if way == "other env" else env, h)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_state_that_blows_up_is_lost_and_changes_no_later_step(in_python):
    system = System.from_env(Blown(), upright)
    step = system.model.template.step if in_python else system.step
    x, u = np.zeros(4), np.zeros(1)
    before = step(x, u)
    for speed in (9e5, 1e12, np.inf):
        assert np.isnan(step(np.array([0, 0.1, speed, -speed]), u)).all()
        np.testing.assert_array_equal(step(x, u), before)
    assert before[3] > 0.01
    assert not system.model.functions.in_python


@pytest.mark.parametrize("in_python", [False, True])
def test_a_full_arena_is_an_unsafe_step(tmp_path, in_python):
    more = "".join(f'<geom type="box" size=".1 .1 .1" pos="0 {0.01 * i} 0" mass="0.1"/>' for i in range(60))
    system = System.from_env(Ball(tmp_path, "40K", more), lambda x: x[0] - 5)
    step = system.model.template.step if in_python else system.step
    assert np.isnan(step(np.array([0, -0.95, 0, 0]), np.zeros(2))).all()
    assert np.isfinite(step(np.zeros(4), np.zeros(2))).all()
    assert not system.model.functions.in_python


def test_a_callback_that_raises_is_an_unsafe_step(rng):
    def callback(model, data):
        if data.qpos[0] > 0.5:
            raise RuntimeError("too far")

    system = System.from_env(gym.make("InvertedPendulum-v5"))
    x = np.tile([[0.0, 0, 0, 0], [0.7, 0, 0, 0]], (40, 1))
    expected = system.step(x, np.zeros(80))
    mujoco.set_mjcb_passive(callback)
    try:
        found = system.step(x, np.zeros(80))
    finally:
        mujoco.set_mjcb_passive(None)
    assert np.isnan(found[1::2]).all()
    np.testing.assert_array_equal(found[::2], expected[::2])
    np.testing.assert_array_equal(system.step(x, np.zeros(80)), expected)


@pytest.mark.parametrize("heading_matters", [False, True])
def test_features_know_no_sign_of_a_quaternion_and_no_needless_heading(heading_matters, rng):
    system = System.from_env(gym.make("Ant-v5"), lambda x: (0.3 - x[2], x[2] - 1, *[x[15] - 3] * heading_matters))
    system = for_training(system)
    x = system.sample(rng, 20)
    negated, turned = x.copy(), x.copy()
    negated[:, 3:7] *= -1
    turned[:, 3:7], turned[:, 15:17] = x[:, 6:2:-1] * [-1, -1, 1, 1], -x[:, 15:17]  # Half a turn.
    np.testing.assert_allclose(system.features(negated), system.features(x), atol=1e-9)
    assert np.allclose(system.features(turned), system.features(x), atol=1e-9) != heading_matters
    assert ((system.state_low <= turned) & (turned <= system.state_high))[:, 3:7].all()
