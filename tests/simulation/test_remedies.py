"""What cannot be simulated is refused when the filter is made, with a remedy that works."""

import random

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, wall
from gymnasium.vector import AsyncVectorEnv
from simulation.helpers import assert_all_stop_at_the_wall, assert_stops_at_the_wall, declared, pasted

from pncbf_gym import (
    InputError,
    ModelError,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    limits,
)

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")


class Puck(gym.Env):
    """A cart in plain Python, which keeps its state in attributes of its own."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    dt = 0.05

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.set_motion((self.np_random.uniform(-0.05, 0.05), 0.0))
        return self.motion(), {}

    def motion(self):
        return np.array([self.place, self.speed])

    def set_motion(self, state):
        self.place, self.speed = state

    def step(self, action):
        self.speed += self.dt * (4 * action[0] - 2 * self.speed)
        self.place += self.dt * self.speed
        return self.motion(), 0.0, False, False, {"far": self.place} if self.place > 0.1 else {}


OWN_STATE = {"get_state": "motion", "set_state": "set_motion"}


def test_a_state_that_is_not_found_can_be_given():
    with pytest.raises(InputError, match=r"Pass get_state\(env\).*set_state\(env, state\)"):
        SafetyFilterWrapper(Puck(), h=wall)
    assert_stops_at_the_wall(SafetyFilterWrapper(Puck(), h=wall, **OWN_STATE))


def test_a_key_that_only_some_steps_have_can_be_read_with_get():
    with pytest.raises(InputError, match=r"info\['far'\].*use info.get"):
        SafetyFilterWrapper(Puck(), h=lambda x, info: (info["far"] - 0.3, -x[0] - 0.3), **OWN_STATE)
    env = SafetyFilterWrapper(Puck(), h=lambda x, info: (info.get("far", 0.1) - 0.3, -x[0] - 0.3), **OWN_STATE)
    assert_stops_at_the_wall(env)


class Twinned(gym.Env):
    """It steps the MjData of two carts, and observes the second."""

    action_space = Cart.action_space
    observation_space = Cart.observation_space

    def __init__(self):
        self.shadow = Cart()
        self.own = Cart()

    def reset(self, **options):
        self.shadow.reset(**options)
        return self.own.reset(**options)

    def step(self, action):
        self.shadow.step(np.negative(action))
        return self.own.step(action)


def test_of_two_data_the_one_that_counts_can_be_named():
    env = Twinned()
    with pytest.raises(InputError, match=r"steps both shadow.data and own.data.*attribute `data`"):
        SafetyFilterWrapper(env, h=wall)
    env.data = env.own.data
    assert_stops_at_the_wall(SafetyFilterWrapper(env, h=wall))


def test_an_env_that_hides_its_frames_is_told_how_to_show_them():
    class Hiding(Cart):
        def step(self, action, advance=mujoco.mj_step):
            self.drive(action)
            advance(self.model, self.data, self.frames)
            return self.observe(), 0.0, False, False, {}

    with pytest.raises(InputError, match=r"Call mujoco\.mj_step by that name"):
        SafetyFilterWrapper(Hiding(), h=wall)


def test_a_vector_env_that_is_one_piece_can_be_made_sync():
    def make(mode):
        return gym.make_vec("Pucks-v0", 2, mode)

    class Pucks(gym.vector.VectorEnv):
        metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

        def __init__(self, num_envs):
            self.num_envs = num_envs
            self.single_action_space = Puck.action_space
            self.single_observation_space = Puck.observation_space

    gym.register("Pucks-v0", Puck, vector_entry_point=Pucks)
    try:
        with pytest.raises(InputError, match='vectorization_mode="sync"'):
            VectorSafetyFilterWrapper(make("vector_entry_point"), h=wall, **OWN_STATE)
        assert_all_stop_at_the_wall(VectorSafetyFilterWrapper(make("sync"), h=wall, **OWN_STATE))
    finally:
        del gym.registry["Pucks-v0"]


def test_the_state_of_an_env_of_another_kind_can_be_named():
    system = System.from_env(Puck(), wall, **OWN_STATE)

    class Robot(gym.Env):
        action_space = Puck.action_space
        observation_space = Puck.observation_space

        def __init__(self):
            self.puck = Puck()
            self.reset = self.puck.reset

        def step(self, action):
            return self.puck.step(action)

    with pytest.raises(InputError, match="read_state="):
        SafetyFilterWrapper(Robot(), system=system).reset(seed=0)
    assert_stops_at_the_wall(SafetyFilterWrapper(Robot(), system=system, read_state=lambda env: env.puck.motion()))


def test_so_can_that_of_an_env_with_no_mujoco_beside_a_declared_model():
    class Robot(Puck):
        def step(self, action):
            for _ in range(5):
                self.speed += 0.01 * (4 * action[0] - 2 * self.speed) / 1.02
                self.place += 0.01 * self.speed
            return self.motion(), 0.0, False, False, {}

    with pytest.raises(InputError, match=r"no attribute 'state'. Pass read_state="):
        SafetyFilterWrapper(Robot(), system=declared()).reset(seed=0)
    assert_stops_at_the_wall(SafetyFilterWrapper(Robot(), system=declared(), read_state="motion"))
    envs = VectorSafetyFilterWrapper(AsyncVectorEnv([Robot] * 2), system=declared(), read_state="motion")
    assert_all_stop_at_the_wall(envs)
    envs.close()


class Laden(Puck):
    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.mass = self.np_random.uniform(1, 2)
        return result

    def step(self, action):
        return super().step(np.divide(action, self.mass))

    def get_all(self):
        return *self.motion(), self.mass

    def set_all(self, state):
        self.place, self.speed, self.mass = state


def test_a_state_that_is_not_all_serves_no_bare_filter_until_it_is():
    with pytest.raises(InputError, match=r"not all that its steps read.*SafetyFilterWrapper.*get_state"):
        SafetyFilter(system=System.from_env(Laden(), wall, **OWN_STATE))([0.0, 0.0], [1.0])
    assert_stops_at_the_wall(SafetyFilterWrapper(Laden(), h=wall, **OWN_STATE))
    safety = SafetyFilter(system=System.from_env(Laden(), wall, get_state="get_all", set_state="set_all"))
    assert safety.in_safe_set([[0.2, 0.1, 2], [0.2, 1.5, 2]]).tolist() == [True, False]


class Remote(Puck):
    def step(self, action):
        return super().step(np.add(action, 0.01 * random.SystemRandom().random()))


def test_an_env_that_no_copy_repeats_can_be_observed():
    with pytest.raises(InputError, match=r"does not repeat it.*System.from_observations\(env, h\)"):
        System.from_env(Remote(), wall, **OWN_STATE)
    assert System.from_observations(Remote(), wall).n_x == 2


def test_an_h_that_reads_the_info_must_be_rewritten_for_that():
    with pytest.raises(InputError, match=r"Write h as a function of the observation alone.*from_observations"):
        System.from_env(Remote(), lambda x, info: info.get("far", 0.0) - 0.3, **OWN_STATE)


class Connected(Cart):
    def __init__(self):
        super().__init__(frames=4)
        self.messages = (message for message in range(9))


class Unrepeatable(Cart):
    def drive(self, action):
        super().drive(np.float64(action[0]) + (1e-9 * random.SystemRandom().random()))


ZONE = limits.Clearance("cart", limits.Sphere([0.45, 0, 1], 0.1))


@pytest.mark.parametrize("h", [ZONE, [ZONE, wall], lambda x, info: info.site("tip")[0] - 0.35])
@pytest.mark.parametrize("kind", [Connected, Unrepeatable])
def test_limits_on_an_env_that_cannot_be_copied_lead_to_a_declaration_that_works_when_pasted(kind, h):
    env = gym.wrappers.TimeLimit(kind(), 100)
    with pytest.raises(InputError, match=r"System\.from_mujoco") as refusal:
        SafetyFilterWrapper(env, h=h)
    assert "from_observations" not in str(refusal.value)
    assert_stops_at_the_wall(pasted(refusal.value, env=env, h=h)["env"])


@pytest.mark.parametrize("make", [lambda h: System.from_env(Cart(), h), declared], ids=["from_env", "from_mujoco"])
def test_an_h_that_is_minus_infinity_is_refused(make):
    with pytest.raises(ModelError, match=r"Entry 1 of h is -inf.*leave out an entry that limits nothing"):
        make(lambda x: (x[0] - 0.3, -np.inf))


def test_one_that_is_so_only_where_the_survey_never_went_hides_no_limit():
    """Between the cart and the wall lies a stretch in which h says nothing."""

    def h(x):
        return (-np.inf if 2.0 < x[0] < 2.2 else x[0] - 2.5), -x[0] - 2.5

    env = SafetyFilterWrapper(Cart(), h=h)
    env.reset(seed=0)
    assert 2.4 < max(env.step([1.0])[0][0] for _ in range(60)) <= 2.5
