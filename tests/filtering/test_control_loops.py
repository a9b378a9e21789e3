"""`SafetyFilter` in loops that lose readings, miss cycles, start with commands in flight, or leave the model."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pncbf_gym import InputError, PncbfWarning, SafetyFilter
from pncbf_gym.barriers.depth import across_edge
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.systems.catalogue import built_in

DI = built_in("DoubleIntegrator")


def run(safety, rng, x, pending=(), lost=0.0, missed=0.0, in_a_row=1, told=True, noise=0.0, steps=100):
    """Return whether each start breaks a limit under full commands. The loop is written as a user would write it."""
    system = safety.system
    queue = list(pending)
    held = 0
    reading = x
    safety.reset(pending=pending if told else None)
    wanted = rng.choice([-1.0, 1.0], (steps // 20 + 1, len(x), system.n_u))
    broke = np.zeros(len(x), bool)
    for step in range(steps):
        if step > 0 and held < in_a_row and rng.random() < missed:
            held += 1
            if told:
                safety.skip()
        else:
            held = 0
            is_lost = step > 0 and rng.random() < lost
            if not is_lost:
                reading = x + noise * system.state_scale * rng.uniform(-1, 1, x.shape)
            sent = safety(None if is_lost and told else reading, wanted[step // 20])[0]
        queue.append(sent)
        x = system.step(x, queue.pop(0))
        broke |= system.h(x).max(axis=1) > 0
    return broke


def certified(safety, rng, count, pending=None):
    safety.reset(pending=pending)
    x = safety.system.sample(rng, 4 * count)
    return x[safety.in_safe_set(x)][:count]


@pytest.mark.parametrize("in_a_row", [1, 3])
def test_missed_cycles_break_no_limit_once_they_are_declared(rng, in_a_row):
    plain = SafetyFilter("DoubleIntegrator")
    told = SafetyFilter("DoubleIntegrator", missed_steps=in_a_row)
    x = certified(told, rng, 100)
    assert run(plain, rng, x, missed=0.4, in_a_row=in_a_row, told=False).mean() > 0.1
    assert not run(told, rng, x, missed=0.4, in_a_row=in_a_row).any()


def test_a_state_that_missed_cycles_would_lose_is_still_saved_if_none_is_missed(rng):
    safety = SafetyFilter("Segway", missed_steps=2)

    def is_savable(x):
        return safety.barrier.backup.roll_out(x, after_steps(safety.system, 4 * safety.system.horizon)).worst < -0.01

    x = safety.system.sample(rng, 800)
    savable = is_savable(x)
    x = across_edge(is_savable, x[savable][:50], x[~savable][:50], 10)[0]
    x = x[~safety.in_safe_set(x)]
    assert len(x) > 5
    assert not run(safety, rng, x, steps=safety.system.horizon).any()


def test_lost_readings_are_predicted_under_noise_and_delay(rng):
    safety = SafetyFilter("DoubleIntegrator", sensor_noise=0.005, action_delay=2)
    x = certified(safety, rng, 100)
    centre = np.zeros((2, 100, 1))
    assert not run(safety, rng, x, centre, lost=0.4, noise=0.005).any()


def test_commands_in_flight_decide_what_is_certified_and_what_is_saved(rng):
    safety = SafetyFilter("DoubleIntegrator", action_delay=3)
    pending = np.ones((3, 200, 1))
    x = certified(safety, rng, 200)
    safety.reset(pending=[1.0, 1.0, 1.0])
    savable = safety.in_safe_set(x)
    assert 0.5 < savable.mean() < 0.95
    assert run(safety, rng, x, pending, told=False)[savable].any()
    assert not run(safety, rng, x, pending)[savable].any()


def test_everything_at_once_breaks_no_limit(system, rng):
    safety = SafetyFilter(system.name, action_delay=2, missed_steps=2)
    first = system.control_high
    x = certified(safety, rng, 12, [first, first])
    assert not run(safety, rng, x, np.tile(first, (2, len(x), 1)), lost=0.1, missed=0.1, in_a_row=2).any()


@settings(max_examples=20)
@given(st.lists(st.sampled_from(["read", "lost", "skip"]), max_size=20), st.integers(0, 2))
def test_on_an_exact_model_a_lost_reading_changes_no_action(events, delay):
    predicting, reading = (SafetyFilter("DoubleIntegrator", action_delay=delay, missed_steps=1) for _ in range(2))
    x = np.array([0.3, 0.5])
    queue = [[1.0]] * delay
    for safety in (predicting, reading):
        safety.reset(pending=queue)
    for last, event in zip(["skip", "read", *events], ["read", *events], strict=False):
        if event == "skip" and last != "skip":
            predicting.skip()
            reading.skip()
        else:
            sent = reading(x, 1.0)[0]
            assert predicting(None if event == "lost" else x, 1.0)[0] == sent
        queue = [*queue, sent]
        x = DI.step(x, queue.pop(0))


def test_what_the_filter_cannot_allow_for_is_said():
    safety = SafetyFilter("DoubleIntegrator", missed_steps=1)
    with pytest.raises(InputError, match="no reading yet"):
        safety(None, 0.0)
    with pytest.raises(InputError, match="action_delay=0"):
        safety.reset(pending=[1.0])
    with pytest.raises(InputError, match="missed_steps"):
        SafetyFilter("DoubleIntegrator", missed_steps=-1)
    safety([0, 0], 0.0)
    safety.skip()
    with pytest.warns(PncbfWarning, match="Raise missed_steps"):
        safety.skip()
    with pytest.warns(PncbfWarning, match="no reading for"):
        for _ in range(DI.horizon):
            safety(None, 0.0)


def test_the_monitor_warns_once_and_leaves_room_for_an_undeclared_error():
    safety = SafetyFilter("DoubleIntegrator", monitor=True)
    x = np.zeros(2)
    infos = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(150):
            action, info = safety(x, 1.0)
            x = DI.step(x, action + 0.05 * (step >= 5))
            infos.append(info)
            assert x[0] <= 1
    assert ["departs" in str(warning.message) for warning in caught] == [True]
    assert infos[5]["room"] == infos[5]["model_error"] == 0 < min(infos[6]["room"], infos[6]["model_error"])
    assert pickle.loads(pickle.dumps(safety))(x, 1.0)[0] == safety(x, 1.0)[0]


def test_threads_may_share_a_filter_that_remembers_nothing(rng):
    safety = SafetyFilter("DoubleIntegrator")
    x = DI.sample(rng, 400)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda row: safety(row, 1.0)[0], x)) == [safety(row, 1.0)[0] for row in x]
