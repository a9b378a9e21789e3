"""A gauge follows its model, leaves the data alone, and survives MuJoCo's failures."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import mujoco
import numpy as np
import pytest
from limits.gauging import DRAWN, cart, h, read, scene, wall

from pncbf_gym import InputError
from pncbf_gym.limits import Box, Capsule, Clearance, Force, Inside, Joints, Speed, Sphere, Upright
from pncbf_gym.limits.gauge import AFTER_FRAME, BEFORE_FRAME, Gauge
from pncbf_gym.limits.quantities import Named

LIMITS = [
    Clearance("cart", "wall", 0.01),
    Clearance("cart", Capsule([0, 1, 0], [1, 1, 1], 0.1)),
    Force("cart", 5),
    Inside("cart", [-1, -1, -1], [1, 1, np.inf]),
    Joints(0.1),
    Speed("cart", 1),
    Upright("cart", 0.3),
]
WEDGE = '<asset><mesh name="wedge" vertex="0 0 0  .2 0 0  0 .05 0  0 0 .08"/></asset>'


class Counted(Clearance):
    covers = 0

    def cover(self, model):
        self.covers += 1
        return super().cover(model)


def pressed():
    data = scene(wall() + cart())
    data.qpos = 0.46
    data.qvel = 0.5
    return data


def test_each_moment_measures_its_own_entries_and_leaves_the_data_alone():
    data = pressed()
    gauge = Gauge(data.model, [Named("body", "cart"), Force("cart", 5), Speed("cart", 1)])
    assert gauge.places == [slice(0, 3), slice(3, 4), slice(4, 5)]
    assert gauge.has_forces
    assert not Gauge(data.model, [Speed("cart", 1)]).has_forces
    before = pickle.dumps(data)
    gauge.measure(data, AFTER_FRAME)
    assert gauge.values.tolist() == [0.46, 0, 0, 0, -0.5]
    gauge.values[:] = 0
    gauge.measure(data, BEFORE_FRAME)
    gauge.describe(LIMITS[0], data)
    assert np.flatnonzero(gauge.values).tolist() == [3]
    assert pickle.dumps(data) == before


def test_sizes_poses_and_ranges_are_followed_with_no_rebuild():
    data = scene(f'<body name="fence">{wall()}</body>' + cart())
    model = data.model
    limit = Counted("cart", "wall")
    gauge = Gauge(model, [limit, Joints()])
    assert read(gauge, data) == pytest.approx([-0.45, -2])
    model.geom("hull").size[0] = 0.2
    model.geom("hull").rgba = 0.1
    model.body("fence").pos[0] = 0.1
    model.joint("x").range = -0.3, 1
    assert read(gauge, data) == pytest.approx([-0.4, -0.3])
    assert limit.covers == 1


def test_a_change_in_what_collides_or_in_a_mesh_is_followed():
    data = scene(wall() + cart(f'<geom name="wedge" type="mesh" mesh="wedge" {DRAWN}/>'), WEDGE)
    model = data.model
    gauge = Gauge(model, [Clearance("cart", "wall")])
    parameters = gauge.parameters
    assert read(gauge, data) == pytest.approx([-0.45])
    model.geom("wedge").contype = 1
    assert read(gauge, data) == pytest.approx([-0.3])
    model.mesh_vert[:] *= 2
    assert read(gauge, data) == pytest.approx([-0.15])
    model.geom("wall").type = mujoco.mjtGeom.mjGEOM_SPHERE
    assert read(gauge, data) == pytest.approx([h(Clearance("cart", Sphere([0.55, 0, 0], 0.05)), data)])
    assert gauge.parameters == parameters


def test_a_change_that_cannot_be_measured_raises_until_it_is_undone():
    data = scene(cart())
    gauge = Gauge(data.model, [Joints()])
    data.model.jnt_limited[:] = 0
    for _ in range(2):
        with pytest.raises(InputError, match="No joint"):
            gauge.follow_model()
    data.model.jnt_limited[:] = 1
    assert read(gauge, data) == [-2]


@pytest.mark.parametrize("field", ["qpos", "qvel"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_state_that_has_blown_up_gives_nan_once(field, value):
    data = pressed()
    gauge = Gauge(data.model, [*LIMITS, Named("body", "cart")])
    expected = read(gauge, data)
    broken = copy.copy(data)
    getattr(broken, field)[:] = value
    assert np.isnan(read(gauge, broken)).all()
    assert "MuJoCo fails" in gauge.why_broken(LIMITS[0], broken)
    np.testing.assert_array_equal(read(gauge, data), expected)


@pytest.mark.parametrize("field", ["size", "pos"])
def test_a_zone_with_no_size_or_place_is_not_taken_for_far_away(field):
    data = scene(cart() + f'<geom name="zone" size="0.1" pos="1 0 0" {DRAWN}/>')
    getattr(data.model.geom("zone"), field)[0] = np.nan
    assert not h(Clearance("cart", "zone"), data) <= 0


@pytest.mark.parametrize(
    ("limit", "field"),
    [
        (Inside("door", [-1, -1, -1], [1, 1, 1]), "body_pos"),
        (Inside("door", [-1, -1, -1], [1, 1, 1], whole=True), "geom_size"),
        (Speed("door", 1), "geom_size"),
        (Joints(), "jnt_range"),
    ],
)
def test_a_nan_in_the_model_is_not_taken_for_safe(limit, field):
    data = scene('<body name="door"><joint range="-1 1"/><geom type="box" size="0.1 0.2 0.3"/></body>')
    data.qvel = 0.1
    assert h(limit, data) < 0
    getattr(data.model, field)[-1, 1] = np.nan
    assert np.isnan(h(limit, data))


def test_an_error_inside_mujoco_gives_nan_once():
    def fail(model, data):
        raise RuntimeError("The controller has failed.")

    data = pressed()
    gauge = Gauge(data.model, [Force("cart", 5)])
    expected = read(gauge, data)
    mujoco.set_mjcb_control(fail)
    try:
        assert np.isnan(read(gauge, data)).all()
    finally:
        mujoco.set_mjcb_control(None)
    assert read(gauge, data) == expected


def test_a_full_arena_gives_nan_and_no_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    balls = "".join(f'<body pos="{i} 1 0"><freejoint/><geom size="0.1"/></body>' for i in range(20))
    data = scene(cart() + balls, '<size memory="150K"/>')
    gauge = Gauge(data.model, [Force("cart", 5)])
    crowded = copy.copy(data)
    crowded.qpos[1:].reshape(-1, 7)[:, :3] = np.random.default_rng(0).uniform(-0.01, 0.01, (20, 3))
    assert np.isnan(read(gauge, crowded)).all()
    assert read(gauge, data) == [-5]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(mujoco.mjtEnableBit, "mjENBL_SLEEP"), reason="No body sleeps in this MuJoCo.")
def test_bodies_that_start_asleep_are_measured():
    crate = '<body name="crate" sleep="init" pos="0 1 0"><freejoint/><geom size="0.1"/></body>'
    data = scene(f'<body name="fence">{wall()}</body>{cart()}{crate}', '<option><flag sleep="enable"/></option>')
    gauge = Gauge(data.model, [Clearance("crate", "wall"), Speed("crate", 1)])
    assert read(gauge, data) == pytest.approx([-0.4, -1])
    data.model.body("fence").pos[0] = 0.1
    assert read(gauge, data) == pytest.approx([-0.5, -1])
    data.qpos[1] = 0.2
    data.qvel[1] = 3
    assert read(gauge, data) == pytest.approx([-0.3, 2])


def test_threads_share_limits_and_no_value_depends_on_an_earlier_one():
    def sweep(places):
        data = pressed()
        gauge = Gauge(data.model, LIMITS)
        values = {}
        for place in places:
            data.qpos = place
            values[place] = read(gauge, data).tolist()
        return values

    places = np.linspace(0, 0.6, 200)
    with ThreadPoolExecutor(2) as pool:
        forwards, backwards = pool.map(sweep, [places, places[::-1]])
    assert forwards == backwards


def test_another_models_data_is_refused():
    with pytest.raises(InputError, match="its own model"):
        Gauge(pressed().model, LIMITS).measure(scene(cart()), AFTER_FRAME)


def test_a_limit_is_pickled_with_its_definition_and_its_value():
    for limit in LIMITS:
        twin = pickle.loads(pickle.dumps(limit))
        assert twin.definition() == limit.definition()
        assert h(twin, pressed()) == h(limit, pressed())
        assert len({twin, limit}) == 2


def test_a_definition_changes_with_every_argument_but_the_name():
    box = Box([0, 0, 0], [1, 1, 1])
    text = "Clearance(body=('arm',), obstacle=Box([0.0, 0.0, 0.0], [1.0, 1.0, 1.0]), margin=0.0)"
    assert Clearance(["arm"], box, 0, name="zone").definition() == text
    others = [
        Clearance("arm", Box([0, 0, 0], [1, 1, 1 + 1e-9])),
        Clearance("arm", box, 0.01),
        Clearance("arm", box, ignore="hand"),
        Clearance("arm", "arm"),
        Clearance("arm", "arm", allow=[("a", "b")]),
        Inside("arm", [0, 0, 0], [1, 1, 1]),
        Inside("arm", [0, 0, 0], [1, 1, 1], whole=True),
    ]
    assert len({text, *(limit.definition() for limit in others)}) == 1 + len(others)


def test_limits_are_stated_without_mujoco():
    program = "import sys; sys.modules['mujoco'] = None; from pncbf_gym import limits; limits.Speed('cart', 1)"
    subprocess.run([sys.executable, "-c", program], check=True)
