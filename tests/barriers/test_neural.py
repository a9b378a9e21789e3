import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pncbf_gym import SafetyFilter, System, load_barrier
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.loading import SHIPPED
from pncbf_gym.plans.backup import after_steps, levels_of
from pncbf_gym.systems.catalogue import BUILT_IN, built_in
from pncbf_gym.training.improvers.adjoint import Objective, adjoints
from pncbf_gym.training.learner import Learner, random_network


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 150), min_size=1, max_size=3), st.sampled_from(["relu", "tanh", "silu"]), st.integers(1, 40)
)
def test_the_compiled_network_agrees_with_torch(widths, activation, count):
    rng, system = np.random.default_rng(count), built_in("Segway")
    network, x = random_network(rng, (system.n_features, *widths, 3), activation), 3 * system.sample(rng, count)
    expected = Learner(network, 1.0, 1)(torch.as_tensor(system.features(x), dtype=torch.float32)).detach().numpy()
    np.testing.assert_allclose(network.run(system, x)[:, 0], expected, atol=2e-5)


def test_a_state_gets_the_same_bits_alone_and_in_a_batch(system, rng):
    barrier, x = load_barrier(system.name), system.sample(rng, 2001)
    for function in (barrier.values, barrier.backup):
        np.testing.assert_array_equal(function(x)[::97], [function(row) for row in x[::97]])


def test_gradients_agree_with_finite_differences(system, rng):
    barrier, x = load_barrier(system.name), system.sample(rng, 100)

    def in_float64(x):
        network = barrier.record.value
        y = system.features(x).clip(*network.bounds)
        for weight, bias in network.layers[:-1]:
            y = y @ weight.T + bias
            y = y * (1 + np.tanh(y / 2)) / 2
        return system.levels(x) + np.logaddexp(0, y @ network.layers[-1][0].T + network.layers[-1][1])

    steps = 1e-7 * np.diag(system.state_scale)
    expected = (in_float64(x[:, None] + steps) - in_float64(x[:, None] - steps)) / 2e-7
    found = barrier.gradients(x).transpose(0, 2, 1) * system.state_scale[:, None]
    np.testing.assert_allclose(barrier.values(x), in_float64(x), atol=1e-3)
    assert (abs(found - expected) / (1 + abs(expected))).max() < 0.02


def test_the_barrier_is_never_below_h(system, rng):
    x = system.sample(rng, 2000) + rng.normal(size=(2000, system.n_x)) * system.state_scale
    assert (load_barrier(system.name).values(x) >= system.levels(x) - 1e-12).all()


@pytest.mark.parametrize(("shield", "coverage"), [(True, 0.99), (False, 0.97)])
def test_the_double_integrators_set_is_the_closed_form(rng, shield, coverage):
    p, v = (x := rng.uniform([-1, -2], [1, 2], (5000, 2))).T
    room = 1 - np.maximum(p + np.maximum(v, 0) ** 2 / 2, np.minimum(v, 0) ** 2 / 2 - p)
    certified = SafetyFilter("DoubleIntegrator", shield=shield).in_safe_set(x)
    # Between two step ends, the position can pass them by dt² / 8.
    assert room[certified].min() > -0.00126
    assert certified[room > 0].mean() > coverage


def test_the_compiled_rollout_agrees_with_plain_steps(system, rng):
    backup, x = load_barrier(system.name).backup, system.sample_start(rng, 20)
    found, expected = levels_of(system, backup.roll_out(x, after_steps(system, 30)).peaks), system.levels(x)
    for _ in range(30):
        x = system.step(x, backup(x))
        expected = np.maximum(expected, system.levels(x))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("own_step", [False, True])
def test_the_adjoint_agrees_with_finite_differences(rng, own_step):
    system = built_in("Segway")
    if own_step:  # Nothing like f and g, which must play no part.
        options = {"control_limits": (-1, 1), "state_box": ([-1, -1], [1, 1]), "dt": 0.1}
        options["step"] = lambda x, u: (x[0] + 0.3 * np.sin(x[1]), 0.9 * x[1] - 0.2 * np.tanh(u[0]))
        system = System("Stepped", lambda x: x, lambda x: (1, 0), lambda x: (x[0] - 3, -x[0] - 3), **options)
    policy = BackupPolicy(system, random_network(rng, (system.n_features, 16, 1), "tanh"))
    x, pushes, nudges = system.sample_start(rng, 5), np.zeros((5, 1 + system.n_x)), np.zeros((5, 20, 1))
    found = adjoints(policy, Objective(1e-7), x, nudges, pushes)
    nudges[:, 0] = 0.01
    ahead, behind = (np.arcsinh(adjoints(policy, Objective(1.0), x, sign * nudges, pushes).peaks) for sign in (1, -1))
    urgency = 1 / (1 + (np.arcsinh(found.peaks) / 0.5) ** 2)
    np.testing.assert_allclose(found.gradients[:, 0, 0], urgency * (ahead - behind) / 0.02, rtol=0.01, atol=1e-7)
    assert abs(found.gradients[:, 0]).max() > 1e-3


def test_shipped_barriers_are_small_and_record_their_training():
    files = list(SHIPPED.glob("*.safetensors"))
    assert {path.stem for path in files} > set(BUILT_IN)
    for path in files:
        report = load_barrier(path).report
        assert path.stat().st_size < 1e6
        assert report["seed"] == 0
        assert report["rounds"][-1]["kind"] == "refine"
