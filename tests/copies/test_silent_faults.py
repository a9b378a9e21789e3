"""Set-ups in which a filter could be wrong and not know it."""

import threading
import warnings

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, Pushing, brake, drive, wall
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from pncbf_gym import (
    InputError,
    PncbfWarning,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    evaluate,
    limits,
)

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
WALL = '<geom name="wall" type="box" size="{} 1 1" pos="0.4 0 1"/>'


def centring(x):
    return np.clip([-6 * x[0] - 2 * x[1]], -1, 1)


class WithScratchData(Cart):
    """As for inverse kinematics."""

    def __init__(self):
        self.scratch = None
        super().__init__()
        self.scratch, self.physics = self.data, mujoco.MjData(self.model)

    def __getattribute__(self, name):
        own = object.__getattribute__(self, "__dict__")
        return own["physics"] if name == "data" and "physics" in own else object.__getattribute__(self, name)

    def drive(self, action):
        self.scratch.qpos[:] = 0.01 * action
        mujoco.mj_kinematics(self.model, self.scratch)
        super().drive(action)


def test_the_data_that_is_stepped_is_read_and_not_one_for_scratch_work():
    env = SafetyFilterWrapper(WithScratchData(), h=lambda x, info: abs(info.body("cart")[0]) - 0.3, backup=brake)
    assert 0.25 < drive(env)[0].max() <= 0.3


@pytest.mark.parametrize("h", [limits.Force("cart", 30), lambda x, info: abs(info.contact_force("cart")[0]) - 30])
def test_a_force_limit_holds_in_every_frame(h):
    def peak(env):
        forces, twin = [], Cart(1, world=WALL.format(0.05))
        twin.reset(seed=0)
        for info in drive(env, 12)[1]:
            for _ in range(25):
                twin.step(info.get("executed_action", [1.0]))
                forces.append(abs(twin.data.qfrc_constraint[0]))
        return max(forces)

    env = Cart(25, world=WALL.format(0.05))
    assert peak(env) > 60
    assert peak(SafetyFilterWrapper(env, h=h, backup=lambda x: -0.4 * x[1:])) <= 30


def test_nothing_tunnels_through_a_thin_obstacle():
    sheet = limits.Clearance("cart", limits.Box([1.2, -1, 0], [1.201, 1, 2]))
    assert np.abs(drive(Cart(40), 9)[0] - 1.2).min() > 0.1
    assert 1.0 < drive(SafetyFilterWrapper(Cart(40), h=sheet), 9)[0].max() <= 1.15


class ReportsOnlyInside(Cart):
    def step(self, action):
        observation, *rest, info = super().step(action)
        return observation, *rest, {"depth": observation[0] - 3} if observation[0] > 2.9 else info


def test_a_key_that_only_some_steps_have_is_the_envs_own():
    env = SafetyFilterWrapper(ReportsOnlyInside(), h=lambda x, info: (info.get("depth", -1), -x[0] - 9), backup=brake)
    places, infos = drive(env, 60)
    assert 2.9 < places.max() <= 3
    assert infos[-1]["constraint_values"][0] == pytest.approx(places[-1] - 3, abs=0.01)


class PushedThroughAView(Cart):
    def __init__(self):
        super().__init__()
        self.force = self.data.qfrc_applied

    def drive(self, action):
        self.force[0] = 2.0 * (self.data.qpos[0] > 0.15)
        super().drive(action)


class WithCallback(Cart):
    def step(self, action):
        mujoco.set_mjcb_passive(self.pull)
        return super().step(action)

    def pull(self, model, data):
        data.qfrc_passive[0] += 2.0 * (data.qpos[0] > 0.15)


@pytest.fixture
def no_callback():
    yield
    mujoco.set_mjcb_passive(None)


@pytest.mark.parametrize("kind", [PushedThroughAView, WithCallback])
def test_a_force_from_a_view_or_a_callback_is_foreseen_and_counted(kind, no_callback):
    env = SafetyFilterWrapper(kind(), h=wall, backup=centring)
    assert mujoco.get_mjcb_passive() is None
    assert 0.2 < drive(env)[0].max() <= 0.3
    mujoco.set_mjcb_passive(None)
    # With no action, only the force takes it further.
    results = evaluate(kind(), h=wall, backup=centring, agent=lambda x: 0.3 * (x[0] < 0.15), episodes=2, steps=60)
    assert [result["unsafe_fraction"] for result in results.values()] == [1, 0]


def test_a_limit_that_is_tightened_in_mid_episode_holds_as_it_now_is():
    limit = {"right": 2.0}
    env = SafetyFilterWrapper(Cart(), h=lambda x: (x[0] - limit["right"], -x[0] - 1), backup=brake)
    drive(env, 3)
    limit["right"] = 0.4
    assert 0.3 < max(env.step([1.0])[0][0] for _ in range(30)) <= 0.4
    limit["right"] = 0.2
    with pytest.warns(PncbfWarning, match="h has changed") as seen:
        assert env.step([1.0])[4]["episode_violations"] == 1
    assert any("A limit was broken" in str(each.message) for each in seen)


@pytest.mark.parametrize("every", [20, 100])
def test_a_wrappers_rare_push_is_foreseen(every):
    places = drive(SafetyFilterWrapper(Pushing(Cart(), every), h=wall, backup=centring), 110)[0]
    assert 0.27 < places.max() <= 0.3


def test_so_is_one_that_comes_only_in_a_later_episode():
    env = SafetyFilterWrapper(pushing := Pushing(Cart(), 1000), h=wall, backup=centring)
    drive(env, 50)
    pushing.every = 95
    assert 0.27 < drive(env, 60)[0].max() <= 0.3


def heavy(mass):
    env = Cart()
    env.model.body_mass[1] = mass
    mujoco.mj_setConst(env.model, env.data)
    return env


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_each_sub_env_is_filtered_as_it_is(kind):
    envs = VectorSafetyFilterWrapper(kind([lambda: heavy(1), lambda: heavy(6)]), h=wall, backup=brake)
    envs.reset(seed=0)
    furthest = np.max([envs.step(np.ones((2, 1)))[0][:, 0] for _ in range(40)], axis=0)
    envs.close()
    assert ((furthest > 0.27) & (furthest <= 0.3)).all()


@pytest.mark.parametrize(
    ("env_id", "other"),
    [("LunarLander-v3", {"enable_wind": True}), ("pncbf_gym/SwimmerVelocity-v0", {"speed_limit": 0.1})],
)
def test_a_sub_env_that_a_shipped_barrier_is_not_for_is_named(env_id, other):
    with pytest.raises(InputError, match=r"(?i)env 1"):
        VectorSafetyFilterWrapper(SyncVectorEnv([lambda: gym.make(env_id), lambda: gym.make(env_id, **other)]))


def test_a_landers_weather_is_part_of_its_system():
    from pncbf_gym.envs.registration import resolve_system

    constants = resolve_system(gym.make("LunarLander-v3", enable_wind=True, wind_power=20.0)).constants
    assert (constants["wind_power"], constants["turbulence_power"]) == (20, 1.5)


def test_a_hopper_stops_short_of_a_step_that_its_barrier_has_not_seen(tmp_path):
    text = open(gym.make("Hopper-v5").unwrapped.fullpath).read()  # noqa: SIM115
    step = '<geom type="box" size="1 1 0.15" pos="1.6 0 0" conaffinity="1" condim="3"/>'
    (tmp_path / "step.xml").write_text(text.replace("<worldbody>", f"<worldbody>{step}"))
    env = SafetyFilterWrapper(gym.make("Hopper-v5", xml_file=str(tmp_path / "step.xml")))
    env.reset(seed=0)
    assert not env._supervisor.simulators()[0].as_trained
    assert env._session._plans.steps[0] >= env.filter.system.horizon
    rng = np.random.default_rng(0)
    assert not any(env.step(rng.uniform(-1, 1, 3))[2] for _ in range(25))


def test_a_property_that_follows_from_the_state_is_no_change_of_the_env():
    env = SafetyFilterWrapper(gym.make("Ant-v5"))
    env.reset(seed=0)
    for _ in range(30):
        env.step(np.zeros(8))
        assert env._reader() is not None
        assert env._supervisor.simulators()[0].as_trained
    env.unwrapped.model.body_mass[1] *= 1.01
    env._reader()
    assert not env._supervisor.simulators()[0].as_trained


def test_each_alarm_is_given_once_with_a_cause():
    env = SafetyFilterWrapper(Cart(), h=wall, backup=brake)
    drive(env, 3)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for _ in range(4):
            env.unwrapped.data.qpos[0] = 0.5
            info = env.step([1.0])[4]
    assert [str(each.message).split()[:3] for each in seen] == [["No", "safe", "action"], ["A", "limit", "was"]]
    assert (info["episode_violations"], info["filter_status"]) == (4, "best effort")


def test_making_a_system_leaves_the_env_and_the_process_as_they_were():
    env = Cart()
    env.reset(seed=0)

    def state():
        return repr((env.observe(), env.data.time, env.np_random.bit_generator.state, np.random.get_state(), vars(env)))  # noqa: NPY002

    before, step = state(), mujoco.mj_step
    assert System.from_env(env, wall).model.at_start() is not None
    assert (state(), mujoco.mj_step) == (before, step)


def test_an_env_that_cannot_be_copied_is_shown_the_other_way():
    env = Cart()
    env.link = threading.Thread()
    with pytest.raises(InputError, match=r"attribute 'link'.*System\.from_observations\(env, h\)"):
        SafetyFilterWrapper(env, h=wall)
