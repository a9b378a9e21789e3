from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pncbf_gym.systems.catalogue import built_in


def test_step_agrees_with_scipy(system, rng):
    for x in system.sample_start(rng, 5):
        u = rng.uniform(-0.2, 0.2, system.n_u)
        exact = solve_ivp(lambda t, y, u=u: system.f(y) + system.g(y) @ u, (0, system.dt), x, rtol=1e-10, atol=1e-12)
        # The F-16's fastest mode changes by a factor of e within one step.
        tolerance = 5e-3 if system.name == "F16" else 1e-6
        np.testing.assert_allclose(system.step(x, u), exact.y[:, -1], atol=tolerance, rtol=0)


def test_segway_energy_changes_by_the_work_done(rng):
    segway = built_in("Segway")

    def energy(x):
        _, theta, v, omega = x.T
        kinetic = v**2 + 0.5 * 0.51 * omega**2 - 0.5 * v * omega * np.cos(theta)
        return kinetic + 0.5 * 9.81 * np.cos(theta)

    x, u = segway.sample(rng, 200), rng.uniform(-1, 1, (200, 1))
    rate = segway.f(x) + segway.g(x)[..., 0] * u
    power = 40 * u[:, 0] * x[:, 2] - 0.1 * x[:, 2] ** 2 - 0.1 * x[:, 3] ** 2
    np.testing.assert_allclose((energy(x + 1e-6 * rate) - energy(x - 1e-6 * rate)) / 2e-6, power, atol=1e-5)


def test_f16_matches_the_reference_derivatives():
    table = np.loadtxt(Path(__file__).parents[1] / "data" / "f16_derivatives.csv", delimiter=",", skiprows=1)
    x, u, expected = np.split(table, [16, 19], axis=1)
    f16 = built_in("F16")
    found = f16.f(x) + np.einsum("nij,nj->ni", f16.g(x), u)
    assert (abs(found - expected) / (1 + abs(expected))).max() < 1e-5


@pytest.mark.parametrize("hold", [1, 25, 250])
def test_f16_stays_finite_under_any_actions(rng, hold):
    f16 = built_in("F16")
    x = f16.sample(rng, 200)
    for step in range(250):
        u = rng.choice([-1.0, 0.0, 1.0], (200, 3)) if step % hold == 0 else u  # noqa: F821
        x = f16.step(x, u)
    assert abs(x).max() < 1e6
    assert np.isfinite(f16.features(x)).all()


def broken(name, x):
    if name == "DoubleIntegrator":
        return abs(x[:, 0]) > 1
    if name == "Segway":
        return (abs(x[:, 0]) > 2) | (abs(x[:, 1]) > 0.3 * np.pi)
    if name == "F16":
        outside = (x[:, 11] < 0) | (x[:, 11] > 700) | (x[:, 1] < -0.1245) | (x[:, 1] > 0.7354)
        return outside | (abs(x[:, [2, 4, 15]]) > [0.4736, 1.2, 2.5]).any(axis=1)
    a, b, obstacle = (x[:, i] + 1j * x[:, i + 1] for i in (0, 4, 8))
    near = np.minimum(abs(a - obstacle), abs(b - obstacle)) < 1.04
    return (abs(a - b) < 0.66) | (abs(a - b) > 1.2) | near | (abs(x[:, [0, 1, 4, 5]]) > 3.95).any(axis=1)


def test_h_is_positive_exactly_where_a_limit_is_broken(system, rng):
    x = system.sample(rng, 5000)
    x += rng.normal(size=x.shape) * (rng.random(x.shape) < 0.3) * np.maximum(0.3 * system.state_scale, 1)
    expected = broken(system.name, x)
    assert 0.05 < expected.mean() < 0.95
    np.testing.assert_array_equal(system.h(x).max(axis=1) > 0, expected)


@pytest.mark.parametrize("batch", [(), (3,), (2, 3), (0,)])
def test_functions_take_any_batch(system, batch):
    x = np.broadcast_to(system.examples[0][0], (*batch, system.n_x))
    assert system.f(x).shape == (*batch, system.n_x)
    assert system.g(x).shape == (*batch, system.n_x, system.n_u)
    assert system.h(x).shape == (*batch, system.n_h)
