"""Each limit against MuJoCo's own contacts, sensors and finite differences."""

import mujoco
import numpy as np
import pytest
from carts import Cart, drive
from hypothesis import given, settings
from hypothesis import strategies as st

from pncbf_gym import InputError, SafetyFilterWrapper, limits

ARM = """<mujoco><asset><mesh name="wedge" vertex="0 0 0  .2 0 0  0 .05 0  0 0 .08  .1 .06 .03"/></asset><worldbody>
  <body name="base"><joint range="-90 90"/><geom name="upper" type="capsule" fromto="0 0 0 .3 0 0" size=".03"/>
    <body name="elbow" pos=".3 0 0"><joint axis="0 1 0" range="-170 170"/>
      <geom type="box" size=".1 .02 .02" pos=".1 0 0"/>
      <body name="hand" pos=".2 0 0"><joint axis="0 1 1"/><geom name="claw" type="mesh" mesh="wedge" euler="20 0 50"/>
        <site name="tip" pos=".1 .02 0"/></body></body></body>
  <body name="cup" pos="0 .4 0"><freejoint/><geom name="cup" type="cylinder" size=".03 .05"/></body>
  <body name="thing">{thing}</body></worldbody>
  <sensor><framelinvel objtype="site" objname="tip"/></sensor></mujoco>"""
SHAPES = {
    '<geom size=".1" pos=".3 .2 .1"/>': limits.Sphere([0.3, 0.2, 0.1], 0.1),
    '<geom type="box" size=".1 .05 .2" pos=".3 .25 0"/>': limits.Box([0.2, 0.2, -0.2], [0.4, 0.3, 0.2]),
    '<geom type="capsule" size=".05" fromto=".2 .2 0 .5 .1 .3"/>': limits.Capsule([0.2, 0.2, 0], [0.5, 0.1, 0.3], 0.05),
}
ANGLES = st.lists(st.floats(-2.5, 2.5), min_size=3, max_size=3)


def posed(angles, thing=next(iter(SHAPES)), rates=(0, 0, 0)):  # noqa: B008
    data = mujoco.MjData(mujoco.MjModel.from_xml_string(ARM.format(thing=thing)))
    data.qpos[:3], data.qvel[:3] = angles, rates
    mujoco.mj_forward(data.model, data)
    return data


def distance(data, own, others):
    return min(mujoco.mj_geomDistance(data.model, data, a, b, 9, None) for a in own for b in others)


@pytest.mark.parametrize("thing", SHAPES)
@settings(max_examples=15)
@given(angles=ANGLES)
def test_the_clearance_from_a_shape_is_that_from_the_same_geom_in_the_model(thing, angles):
    data = posed(angles, thing)
    expected = distance(data, [0, 1, 2], [4])
    for obstacle in (SHAPES[thing], "thing"):
        found = 0.01 - limits.Clearance("base", obstacle, margin=0.01).measure(data)
        assert found == pytest.approx(expected, abs=1e-4) if expected > 0 else found <= 0


@settings(max_examples=15)
@given(angles=ANGLES)
def test_self_collision_leaves_out_neighbours_and_a_named_object_counts(angles):
    data = posed(angles)
    assert -limits.Clearance("base", "base").measure(data) == pytest.approx(distance(data, [0], [2]), abs=1e-5)
    held = limits.Clearance(["hand", "cup"], "thing", ignore="claw")
    assert -held.measure(data) == pytest.approx(distance(data, [3], [4]), abs=1e-5)


@settings(max_examples=15)
@given(angles=ANGLES, rates=ANGLES)
def test_places_speeds_and_joints(angles, rates):
    data = posed(angles, rates=rates)
    assert limits.Speed("tip", 1).measure(data) == pytest.approx(np.linalg.norm(data.sensordata) - 1)
    later = posed(np.add(angles, 1e-7 * np.array(rates)))
    fastest = np.linalg.norm(later.xpos - data.xpos, axis=1)[2:4].max() / 1e-7
    assert limits.Speed("elbow", 1).measure(data) == pytest.approx(fastest - 1, abs=1e-5)
    x, _, z = data.site("tip").xpos
    inside = limits.Inside("tip", [-np.inf, -np.inf, -0.1], [0.4, np.inf, np.inf])
    assert inside.measure(data) == pytest.approx(max(x - 0.4, -0.1 - z))
    beyond = max(abs(angles[0]) - np.pi / 2, abs(angles[1]) - np.radians(170))
    assert limits.Joints(0.05).measure(data) == pytest.approx(beyond + 0.05)


def test_the_force_on_a_cart_that_leans_on_a_wall_is_its_motors():
    drive(env := Cart(world='<geom type="box" size="0.05 1 1" pos="0.2 0 1"/>'), 60)
    assert limits.Force("cart", 10).measure(env.data) == pytest.approx(4 - 10, abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: limits.Speed("car", 1), "Did you mean 'cart'.*site names are tip"),
        (lambda: limits.Clearance("cart", "table"), "geom names are hull"),
        (lambda: limits.Clearance("cart", "cart"), "no two geoms"),
        (lambda: limits.Inside("cart", [0, 0, 0], [1, 1, 0]), "low below high"),
        (lambda: limits.Force("cart", -1), "above 0"),
        (lambda: limits.Joints(10), "No joint"),
    ],
)
def test_a_wrong_limit_is_named(make, message):
    with pytest.raises(InputError, match=message):
        SafetyFilterWrapper(Cart(), h=make())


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
