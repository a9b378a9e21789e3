"""`SafetyFilter` on a declared MuJoCo robot: measured states, errors of every kind, and a time budget."""

import re
import time
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from pncbf_gym import BarrierError, InputError, PncbfWarning, SafetyFilter, SafetyFilterWrapper, System, limits
from pncbf_gym.compiled.clock import clock_address
from pncbf_gym.filtering.model_error import tightening
from pncbf_gym.filtering.shield import budget
from pncbf_gym.plans.backup import after_steps

ROBOTS = Path(__file__).parents[2] / "examples" / "robots"
HOME = np.array([0, 0.5, 1.2, 0.6, 0, 0, 0, 0])
INTO_WALL = np.array([1.5, 1.0, 0.5, 0.0])
NOISE = np.repeat([0.003, 0.05], 4)
pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")


def arm_model():
    spec = mujoco.MjSpec.from_file(str(ROBOTS / "arm.xml"))
    spec.worldbody.add_geom(name="wall", type=mujoco.mjtGeom.mjGEOM_BOX, size=[1, 0.1, 1], pos=[0, 0.4, 0.5])
    return spec.compile()


def arm_system(model):
    return System.from_mujoco(model, limits.Clearance("turret", "wall", name="wall"), frames=10)


@pytest.fixture(scope="module")
def arm():
    return arm_system(arm_model())


@pytest.fixture(scope="module")
def walker():
    h = [limits.Upright("trunk", 0.5), limits.Speed("trunk", 3.0)]
    space = gym.spaces.Box(-0.05, 0.05, (12,))
    return System.from_mujoco(ROBOTS / "walker.xml", h, frames=5, action_space=space)


def drive(safety, targets, rng, sensor_noise=0, action_delay=0, disturbance=0.0, missed_steps=0):
    """Return the real arm's least distance from the wall in each step, by MuJoCo, and each call's info."""
    model = arm_model()
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    wall = model.geom("wall").id
    links = np.flatnonzero(model.geom_bodyid)
    noise = sensor_noise * safety.system.state_scale[:8]
    push = disturbance * 2.4 * np.array([1, 1, -1, -1])  # This stretches the arm toward the wall.
    queue = [data.ctrl.copy()] * action_delay
    gaps = np.full(len(targets), np.inf)
    infos = []
    safety.reset()
    for step, target in enumerate(targets):
        if step % 7 > 6 - missed_steps:
            safety.skip()
        else:
            command, info = safety(np.r_[data.qpos, data.qvel] + noise * rng.choice([-1, 1], 8), target)
            infos.append(info)
        queue.append(command)
        data.ctrl = queue.pop(0) + push
        for _ in range(10):
            mujoco.mj_step(model, data)
            gaps[step] = min(gaps[step], *(mujoco.mj_geomDistance(model, data, i, wall, 1.0, None) for i in links))
    return gaps, infos


def errors_of(system, *names):
    every = {"sensor_noise": NOISE / system.state_scale[:8], "action_delay": 2, "disturbance": 0.004, "missed_steps": 2}
    return {name: every[name] for name in names or every}


def test_a_reading_needs_no_limits_and_stale_ones_are_not_believed(arm):
    safety = SafetyFilter(system=arm)
    past = np.r_[INTO_WALL, np.zeros(4)]
    assert safety.in_safe_set(HOME)
    assert not safety.in_safe_set(past)
    assert not safety.in_safe_set(np.r_[past, -1.0])
    with pytest.raises(InputError, match=r"sensor_noise.*\(8,\)"):
        SafetyFilter(system=arm, sensor_noise=[0.1, 0.1])


@pytest.mark.parametrize("names", [["sensor_noise"], ["action_delay"], ["disturbance"], ["missed_steps"], []], ids=str)
def test_an_arm_comes_near_a_wall_and_leaves_it_again_under_each_error_and_under_all(arm, rng, names):
    errors = errors_of(arm, *names)
    hostile = rng.uniform(-2.4, 2.4, (8, 4)).repeat(5, axis=0)
    targets = [*[INTO_WALL] * 40, *[HOME[:4]] * 25, *hostile]
    gaps, infos = drive(SafetyFilter(system=arm, **errors), targets, rng, **errors)
    assert 0 < gaps.min() < 0.04
    assert gaps[64] > 0.2
    assert "best effort" not in {info["filter_status"] for info in infos}


def test_the_same_errors_make_the_arm_touch_the_wall_if_they_are_not_declared(arm, rng):
    with pytest.warns(PncbfWarning):
        gaps, _ = drive(SafetyFilter(system=arm), [INTO_WALL] * 40, rng, **errors_of(arm))
    assert gaps.min() <= 0


def test_an_arm_that_rests_within_its_tube_can_leave(arm, rng):
    """The disturbance is more than was declared, so the arm comes to rest where no plan may end."""
    safety = SafetyFilter(system=arm, disturbance=0.004)
    gaps, _ = drive(safety, [*[INTO_WALL] * 40, *[HOME[:4]] * 25], rng, disturbance=0.006)
    assert 0 < gaps[39] < safety.core.errors.tube.width * arm.h_scale[0]
    assert gaps[-1] > 0.2
    assert "plans keep" in safety.describe()


def test_before_its_first_command_a_servo_is_taken_to_hold_its_pose(arm):
    safety = SafetyFilter(system=arm, action_delay=10)
    safety(HOME, HOME[:4])
    np.testing.assert_allclose(safety._loop.last.after[0, :4], HOME[:4], atol=0.05)


def test_only_an_arm_that_gravity_cannot_tip_gets_a_tube(arm):
    weak = arm_model()
    weak.actuator_forcelimited[1] = True
    weak.actuator_forcerange[1] = (-10, 10)
    assert SafetyFilter(system=arm, sensor_noise=1e-4).core.errors.tube is not None
    assert SafetyFilter(system=arm_system(weak), sensor_noise=1e-4).core.errors.tube is None


def test_errors_that_leave_an_arm_no_room_are_refused_with_the_limit_and_the_figure(arm):
    with pytest.raises(BarrierError, match=r"limit 'wall' by \d"):
        SafetyFilter(system=arm, sensor_noise=0.2)


def test_a_robot_that_can_fall_is_made_ready_for_every_error_and_shows_its_progress(walker, monkeypatch, capsys):
    monkeypatch.setattr(tightening, "_QUIET_SECONDS", 0.0)
    start = walker.first_start()[0][0]
    safety = SafetyFilter(system=walker, sensor_noise=0.001, disturbance=0.02, action_delay=1, missed_steps=1)
    assert "finding the room" in capsys.readouterr().err
    assert safety(start, np.full(12, 0.001))[1]["filter_status"] == "passed"


def test_a_budget_that_is_too_small_is_refused_with_one_that_will_do(walker):
    with pytest.raises(InputError, match=r"needs [\d.e-]+ s"):
        SafetyFilter(system=walker, time_budget=1e-6)
    with pytest.raises(InputError) as refusal:
        budget.Budget(0.01).allow_for(rollouts=0.009, rest=0.001)
    advised = float(re.search(r"Pass time_budget=([\d.]+)", str(refusal.value))[1])
    budget.Budget(advised).allow_for(rollouts=0.012, rest=0.001)


def test_kernels_and_budgets_keep_to_the_monotonic_clock(arm, monkeypatch):
    safety = SafetyFilter(system=arm, time_budget=60.0)
    x = arm.first_start()[0]
    for offset, steps in ((60, 20), (-1, 0)):
        terminal = after_steps(arm, 20)._replace(clock=clock_address(), deadline=time.perf_counter() + offset)
        assert safety.barrier.backup.roll_out(x, terminal).steps == steps
    monkeypatch.setattr(time, "time", lambda: 0.0)
    assert safety(HOME, HOME[:4] + 0.01)[1]["filter_status"] == "passed"


def simulated_steps(safety, monkeypatch):
    """Return a list that gets the steps of each batch of the filter's rollouts."""
    counts = []
    roll_out = safety.barrier.backup.roll_out

    def counted(*arguments, **options):
        plans = roll_out(*arguments, **options)
        counts.append(plans.steps.sum())
        return plans

    monkeypatch.setattr(safety.barrier.backup, "roll_out", counted)
    return counts


def on_a_slow_machine(safety, monkeypatch, steps):
    """Give each call the time for so many simulated steps. A batch of rollouts that passes that counts as cut short."""
    counts = simulated_steps(safety, monkeypatch)
    roll_out = safety.barrier.backup.roll_out

    def limited(starts, terminal, *arguments, **options):
        if terminal.clock:
            left = (terminal.deadline - sum(counts)) // len(starts.x)
            terminal = terminal._replace(clock=0, most_steps=int(np.clip(left, 0, terminal.most_steps)))
        return roll_out(starts, terminal, *arguments, **options)

    monkeypatch.setattr(safety.barrier.backup, "roll_out", limited)
    monkeypatch.setattr(budget, "perf_counter", lambda: float(sum(counts)))
    safety.budget.seconds = steps
    return counts


def test_with_no_time_for_corrections_an_arm_is_still_certified_and_comes_up_to_the_wall(arm, rng, monkeypatch):
    errors = errors_of(arm)
    safety = SafetyFilter(system=arm, time_budget=60.0, **errors)
    on_a_slow_machine(safety, monkeypatch, steps=85)
    with pytest.warns(PncbfWarning, match="run out in 25 calls in a row"):
        gaps, infos = drive(safety, [INTO_WALL] * 150, rng, **errors)
    assert 0 < gaps.min() < 0.1
    assert "best effort" not in {info["filter_status"] for info in infos}


def test_a_best_effort_for_lack_of_time_is_put_down_to_that(arm, monkeypatch):
    safety = SafetyFilter(system=arm, time_budget=60.0)
    on_a_slow_machine(safety, monkeypatch, steps=1)
    with pytest.warns(PncbfWarning, match="The time ran out"):
        assert safety(np.r_[HOME[:4], 1, 0, 0, 0], INTO_WALL)[1]["filter_status"] == "best effort"


def test_a_chunk_that_runs_out_of_time_ends_in_the_backup_policys_actions(arm, monkeypatch):
    safety = SafetyFilter(system=arm, time_budget=60.0, **errors_of(arm))
    chunk = np.linspace(HOME[:4], INTO_WALL, 40)
    assert (safety.filter_chunk(HOME, chunk[:3])[0] == chunk[:3]).all()
    counts = on_a_slow_machine(safety, monkeypatch, steps=300)
    actions, info = safety.filter_chunk(HOME, chunk)
    assert sum(counts) < 400
    assert info["filter_status"][-1] == "backup"
    assert (actions[-1] == actions[-2]).all()


def test_the_monitor_takes_declared_errors_for_no_departure(arm, rng):
    errors = errors_of(arm)
    _, infos = drive(SafetyFilter(system=arm, monitor=True, **errors), [INTO_WALL] * 60, rng, **errors)
    assert not any(info["model_error"] for info in infos)


def test_no_call_compiles_and_that_holds_for_the_first(arm, rng, monkeypatch):
    errors = errors_of(arm)
    safety = SafetyFilter(system=arm, time_budget=60.0, monitor=True, **errors)
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.compile", None)
    infos = drive(safety, [INTO_WALL] * 60, rng, **errors)[1]
    assert any(info["intervened"] for info in infos)


def test_no_step_of_an_endless_episode_simulates_past_its_deadline(monkeypatch):
    h = limits.Clearance("body0", limits.Sphere([0.0, 0.16, 0.01], 0.04))
    env = SafetyFilterWrapper(gym.make("Reacher-v5", max_episode_steps=-1), h=h, time_budget=60.0)
    env.reset(seed=0)
    counts = on_a_slow_machine(env.filter, monkeypatch, steps=100)
    for _ in range(1100):
        counts.clear()
        env.step(np.zeros(2))
        assert 0 < sum(counts) <= 100
