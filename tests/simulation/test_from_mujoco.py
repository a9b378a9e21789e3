"""`System.from_mujoco`: what it takes, what it refuses, and all that it serves."""

import pickle
import warnings

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import XML, Cart, model_of, wall
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from simulation.helpers import COPY, ENGINE, assert_all_stop_at_the_wall, assert_stops_at_the_wall, declared

from pncbf_gym import (
    InputError,
    ModelError,
    PncbfWarning,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    compare_model,
    evaluate,
    limits,
    load_barrier,
    register,
    train,
    verify,
)

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
TEXT = XML.format(world="", flags="", motor="", gravity=0)
KEYS = '<keyframe><key name="left" qpos="-0.1"/><key name="moving" qpos="0.1" qvel="0.2"/></keyframe></mujoco>'
TARGETS = gym.spaces.Box(-1, 1, (1,))
ZONE = limits.Clearance("cart", limits.Sphere([0.45, 0, 1], 0.1))


def by_hand(x, ctrl_at, frames=5):
    """Return the state after some frames of MuJoCo's own step."""
    data = mujoco.MjData(model_of())
    data.qpos, data.qvel = x
    for _ in range(frames):
        data.ctrl = ctrl_at(np.r_[data.qpos, data.qvel])
        mujoco.mj_step(data.model, data)
    return np.r_[data.qpos, data.qvel]


def servo(x, u):
    return 8 * (u - x[:1]) - 1.5 * x[1:]


class ServoCart(Cart):
    def step(self, action):
        for _ in range(self.frames):
            self.data.ctrl = servo(self.observe(), np.array(action, float))
            mujoco.mj_step(self.model, self.data)
        return self.observe(), 0.0, False, False, {}


@pytest.fixture(scope="module")
def cart():
    return declared(name="DeclaredCart")


@pytest.mark.parametrize("form", ["model", "spec", "path", "text of a path", "binary"])
def test_each_form_of_a_model_steps_as_mujoco_does(form, tmp_path):
    (tmp_path / "cart.xml").write_text(TEXT)
    mujoco.mj_saveModel(model_of(), str(tmp_path / "cart.mjb"))
    forms = {
        "model": model_of(),
        "spec": mujoco.MjSpec.from_string(TEXT),
        "path": tmp_path / "cart.xml",
        "text of a path": str(tmp_path / "cart.xml"),
        "binary": tmp_path / "cart.mjb",
    }
    system = System.from_mujoco(forms[form], wall, frames=5)
    assert (system.dt, system.state_names) == (0.05, ("qpos0", "qvel0"))
    assert (system.control_low, system.control_high) == (-1, 1)
    np.testing.assert_array_equal(system.step([0.1, -0.4], [0.5]), by_hand([0.1, -0.4], lambda x: 0.5))
    assert not system.model.functions.in_python


def test_a_later_change_to_the_users_model_changes_nothing():
    model = model_of()
    system = System.from_mujoco(model, wall, frames=5)
    model.actuator_gear[0, 0] = 40
    np.testing.assert_array_equal(system.step([0, 0], [1]), by_hand([0, 0], lambda x: 1))


def test_a_pd_loop_is_compiled_and_runs_in_every_frame():
    system = declared(control=servo, action_space=TARGETS)
    expected = by_hand([0.1, -0.4], lambda x: servo(x, 0.0625))
    np.testing.assert_allclose(system.step([0.1, -0.4], [0.0625]), expected, atol=1e-14)
    assert not system.model.functions.in_python
    env = SafetyFilterWrapper(ServoCart(), system=system)
    assert_stops_at_the_wall(env)
    assert ENGINE in env.describe()


def test_a_control_that_cannot_be_compiled_runs_in_python_with_a_warning():
    def opaque(x, u):
        return servo(np.array([float(str(value)) for value in x]), u)

    with pytest.warns(PncbfWarning, match="cannot compile control"):
        system = declared(control=opaque, action_space=TARGETS)
        after = system.step([0.1, -0.4], [0.0625])
    np.testing.assert_allclose(after, by_hand([0.1, -0.4], lambda x: servo(x, 0.0625)), atol=1e-14)
    assert_stops_at_the_wall(SafetyFilterWrapper(ServoCart(), system=system))


def test_what_such_a_control_raises_reaches_the_caller():
    def fragile(x, u):
        if float(str(x[0])) > 50:
            raise KeyError("off the table")
        return u

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PncbfWarning)
        system = declared(control=fragile, action_space=TARGETS)
        with pytest.raises((KeyError, ModelError), match="off the table"):
            system.step([60, 0], [0])
    np.testing.assert_array_equal(system.step([0, 0], [1]), by_hand([0, 0], lambda x: 1))


@pytest.mark.parametrize(
    ("keys", "start", "expected"),
    [
        (False, None, [0, 0]),
        (True, None, [-0.1, 0]),
        (True, "moving", [0.1, 0.2]),
        (True, [0.2], [0.2, 0]),
        (False, [0.2, -0.1], [0.2, -0.1]),
    ],
)
def test_an_episode_begins_at_the_start(keys, start, expected, rng):
    model = mujoco.MjModel.from_xml_string(TEXT.replace("</mujoco>", KEYS) if keys else TEXT)
    np.testing.assert_array_equal(System.from_mujoco(model, wall, start=start).sample_start(rng, 2), [expected] * 2)


UNLIMITED = TEXT.replace('ctrlrange="-1 1"', 'name="drive"')
PASSIVE = TEXT[: TEXT.index("<actuator>")] + "</mujoco>"
PAIR = gym.spaces.Box(-1, 1, (2,))


@pytest.mark.parametrize(
    ("wrong", "message", "remedy"),
    [
        ({"model": 3}, "The model is a int. Pass an MjModel", {"model": model_of()}),
        ({"model": "nowhere.xml"}, "MuJoCo cannot load the model", {"model": model_of()}),
        ({"model": TEXT}, r"(?s)from_xml_string\(text\)", {"model": mujoco.MjModel.from_xml_string(TEXT)}),
        ({"model": mujoco.MjModel.from_xml_string(PASSIVE)}, "no actuator", {"model": model_of()}),
        ({"model": mujoco.MjModel.from_xml_string(UNLIMITED)}, "no ctrlrange: drive", {"action_space": TARGETS}),
        ({"h": None}, "no limits of its own. Pass h", {"h": wall}),
        ({"frames": 0}, "frames", {"frames": 1}),
        ({"frames": 2.5}, "frames", {"frames": 2}),
        ({"control": servo}, "unknown range. Pass action_space", {"action_space": TARGETS}),
        ({"action_space": (-1, 1)}, "Pass a Gymnasium space", {"action_space": TARGETS}),
        ({"action_space": PAIR}, r"2 entries.*1 controls. Pass control", {"control": lambda x, u: u[:1] * u[1:]}),
        ({"control": lambda x, u: x, "action_space": TARGETS}, r"control returns shape \(2,\)", {"control": servo}),
        ({"control": 3, "action_space": TARGETS}, "control is 3. Pass a function", {"control": servo}),
        ({"start": "home"}, "no keyframe 'home'. Its keyframes are none", {"start": None}),
        ({"start": [0, 0, 0]}, "the 1 numbers of qpos, or the 2 of qpos and qvel", {"start": [0, 0]}),
        ({"start": [np.nan]}, "start.*(NaN|nan)", {"start": [0]}),
        ({"start": [0.5]}, r"resets.*within the limits. At the last, x = \[0.5", {"start": [0.2]}),
        ({"h": ZONE, "start": [0.4]}, "within the limits.*hull", {"start": [0.2]}),
        ({"speed": 3}, "no option 'speed'", None),
    ],
)
def test_what_is_wrong_is_named_and_the_remedy_works(wrong, message, remedy):
    arguments = {"model": model_of(), "h": wall} | wrong
    with pytest.raises((InputError, ModelError), match=message):
        System.from_mujoco(**arguments)
    if remedy is not None:
        assert System.from_mujoco(**arguments | remedy).state_names[:2] == ("qpos0", "qvel0")


def test_an_env_of_another_model_is_refused_unless_its_state_is_read(cart):
    def make():
        return Cart(world='<body pos="0 5 1"><joint type="slide"/><geom size="0.1"/></body>')

    class Reordered(Cart):
        def __init__(self):
            vars(self).update(vars(make()))

    with pytest.raises(InputError, match=r"nq=2.*nq=1.*read_state="):
        SafetyFilterWrapper(Reordered(), system=cart)
    assert_stops_at_the_wall(SafetyFilterWrapper(Reordered(), system=cart, read_state="observe"))


@pytest.mark.parametrize("h", [wall, [ZONE, lambda x: -x[0] - 0.3]], ids=["a function", "a Clearance"])
def test_it_serves_the_single_wrapper_on_the_engine(h):
    env = SafetyFilterWrapper(Cart(), system=declared(h))
    assert_stops_at_the_wall(env)
    assert ENGINE in env.describe()


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_serves_the_vector_wrapper_on_the_engine(cart, kind):
    envs = VectorSafetyFilterWrapper(kind([Cart] * 2), system=cart)
    assert_all_stop_at_the_wall(envs)
    assert ENGINE in envs.describe()
    envs.close()


@pytest.mark.parametrize("reports", [[], [-5.0]], ids=["measured alone", "with a stale report"])
def test_a_bare_filter_works_from_what_a_robot_measures(reports):
    safety = SafetyFilter(system=declared([ZONE, lambda x: -x[0] - 0.3]))
    robot = Cart()
    x = robot.reset(seed=0)[0]
    places = []
    for _ in range(25):
        x = robot.step(safety(np.r_[x, reports], [1.0])[0])[0]
        places.append(x[0])
    assert 0.25 < max(places) <= 0.3
    assert safety.in_safe_set([[0.0, 0, *reports], [0.31, 0, *reports], [0.29, 2, *reports]]).tolist() == [1, 0, 0]


def test_it_is_registered_and_evaluated(cart):
    env = SafetyFilterWrapper(gym.make(register(cart)))
    env.reset(seed=0)
    assert 0.25 < max(env.step([1.0])[4]["state"][0] for _ in range(25)) <= 0.3
    results = evaluate(cart, agent=lambda x: np.ones(1), episodes=2)
    assert [row["unsafe_fraction"] for row in results.values()] == [1, 0]
    assert compare_model(Cart(), cart, steps=50).matches


def test_it_is_verified(cart):
    report = verify(cart, episodes=4, samples=8, generations=1, learner_steps=0, progress=False)
    assert report["bound"]["failures"] == 0


def test_it_is_pickled_with_its_control():
    system = declared(ZONE, control=lambda x, u: servo(x, u), action_space=TARGETS)
    x = [0.1, -0.4, 0.0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(system)).step(x, [0.5]), system.step(x, [0.5]))


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_it_is_trained_and_its_barrier_serves_a_wrapper(quick, tmp_path):
    def make():
        return declared([ZONE, lambda x: -x[0] - 0.3], control=servo, action_space=TARGETS, horizon=20)

    settings = quick | {"hostile_episodes": 8, "search_steps": 20_000, "value_steps": 20_000}
    barrier = train(make(), output=tmp_path / "cart", **settings)
    assert not barrier.system.model.functions.in_python
    env = SafetyFilterWrapper(ServoCart(), load_barrier(tmp_path / "cart", make()))
    env.reset(seed=0)
    assert 0.15 < max(env.step([1.0])[0][0] for _ in range(40)) <= 0.3
    assert ENGINE in env.describe()


class Boosted(Cart):
    def drive(self, action):
        self.data.ctrl[:] = action
        self.data.qvel[0] += 0.05 * action[0]


class Kicked(gym.Wrapper):
    """It pushes the cart once in an episode."""

    def step(self, action):
        data = self.unwrapped.data
        if 0.09 < data.time < 0.11:
            data.qvel[0] += 0.1
        return self.env.step(action)


@pytest.mark.parametrize("make", [Boosted, lambda: Kicked(Cart()), lambda: Cart(frames=7)])
def test_an_env_that_does_more_goes_over_to_copies_with_one_warning(cart, make):
    env = SafetyFilterWrapper(make(), system=cart)
    with pytest.warns(PncbfWarning, match="does more than DeclaredCart declares.*h= in place of system=") as given:
        for seed in range(2):
            assert_stops_at_the_wall(env, seed=seed)
    assert len(given) == 1
    assert f"{COPY}, since a real step has differed" in env.describe()


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_so_does_a_vector_env_of_which_one_does(cart, kind):
    envs = VectorSafetyFilterWrapper(kind([Cart, Boosted]), system=cart)
    with pytest.warns(PncbfWarning, match="does more than") as given:
        assert_all_stop_at_the_wall(envs)
    assert len(given) == 1
    envs.close()


class Reloaded(Cart):
    """Each reset makes it heavier, so that it needs longer to stop."""

    def reset(self, **options):
        self.model.body_mass[1] *= 1.6
        mujoco.mj_setConst(self.model, self.data)
        return super().reset(**options)


class Rebuilt(Cart):
    """Each reset builds a new model and data, with a weaker motor."""

    strength = 1.0

    def reset(self, **options):
        self.strength *= 0.7
        self.model = model_of(motor=f'forcerange="{-self.strength} 1"')
        self.data = mujoco.MjData(self.model)
        return super().reset(**options)


@pytest.mark.parametrize("kind", [Reloaded, Rebuilt])
def test_an_env_whose_model_changes_at_each_reset_stays_on_the_engine(cart, kind):
    env = SafetyFilterWrapper(kind(), system=cart)
    for seed in range(3):
        assert_stops_at_the_wall(env, steps=40, seed=seed)
        assert ENGINE in env.describe()
