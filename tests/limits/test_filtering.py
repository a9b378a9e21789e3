"""Limits as the h of a filter."""

import numpy as np
import pytest
from carts import Cart, drive
from limits.gauging import DRAWN, pasted

from pncbf_gym import InputError, ModelError, SafetyFilterWrapper, limits


def test_a_wrong_name_is_refused_with_the_valid_ones():
    with pytest.raises(InputError, match=r"Did you mean 'cart'.*site names are tip"):
        SafetyFilterWrapper(Cart(), h=limits.Speed("car", 1))


def test_the_pairs_in_a_refusal_give_a_safe_start():
    # The cart overlaps one rail, and is 4 mm from the other.
    rails = {"left": 0.09, "right": -0.104}
    world = "".join(
        f'<geom name="{name}" type="box" pos="0 {y} 1" size="9 .05 1" {DRAWN}/>' for name, y in rails.items()
    )
    world += f'<geom name="end" pos="1 0 1" size="0.1" {DRAWN}/>'
    with pytest.raises(ModelError, match=r"'left' and 'hull' of 'cart' overlap by 0\.01 m") as error:
        SafetyFilterWrapper(Cart(world=world), h=limits.Clearance("cart", "world"))
    h = limits.Clearance("cart", "world", **pasted(error.value, "allow"))
    assert SafetyFilterWrapper(Cart(world=world), h=h, safe_starts=False).reset(seed=0)[1]["in_safe_set"]


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
def test_limits_and_functions_mix_and_each_change_names_its_own():
    def left(x):
        return -x[0] - 0.5

    h = [limits.Clearance("cart", limits.Sphere([1, 0, 1], 0.1), name="ball"), limits.Speed("cart", 0.8), left]
    env = SafetyFilterWrapper(Cart(), h=h)
    assert env.limit_names == ("ball", "speed of cart", "left")
    for action, far, last in ((1.0, 0.85, "ball"), (-1.0, 0.5, "left")):
        places, infos = drive(env, 40, action)
        assert far - 0.03 < np.abs(places).max() <= far
        assert np.abs(np.diff(places)).max() <= 0.8 * 0.05
        assert list(dict.fromkeys(info["limit"] for info in infos if info["intervened"])) == ["speed of cart", last]


def test_a_picture_has_a_marker_for_each_shape():
    class Renderer(list):
        def _get_viewer(self, mode):
            return self

        def add_marker(self, **marker):
            self.append(marker)

        def render(self, mode):
            return [marker["pos"].tolist() for marker in self]

    (env := Cart()).mujoco_renderer = Renderer()
    h = [limits.Clearance("cart", limits.Sphere([1, 0, 1], 0.1)), limits.Inside("cart", [-1, -1, 0], [3, 1, 2])]
    SafetyFilterWrapper(env, h=h, backup=lambda x: -x[1:])
    assert env.mujoco_renderer.render("rgb_array") == [[1, 0, 1], [1, 0, 1]]
