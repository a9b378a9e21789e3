import numpy as np

from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.systems.catalogue import built_in


def test_slopes_are_right_even_at_a_limit_where_the_control_is_clipped():
    gains = np.array([[2.0, -1.0, 0.0], [0.5, 3.0, 1.0]])
    u = np.array([[0.0, 4.0], [1.5, 2.5], [4.0, 0.0]])
    values, slopes = slopes_by_control(lambda tried: np.clip(tried, 0, 4) @ gains, u, np.array([0.1, 0.3]), 2.0)
    np.testing.assert_allclose(values, u @ gains)
    np.testing.assert_allclose(slopes, np.tile(gains, (3, 1, 1)), atol=1e-12)


def test_a_step_of_the_double_integrator_has_the_slopes_of_its_formula():
    system = built_in("DoubleIntegrator")
    x, u = system.examples
    np.testing.assert_allclose(
        system.sensitivity_rows(x, u), np.tile([system.dt**2 / 2, system.dt], (len(x), 1, 1)), rtol=1e-6
    )
