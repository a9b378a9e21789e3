import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pncbf_gym import SafetyFilter, load_barrier
from pncbf_gym.barriers.adjoint import action_gradients, knot_spacing, roll_out
from pncbf_gym.barriers.loading import SHIPPED
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.optimiser import Learner, random_network


@given(
    st.lists(st.integers(1, 150), min_size=1, max_size=3), st.sampled_from(["relu", "tanh", "silu"]), st.integers(1, 40)
)
def test_the_compiled_network_agrees_with_torch(widths, activation, count):
    rng, system = np.random.default_rng(count), built_in("Segway")
    network, x = random_network(rng, (system.n_features, *widths, 3), activation), 3 * system.sample(rng, count)
    learner = Learner(network, 1.0, 1, torch.device("cpu"))
    expected = learner(learner.tensor(system.features(x))).detach().numpy()
    np.testing.assert_allclose(network.run(system, x)[:, 0], expected, atol=2e-5)


def test_a_state_gets_the_same_bits_alone_and_in_a_batch(system, rng):
    barrier, x = load_barrier(system.name), system.sample(rng, 2001)
    for function in (barrier.values, barrier.backup):
        np.testing.assert_array_equal(function(x)[::97], [function(row) for row in x[::97]])


def test_gradients_agree_with_finite_differences(system, rng):
    barrier, x = load_barrier(system.name), system.sample(rng, 100)
    steps = 2e-4 * np.diag(system.state_scale)
    expected = (barrier.values(x[:, None] + steps) - barrier.values(x[:, None] - steps)) / 4e-4
    found = barrier.gradients(x).transpose(0, 2, 1) * system.state_scale[:, None]
    # A few samples straddle a kink of h, and float32 rounding limits the differences.
    assert np.quantile(abs(found - expected) / (1 + abs(expected)), 0.995) < 0.02


def test_the_barrier_is_never_below_h(system, rng):
    x = system.sample(rng, 2000) + rng.normal(size=(2000, system.n_x)) * system.state_scale
    assert (load_barrier(system.name).values(x) >= system.levels(x) - 1e-12).all()


@pytest.mark.parametrize(("shield", "coverage"), [(True, 0.99), (False, 0.97)])
def test_the_double_integrators_set_is_the_closed_form(rng, shield, coverage):
    p, v = (x := rng.uniform([-1, -2], [1, 2], (5000, 2))).T
    room = 1 - np.maximum(p + np.maximum(v, 0) ** 2 / 2, np.minimum(v, 0) ** 2 / 2 - p)
    vouched = SafetyFilter("DoubleIntegrator", shield=shield).in_safe_set(x)
    # Between two step ends, the position can pass them by dt² / 8.
    assert room[vouched].min() > -0.00126
    assert vouched[room > 0].mean() > coverage


def test_the_compiled_rollout_agrees_with_plain_steps(system, rng):
    backup, x = load_barrier(system.name).backup, system.sample_start(rng, 20)
    found, expected = backup.peak_levels(x, 30), system.levels(x)
    for _ in range(30):
        x = system.step(x, backup(x))
        expected = np.maximum(expected, system.levels(x))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_adjoint_agrees_with_finite_differences(rng):
    system = built_in("Segway")
    policy = load_barrier("Segway").backup
    policy = type(policy)(system, random_network(rng, (system.n_features, 16, 1), "tanh"))
    x, pushes, steps = system.sample_start(rng, 4), np.zeros((4, 1)), 20
    assert knot_spacing(steps) == 1
    rollouts = roll_out(policy, x, steps, pushes)
    weights = np.zeros(rollouts.levels.shape)
    weights[-1, :, 0] = 1
    nudges = np.zeros((steps, 4, 1))
    nudges[3] = 0.02
    ahead, behind = (roll_out(policy, x, steps, pushes, sign * nudges).levels[-1, :, 0] for sign in (1, -1))
    np.testing.assert_allclose(
        action_gradients(policy, rollouts, weights, 0)[2][:, 3, 0], (ahead - behind) / 0.04, rtol=0.03
    )


def test_shipped_barriers_are_small_and_record_their_training():
    files = list(SHIPPED.glob("*.safetensors"))
    assert len(files) == 6
    for path in files:
        report = load_barrier(path).report
        assert path.stat().st_size < 1e6
        assert report["seed"] == 0
        assert report["rounds"][-1]["kind"] == "refine"
