from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

from pncbf_gym import Barrier, InputError, NeuralBarrier, load_barrier, verify
from pncbf_gym.agents.policies import as_policy
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.baselines import HigherOrderCBF
from pncbf_gym.episodes.evaluation import replay
from pncbf_gym.episodes.failures import failure_states
from pncbf_gym.episodes.metrics import interval, trials_needed, upper_bound
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.improvers.planner import plan_peaks

DI = built_in("DoubleIntegrator")
SMALL = {"samples": 500, "generations": 3, "progress": False}


@given(st.integers(0, 50), st.integers(51, 20_000))
def test_bounds_agree_with_the_binomial_law(failures, trials):
    assert binom.cdf(failures, trials, upper_bound(failures, trials, 1e-6)) == pytest.approx(1e-6, rel=1e-5)
    assert interval(failures, trials) == pytest.approx(tuple(binomtest(failures, trials).proportion_ci()), abs=1e-9)


def test_the_episodes_that_a_bound_needs():
    assert trials_needed(1e-3, 1e-6) == 13_809
    assert upper_bound(0, 13_809, 1e-6) <= 1e-3 < upper_bound(0, 13_808, 1e-6)


def test_a_good_barrier_meets_its_bound(tmp_path):
    report = verify(DI, max_failure_rate=0.02, failures=tmp_path / "f.json", **SMALL)
    assert report["met"] is True
    assert report["adversary"]["failures"] == report["conditions"]["interior"]["backup_fails"] == 0
    assert "bang-bang agent, the exact model, the shield on" in report["bound"]["covers"]
    assert not (tmp_path / "f.json").exists()


def test_a_bad_barriers_failures_are_found_saved_and_replayed(tmp_path):
    bad, path = HigherOrderCBF(DI, 2.0, margin=0.05), tmp_path / "f.json"
    report = verify(DI, bad, shield=False, max_failure_rate=0.01, episodes=200, failures=path, **SMALL)
    assert report["met"] is False
    assert report["conditions"]["boundary"]["no_descent"] > 0
    # The search concentrates on failures, so it finds them at a higher rate than sampling does.
    assert report["adversary"]["failures"] / report["adversary"]["episodes"] > report["bound"]["failures"] / 200 > 0
    rows = replay(DI, bad, path)
    assert all(row["violated"] and row["start_in_safe_set"] for row in rows)
    assert failure_states(path, DI).shape[1:] == (2,)
    with pytest.raises(InputError, match="for DoubleIntegrator, not Segway"):
        replay("Segway", None, path)


def test_a_barrier_below_h_is_reported():
    class TooWide(Barrier):
        def evaluate(self, x):
            return abs(x[:, :1]) - 1.2

    boundary = verify(DI, TooWide(DI), shield=False, episodes=10, **SMALL)["conditions"]["boundary"]
    assert boundary["below_h"] == boundary["outside_limits"] == boundary["samples"]
    assert abs(boundary["below_h_at"][0][0]) == pytest.approx(1.2, abs=1e-3)


def test_a_value_that_is_too_hopeful_is_reported():
    good = load_barrier("DoubleIntegrator")
    blind = Network([(np.zeros((2, 2)), np.full(2, -20.0))], "relu")
    report = verify(DI, NeuralBarrier(replace(good.record, value=blind), DI), episodes=10, **SMALL)
    interior = report["conditions"]["interior"]
    assert interior["backup_fails"] > 0.25 * interior["samples"]  # A third of the box cannot be saved.


def test_the_planner_finds_the_true_safe_set_from_an_idle_policy(rng):
    idle = BackupPolicy(DI, Network([(np.array([[-0.1, -0.5]]), np.zeros(1))], "relu"))
    p, v = (x := DI.sample(rng, 150)).T
    room = 1 - np.maximum(p + np.maximum(v, 0) ** 2 / 2, np.minimum(v, 0) ** 2 / 2 - p)
    saved = plan_peaks(idle, x) <= 0
    assert not saved[room < -0.002].any()
    assert (
        saved[room > 0.05].mean()
        > 0.95
        > (idle.roll_out(x, after_steps(idle.system, 100)).worst <= 0)[room > 0.05].mean()
    )


def test_a_policy_may_take_one_state_or_a_batch(rng):
    x = DI.sample(rng, 2)
    for policy in (lambda x: -0.3 * x[1], lambda x: -0.3 * x[:, 1], lambda x: -0.3 * x[..., 1:]):
        np.testing.assert_allclose(as_policy(policy, DI)(x), -0.3 * x[:, 1:])
    backup = load_barrier("DoubleIntegrator").backup
    np.testing.assert_array_equal(as_policy(backup, DI)(x), backup(x))
