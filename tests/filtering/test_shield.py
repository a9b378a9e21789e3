"""The shield with networks that are wrong on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from pncbf_gym import NeuralBarrier, PncbfWarning, SafetyFilter, System, load_barrier
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.network import Network
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.plans.plan import NEVER, STEADY


def constant(inputs, outputs, value, bounds=None):
    return Network([(np.zeros((outputs, inputs)), np.full(outputs, value))], "relu", bounds)


def barrier_for(system, value, backup):
    record = replace(load_barrier("DoubleIntegrator").record, identity=Identity.of(system), value=value, backup=backup)
    return NeuralBarrier(replace(record, h_scale=system.h_scale.tolist()), system)


def one_sided():
    options = {"control_limits": (-1, 1), "state_box": ([-5, -3], [5, 3]), "dt": 0.1, "horizon": 60}
    return System("OneSided", lambda x: (x[1], 0), lambda x: (0, 1), lambda x: x[0] - 5, **options)


def circling():
    def f(x):
        return np.cos(x[2]), np.sin(x[2]), 0

    box = np.array([3, 3, np.pi])
    options = {"control_limits": (-1.2, 1.2), "state_box": (-box, box), "dt": 0.1}
    return System("Circling", f, lambda x: (0, 0, 1), lambda x: [*(x[:2] - 3), *(-x[:2] - 3)], **options)


def test_a_gloomy_network_cannot_reject_a_safe_loop(rng):
    system = circling()
    safety, x = SafetyFilter(barrier_for(system, constant(3, 4, 9.0), constant(3, 1, 1.0))), system.sample(rng, 500)
    centres = x[:, :2] + np.column_stack([-np.sin(x[:, 2]), np.cos(x[:, 2])]) / 1.2
    room = 3 - 1 / 1.2 - abs(centres).max(axis=1)
    assert (safety.barrier(x) > 0).all()
    np.testing.assert_array_equal(safety.in_safe_set(x)[abs(room) > 0.01], room[abs(room) > 0.01] > 0)


def test_a_state_of_rest_needs_no_network_and_three_horizons():
    barrier = barrier_for(load_barrier("DoubleIntegrator").system, constant(2, 2, 9.0), constant(2, 1, 0.0))
    rollout = barrier.backup.roll_out(np.array([[0.9, 0.0]]), barrier.terminal_set)
    assert (rollout.steps[0], rollout.worst[0], rollout.ending[0]) == (180, pytest.approx(-0.2), STEADY)


def test_a_rosy_network_is_found_out_whatever_its_file_says():
    barrier = barrier_for(load_barrier("DoubleIntegrator").system, constant(2, 2, -20.0), constant(2, 1, 0.0))
    assert barrier([0, 0.02]) < -barrier.record.depth
    assert not SafetyFilter(barrier).in_safe_set([0, 0.02])  # Coasting, it meets the wall after 500 steps.


@pytest.mark.parametrize(("bounds", "steps"), [([[-2, -2], [2, 2]], 30), ([[0.5, -2], [2, 2]], 180)])
def test_a_network_ends_a_rollout_only_where_it_has_had_data(bounds, steps):
    good = load_barrier("DoubleIntegrator")
    barrier = barrier_for(good.system, constant(2, 2, -20.0, bounds), constant(2, 1, 0.0))
    assert barrier.backup.roll_out(np.zeros((1, 2)), barrier.recorded_terminal_set).steps[0] == steps


def test_a_state_that_is_leaving_ever_more_slowly_has_not_settled():
    barrier = barrier_for(one_sided(), constant(2, 1, 9.0), constant(2, 1, 0.1))  # It is back after 1,000 steps.
    assert SafetyFilter(barrier).in_safe_set([0, -5]).item() is False


def test_a_drift_that_nothing_stops_is_never_certified_but_the_agent_may_do_as_well_as_the_backup():
    options = {"control_limits": (-1, 1), "state_box": ([0, -1], [1, 1]), "dt": 0.1, "horizon": 20}
    fuel = System("Fuel", lambda x: (-0.002, -x[1]), lambda x: (0, 1), lambda x: -x[0], **options)
    barrier = barrier_for(fuel, constant(2, 1, -20.0), constant(2, 1, 0.0))
    safety = SafetyFilter(NeuralBarrier(replace(barrier.record, depth=UNTRUSTED), fuel))
    assert not safety.in_safe_set([1, 0])
    with pytest.warns(PncbfWarning, match="No safe action"):
        action, info = safety([1, 0], 1.0)
    assert (action, info["filter_status"]) == (1.0, "best effort")


def test_a_last_resort_breaks_a_limit_no_sooner_than_the_agents_action_or_the_backups(system, rng):
    safety = SafetyFilter(system=system)
    x, backup = system.sample(rng, 600), safety.barrier.backup
    x = x[~safety.in_safe_set(x)][:80]
    wanted = rng.uniform(-1, 1, (len(x), system.n_u)).astype(np.float32)
    steps = system.horizon // 2
    outcome = run_episodes(system, safety, lambda x, step: wanted, x, steps=steps + 1, record=True)

    def violation(u):
        return backup.roll_out(system.step(x, u), after_steps(system, steps, 0.0)).violation

    assert (outcome.statuses[0] == "best effort").sum() > 50
    filtered = np.where(outcome.violated, outcome.steps - 1, NEVER)
    assert (filtered >= np.maximum(violation(wanted), violation(backup(x)))).all()


def test_a_last_resort_holds_a_swerve_where_one_step_of_it_would_not_do():
    options = {"control_limits": (-1, 1), "state_box": ([-1, -2], [1, 2]), "dt": 0.1, "horizon": 60}
    system = System("Drag", lambda x: (x[1], -0.3 * x[1]), lambda x: (0, 1), lambda x: (x[0] - 1, -x[0] - 9), **options)
    safety, x = SafetyFilter(barrier_for(system, constant(2, 2, 9.0), constant(2, 1, 0.0))), np.array([0.0, 1.2])
    for _ in range(80):
        x = system.step(x, safety(x, 1.0)[0])
        assert x[0] <= 1


def test_under_errors_a_start_that_only_a_push_would_save_is_refused():
    """The backup leaves a ridge by whichever side it is pushed to, and on the ridge it runs into a post."""
    options = {"control_limits": (-1, 1), "state_box": ([-3, -1], [0, 1]), "dt": 0.1, "horizon": 60}
    system = System("Ridge", lambda x: (1, 0), lambda x: (0, 1), lambda x: 0.2 - np.hypot(*x), **options)
    away = Network([(np.array([[0.0, 2.0]]), np.zeros(1))], "relu")
    barrier, start = barrier_for(system, constant(2, 1, -3.0), away), np.array([[-3.0, 0.0]])
    barrier = NeuralBarrier(replace(barrier.record, depth=UNTRUSTED), system)
    core = SafetyFilter(barrier).core.allowing_for(Uncertainty(0.1, np.zeros(2), np.zeros(2), 0, 0.03))
    assert core.is_safe(start + np.array([[0, 0], [0, 0.5]])).tolist() == [False, True]
