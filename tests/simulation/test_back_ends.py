"""The back ends agree, one place chooses among them and says why, and a new one needs no edit to the package."""

import ast
import re
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, Pushing, wall
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from simulation.helpers import COPY, ENGINE, assert_all_stop_at_the_wall, assert_stops_at_the_wall, declared, pasted

import pncbf_gym
from pncbf_gym import SafetyFilter, SafetyFilterWrapper, System, VectorSafetyFilterWrapper, limits
from pncbf_gym.simulation import choose
from pncbf_gym.simulation.simulator import NO_SEED, Simulator

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
PACKAGE = Path(pncbf_gym.__file__).parent


def frames_of(simulator, x, controls):
    frames = []
    with simulator.start():
        for u in controls:
            frames.append(simulator.step(x, u).copy())
            x = frames[-1][-1]
    return frames


@pytest.mark.parametrize(
    ("env_id", "h"),
    [
        ("Hopper-v5", [lambda x: 0.1 - x[1], limits.Force("foot", 1e5), limits.Speed("torso", 50)]),
        ("Ant-v5", lambda x, info: (info.body("torso")[2] - 9, info.contact_force("torso")[2] - 1e6)),
        ("Reacher-v5", limits.Clearance("body1", limits.Sphere([0, 0, 1], 0.1))),
    ],
)
def test_the_engine_and_the_copy_give_the_same_frames_bit_for_bit(env_id, h, rng):
    env = gym.make(env_id)
    system = System.from_env(env, h)
    reader = system.model.reader(env, None)
    controls = rng.uniform(-1, 1, (30, system.n_u)).astype(np.float32).astype(float)
    env.reset(seed=0)
    for u in controls[:15]:  # In mid-episode the solver has a first guess, and there are contacts.
        env.step(u)
    x = reader()[0]
    engine = reader.simulators()[0]
    assert engine.method.startswith(ENGINE)

    on_engine = frames_of(engine, x, controls)
    on_copy = frames_of(reader.live_envs[0].simulator(), x, controls)
    real = [reader.step(env, u)[1].frames[0] for u in controls]
    count = env.unwrapped.frame_skip
    for by_engine, by_copy, by_env in zip(on_engine, on_copy, real, strict=True):
        assert len(by_engine) == count
        np.testing.assert_array_equal(by_copy, by_env)
        # A copy is read once more when its step has returned. Both put each limit's peak in their last row.
        np.testing.assert_array_equal(by_engine, np.delete(by_copy, count - 1, axis=0))


def described(env, **options):
    env = SafetyFilterWrapper(env, **options)
    env.reset(seed=0)
    return env.describe()


def changed_pendulum():
    env = SafetyFilterWrapper(gym.make("InvertedPendulum-v5"))
    env.unwrapped.frame_skip = 1
    env.reset(seed=0)
    return env.describe()


@pytest.mark.parametrize(
    ("describe", "expected"),
    [
        (lambda: described(gym.make("pncbf_gym/Segway-v0")), "by the system's model, in compiled code"),
        (lambda: described(gym.make("CartPole-v1")), "by the env's own step, compiled, since"),
        (lambda: described(gym.make("InvertedPendulum-v5")), f"{ENGINE}, .* since the env is known or declared"),
        (changed_pendulum, f"{COPY}, since the env's settings or methods have been changed"),
        (lambda: described(Cart(), h=wall), f"{COPY}, since Cart has a step of its own"),
        (
            lambda: described(Pushing(gym.make("InvertedPendulum-v5"), every=10**6)),
            f"{COPY}, since the wrapper Pushing takes part",
        ),
        (lambda: SafetyFilter(system=declared()).describe(), f"{ENGINE}, .* from the states that you give"),
        (lambda: described(gym.make("CartPole-v1"), shield=False), "The shield is off"),
    ],
)
def test_describe_says_how_steps_are_simulated_and_why(describe, expected):
    assert re.search(expected, describe())


def test_describe_gives_each_limit_its_value_and_the_backup_policy():
    zone = limits.Clearance("cart", limits.Sphere([0.45, 0, 1], 0.1), name="zone")
    env = SafetyFilterWrapper(Cart(), h=[zone, lambda x: {"left": -x[0] - 0.3}])
    assert "After a reset" in env.describe()
    env.reset(seed=0)
    env.unwrapped.data.qpos[0] = 0.1
    text = env.describe()
    assert "left: h is now -0.4" in text
    assert re.search(r"(?s)zone.*hull.*0\.2", text)
    assert f"The backup policy is {env.filter.backup}." in text


@pytest.mark.parametrize("h", [wall, [limits.Clearance("cart", limits.Sphere([0.45, 0, 1], 0.1)), wall]])
def test_the_advice_to_declare_an_env_works_when_pasted(h):
    env = pasted(described(Cart(frames=4), h=h), env=Cart(frames=4), h=h)["env"]
    assert_stops_at_the_wall(env)
    assert ENGINE in env.describe()
    assert "from_mujoco" not in env.describe()


class Halved(Cart):
    def drive(self, action):
        self.data.ctrl[:] = np.multiply(action, 0.5)


def test_an_env_that_has_not_matched_the_engine_gets_no_such_advice():
    assert "from_mujoco" not in described(Halved(), h=wall)


class ByFormula(Simulator):
    """A cart's step, written out. It takes up only the carts that are on the right half of the track."""

    method = "by a formula"
    keeps_time = False
    steps = 0

    def __init__(self, means, live):
        pass

    def take_up(self, reading):
        return None if reading.x[0] > 0.1 else "the formula is for the right half"

    @contextmanager
    def start(self):
        yield

    def step(self, x, u, seed=NO_SEED):
        ByFormula.steps += 1
        place, speed = x
        frames = []
        for _ in range(5):  # MuJoCo takes the damping implicitly.
            speed += 0.01 * (4 * u[0] - 2 * speed) / (1 + 0.01 * 2)
            place += 0.01 * speed
            frames.append((place, speed))
        return np.array(frames)


@pytest.fixture
def third_back_end(monkeypatch):
    monkeypatch.setattr(ByFormula, "steps", 0)
    monkeypatch.setattr(choose, "BACK_ENDS", [ByFormula, *choose.BACK_ENDS])


def test_a_third_back_end_needs_no_edit_to_the_package(third_back_end):
    env = SafetyFilterWrapper(Cart(), h=wall)
    env.reset(seed=0)
    assert f"{COPY}, since the formula is for the right half and" in env.describe()
    assert ByFormula.steps == 0
    assert_stops_at_the_wall(env)
    assert "Steps are simulated by a formula" in env.describe()
    assert ByFormula.steps > 100


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_serves_vector_envs_too(third_back_end, kind):
    envs = VectorSafetyFilterWrapper(kind([Cart] * 2), h=wall)
    assert_all_stop_at_the_wall(envs)
    assert ByFormula.steps > 100
    envs.close()


def test_a_simulated_step_is_at_most_ten_calls_deep():
    env = SafetyFilterWrapper(Cart(), h=wall)
    env.reset(seed=0)
    stacks = set()

    def note_stack(frame, event, argument):
        if event == "call" and frame.f_code is Cart.drive.__code__:
            codes = [each.f_code for each, _ in traceback.walk_stack(frame)]
            stacks.add(tuple(code.co_name for code in codes if Path(code.co_filename).is_relative_to(PACKAGE)))

    sys.setprofile(note_stack)
    try:
        env.step([0.1])
    finally:
        sys.setprofile(None)
    simulated = [stack for stack in stacks if "step_copy" in stack]
    assert simulated
    assert max(map(len, simulated)) <= 10, "\n".join(map(" < ".join, simulated))


def functions_with(is_wanted, *folders):
    """Return the package's functions, in some folders, that hold a node which `is_wanted`."""
    found = set()
    for path in (path for folder in folders for path in (PACKAGE / folder).rglob("*.py")):
        for function in ast.walk(ast.parse(path.read_text())):
            if isinstance(function, ast.FunctionDef) and any(map(is_wanted, ast.walk(function))):
                found.add(f"{path.stem}.{function.name}")
    return found


def test_one_function_steps_copies():
    def steps_an_env(node):
        is_step = isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "step"
        return is_step and len(node.args) == 1  # A simulator's and a model's step take a state too.

    real_steps = {"live_env._step", "private_env.step"}  # A private env stands for the real one in an evaluation.
    assert functions_with(steps_an_env, "simulation", "models", "barriers", "filtering") == {
        "env_copy.step_copy",
        *real_steps,
    }


def test_one_function_calls_the_engine():
    def names_the_step(node):
        return isinstance(node, ast.Attribute) and node.attr in ("mj_step", "mj_step1", "mj_step2")

    # The other is the env of `from_mujoco`, which stands for the user's robot.
    assert functions_with(names_the_step, "simulation", "models", "barriers", "filtering", "limits", "training") == {
        "engine._step",
        "declared.step",
    }


@pytest.mark.parametrize("is_declared", [False, True])
def test_an_async_vector_env_needs_no_shared_memory(is_declared):
    options = {"system": declared()} if is_declared else {"h": wall}
    envs = VectorSafetyFilterWrapper(AsyncVectorEnv([Cart] * 2, shared_memory=False), **options)
    assert_all_stop_at_the_wall(envs)
    envs.close()
