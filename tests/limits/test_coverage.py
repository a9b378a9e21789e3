"""What each limit covers, what it refuses by name, and what its messages say."""

import itertools

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from limits.gauging import DRAWN, cart, describe, h, pasted, scene, wall, why_broken

from pncbf_gym import InputError
from pncbf_gym.limits import Box, Clearance, Force, Inside, Joints, Speed, Sphere, Upright
from pncbf_gym.limits.gauge import BEFORE_FRAME, Gauge
from pncbf_gym.limits.quantities import Named

LINKS = {"near": 0.101, "close": -0.104, "far": 0.5}
SHEET = """<body name="sheet" pos="0 0 0.05"><flexcomp name="cloth" type="grid" count="3 3 1" spacing=".1 .1 .1" dim="2"
  radius="0.01" mass="1"><edge equality="true"/></flexcomp></body>"""


def test_a_first_link_is_kept_from_the_world_and_not_from_its_neighbour():
    links = """<body name="upper" pos="0 0 0.06"><joint/><geom size="0.03"/>
      <body name="lower" pos="0 0 0.6"><joint/><geom size="0.03"/></body></body>"""
    data = scene(wall() + cart(links), '<contact><exclude body1="world" body2="cart"/></contact>')
    limit = Clearance("cart", ["cart", "wall"])
    assert h(limit, data) == pytest.approx(-0.45)
    assert "cart with upper, upper with lower: jointed to each other" in describe(limit, data)


def test_the_world_stands_for_all_that_is_fixed_to_it():
    ball = '<body name="ball" mocap="true" pos="0 0.2 0"><geom size="0.1"/></body>'
    cup = '<body name="cup" pos="0 -0.2 0"><freejoint/><geom size="0.1"/></body>'
    data = scene(wall(name="far", x=2) + f'<body name="room"><body>{wall()}</body></body>' + ball + cup + cart())
    assert h(Clearance("cart", "world"), data) == pytest.approx(-0.45)
    assert "2 geoms (ball, cup): not fixed to the world" in describe(Clearance("cart", "world"), data)
    assert h(Clearance("cart", ["world", "cup"]), data) == pytest.approx(-0.05)


def test_a_geom_that_collides_only_by_a_pair_counts():
    probe = f'<geom name="probe" type="capsule" fromto="0 0 0 0.2 0 0" size="0.01" {DRAWN}/>'
    assert h(Clearance("cart", "wall"), scene(wall() + cart(probe))) == pytest.approx(-0.45)
    data = scene(wall() + cart(probe), '<contact><pair geom1="probe" geom2="wall"/></contact>')
    assert h(Clearance("cart", "wall"), data) == pytest.approx(-0.29)


def test_drawn_geoms_stand_in_for_their_own_body_alone():
    parts = f"""<geom name="halo" size="0.3" {DRAWN}/><body name="tag"><geom pos="0.1 0 0" size="0.01" {DRAWN}/></body>
      <body name="finger"><geom name="nail" pos="0.2 0 0" size="0.01"/><geom size="0.4" {DRAWN}/></body>"""
    data = scene(wall() + cart(parts))
    assert h(Clearance("cart", "wall"), data) == pytest.approx(-0.29)
    for ignored in ("finger", "nail"):
        assert h(Clearance("cart", "wall", ignore=ignored), data) == pytest.approx(-0.39)
    assert h(Clearance("halo", "wall"), data) == pytest.approx(-0.2)
    assert "2 geoms (cart, finger): only drawn" in describe(Clearance("cart", "wall"), data)


def test_a_mocap_body_is_not_fixed_to_the_world():
    data = scene(wall() + '<body name="ball" mocap="true"><geom size="0.1"/></body>')
    data.mocap_pos[0, 0] = 0.3
    assert h(Clearance(["ball", "wall"], ["ball", "wall"]), data) == pytest.approx(-0.1)
    with pytest.raises(InputError, match="mocap body 'ball', which has no velocity"):
        h(Speed("ball", 1), data)


@pytest.mark.parametrize("flags", ['nativeccd="disable"', 'contact="disable"', 'override="enable"'])
def test_a_distance_does_not_depend_on_the_models_options(flags):
    can = '<body name="can" pos="0.35 0 0"><freejoint/><geom type="cylinder" size="0.1 0.1" margin="0.2"/></body>'
    assert h(Clearance("can", "wall"), scene(wall() + can, f"<option><flag {flags}/></option>")) == pytest.approx(-0.05)


def test_a_flat_mesh_with_many_points_in_its_faces_has_its_hull():
    grid = np.array([(x, y, 0) for x, y in itertools.product(np.linspace(-0.2, 0.2, 9), repeat=2)])
    data = scene(
        f'<body name="plate"><geom type="mesh" mesh="plate" {DRAWN}/></body>',
        f'<asset><mesh name="plate" vertex="{" ".join(map(str, np.append(grid, [0, 0, 0.1])))}"/></asset>',
    )
    assert h(Clearance("plate", Box([-1, -1, -1], [1, 1, -0.3])), data) == pytest.approx(-0.3, abs=1e-6)
    data.model.mesh_vert[:] *= [0, 1, 1]
    assert h(Clearance("plate", Sphere([0, 0, 5], 1)), data) == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize(
    "make", [lambda **more: Clearance("yard", "cart", **more), lambda **more: Speed("yard", 1, **more)]
)
def test_what_has_no_convex_shape_is_refused_by_name(make):
    yard = f'<body name="yard">{wall()}<geom name="hills" type="hfield" hfield="hills"/>{SHEET}</body>'
    data = scene(yard + cart(), '<asset><hfield name="hills" nrow="3" ncol="3" size="1 1 .1 .1"/></asset>')
    with pytest.raises(InputError, match="the height field 'hills', the flex 'cloth'") as error:
        h(make(), data)
    assert h(make(**pasted(error.value, "ignore")), data) < 0


def test_a_signed_distance_field_is_refused_by_name():
    data = scene(wall() + cart())
    data.model.geom("wall").type = mujoco.mjtGeom.mjGEOM_SDF
    with pytest.raises(InputError, match="the signed distance field 'wall'") as error:
        h(Clearance("cart", "wall"), data)
    assert "ignore=" not in str(error.value)  # That would leave no obstacle.


def test_a_remedy_leaves_a_pair_to_keep_apart():
    bumper = '<geom name="bumper" pos="0.5 0 0" size="0.01"/>'
    data = scene(wall() + cart(bumper))
    allowed = pasted(why_broken(Clearance("cart", "wall"), data), "allow")
    assert h(Clearance("cart", "wall", **allowed), data) == pytest.approx(-0.45)
    assert why_broken(Clearance("bumper", "wall"), data).endswith("Start with them further apart.")


def test_two_planes_are_refused_with_a_remedy_that_leaves_the_rest():
    floor = '<geom name="floor" type="plane" pos="0 0 -1" size="1 1 1"/>'
    shelf = '<body name="shelf"><geom name="top" type="plane" size="1 1 1"/><geom size="0.1"/></body>'
    data = scene(floor + shelf)
    with pytest.raises(InputError, match="two planes") as error:
        h(Clearance("shelf", "floor"), data)
    assert h(Clearance("shelf", "floor", **pasted(error.value, "allow")), data) == pytest.approx(-0.9)
    with pytest.raises(InputError, match="another kind"):
        h(Clearance("top", "floor"), data)


def test_a_description_lists_every_link_of_a_long_arm_once():
    links = "".join(f'<body name="link{i}" pos="0 {i} 0"><joint/><geom size="0.1"/></body>' for i in range(20))
    text = describe(Clearance("base", "base"), scene(f'<body name="base">{links}</body>'))
    assert "link18, link19) against each other, in 190 pairs" in text


def test_an_allowed_pair_of_links_does_not_free_what_they_carry():
    hand = '<body name="hand" pos="0.1 0 0"><joint/><geom size="0.01"/></body>'
    data = scene(wall() + cart(hand))
    assert h(Clearance("cart", "wall", allow=[("wall", "cart")]), data) == pytest.approx(-0.39)
    assert h(Clearance("cart", "wall", allow=[("hand", "wall")]), data) == pytest.approx(-0.45)


def test_a_body_that_is_paired_with_itself_frees_all_below_it():
    finger = '<body pos="0.2 0 0"><joint/><geom size="0.02"/></body>'
    data = scene(cart(f'<body name="hand" pos="0.1 0 0"><joint/><geom size="0.01"/>{finger * 2}</body>'))
    assert h(Clearance("cart", "cart"), data) == pytest.approx(0.04)
    assert pasted(why_broken(Clearance("cart", "cart"), data), "allow") == {"allow": [("body#3", "body#4")]}
    for pair in (("hand", "hand"), ("body#3", "body#4")):
        assert h(Clearance("cart", "cart", allow=[pair]), data) == pytest.approx(-0.23)


def test_a_pair_that_leaves_the_filter_no_room_is_named_too():
    links = "".join(
        f'<body name="{name}" pos="0 {y} 0"><joint/><geom size="0.05"/></body>' for name, y in LINKS.items()
    )
    data = scene(f'<body name="base"><geom size="0.05"/>{links}</body>')
    message = why_broken(Clearance("base", "base"), data)
    assert "leaves the filter no room" in message
    assert pasted(message, "allow") == {"allow": [("base", "near"), ("base", "close")]}


def test_pushers_overlapping_links_are_all_named_at_once():
    env = gym.make("Pusher-v5")
    env.reset(seed=0)
    data = env.unwrapped.data
    root = "r_shoulder_pan_link"
    message = why_broken(Clearance(root, root), data)
    assert "overlap by" in message
    assert h(Clearance(root, root, **pasted(message, "allow")), data) <= 0


def test_a_geom_in_a_zone_is_named_even_where_a_body_has_its_name():
    data = scene(cart('<geom name="cart" pos="0.3 0 0" size="0.01"/>'))
    zone = Sphere([0.35, 0, 0], 0.02)
    message = why_broken(Clearance("cart", zone, 0.03), data)
    assert "'geom#1' of 'cart' and the sphere are 0.02 m apart" in message
    assert h(Clearance("cart", zone, **pasted(message, "ignore")), data) == pytest.approx(-0.28)


@pytest.mark.parametrize(
    ("geom", "reach"),
    [
        ('type="capsule" fromto="0 0 0 0.4 0 0" size="0.02"', 0.42),
        ('type="cylinder" size="0.3 0.1"', 0.3),
        ('type="box" size="0.3 0.4 0.1"', 0.5),
    ],
)
def test_a_link_that_turns_about_its_origin_has_the_speed_of_its_rim(geom, reach):
    data = scene(f'<body name="arm"><joint axis="0 0 1"/><geom {geom}/></body>')
    data.qvel = 2
    assert h(Speed("arm", 0.25), data) == pytest.approx(2 * reach - 0.25)


def test_inside_covers_an_origin_unless_it_is_asked_for_the_whole():
    data = scene(cart('<body name="mast" pos="0 0 1"><geom size="0.1"/></body>'))
    box = [-1, -1, -1], [1, 1, 0.5]
    assert h(Inside("cart", *box), data) == pytest.approx(-0.5)
    assert "leaves out its volume and all that it carries" in describe(Inside("cart", *box), data)
    assert h(Inside("cart", *box, whole=True), data) == pytest.approx(0.6)
    assert h(Inside("cart", *box, whole=True, ignore="mast"), data) == pytest.approx(-0.45)
    assert "'geom#1' of 'mast' is 0.6 m outside" in why_broken(Inside("cart", *box, whole=True), data)


def test_a_tilt_is_given_with_an_angle_that_would_hold():
    data = scene('<body name="cup" euler="0.5 0 0"><geom size="0.1"/></body>')
    assert "tilted by 0.5 rad" in (message := why_broken(Upright("cup", 0.3), data))
    assert h(Upright("cup", float(message.partition("angle=")[2][:-1])), data) <= 0


def test_crushing_counts_and_a_grasp_is_left_out_by_name():
    data = scene(wall(name="left", x=-0.09) + wall(name="right", x=0.09) + cart())
    mujoco.mj_forward(data.model, data)
    mujoco.mj_contactForce(data.model, data, 0, wrench := np.empty(6))
    assert wrench[0] > 20
    assert h(Force("cart", 10), data) == pytest.approx(2 * wrench[0] - 10)
    assert h(Force("cart", 10, ignore="left"), data) == pytest.approx(wrench[0] - 10)
    assert h(Force("cart", 10, allow=[("cart", "right")]), data) == pytest.approx(wrench[0] - 10)
    assert h(Force("cart", 10, **pasted(why_broken(Force("cart", 10), data), "allow")), data) == -10


@pytest.mark.parametrize("integrator", ["Euler", "implicit", "implicitfast"])
def test_the_force_is_that_which_acts_where_a_step_is_taken_in_halves(integrator):
    data = scene(wall('condim="1"') + cart(), f'<option integrator="{integrator}"/>')
    data.qpos = 0.44
    data.qvel = 2
    gauge = Gauge(data.model, [Force("cart", 1)])
    forces = []
    mujoco.mj_step1(data.model, data)
    for _ in range(30):
        speed = data.qvel[0]
        gauge.measure(data, BEFORE_FRAME)
        mujoco.mj_step2(data.model, data)
        mujoco.mj_step1(data.model, data)
        forces.append((speed - data.qvel[0]) / data.model.opt.timestep)
        assert gauge.values[0] + 1 == pytest.approx(forces[-1], abs=1e-6)
    assert max(forces) > 100


def test_a_flexs_contacts_count_for_it_and_for_what_it_touches():
    data = scene(cart() + SHEET + '<body name="far" pos="3 0 0"><freejoint/><geom size="0.1"/></body>')
    force = h(Force("cart", 1), data) + 1
    assert force > 1
    for name in ("sheet", "cloth"):
        assert h(Force(name, 1), data) + 1 == pytest.approx(force)
    assert h(Force("far", 1), data) == -1
    assert pasted(why_broken(Force("cart", 1), data), "allow") == {"allow": [("cart", "cloth")]}
    assert h(Force("cart", 1, allow=[("cart", "cloth")]), data) == h(Force("cart", 1, ignore="sheet"), data) == -1
    with pytest.raises(InputError, match="would miss the contacts of the flex 'cloth'"):
        h(Named("contact_force", "cart"), data)


@pytest.mark.skipif(not hasattr(mujoco.MjModel, "flex_ipc"), reason="This MuJoCo has no IPC.")
def test_a_flex_whose_forces_are_not_listed_is_refused():
    data = scene(cart() + SHEET)
    data.model.flex_ipc[:] = True
    with pytest.raises(InputError, match="'cloth' collides by IPC"):
        Gauge(data.model, [Force("cart", 1)])


ARM = """<site name="anchor" pos="0 1 0"/><geom name="drum" type="sphere" size="0.1" pos="0 0.5 0"/>
  <body name="target" mocap="true"/>
  <body name="arm"><joint name="shoulder" range="-1 1"/><geom size="0.1"/><site name="base"/>
    <body name="hand" pos="0.5 0 0"><joint name="wrist" type="ball" range="0 0.6"/><geom size="0.1"/>
      <site name="grip" pos="0.1 0 0"/></body></body>
  <body name="door" pos="2 0 0"><joint name="hinge" range="0 2"/><geom size="0.1"/></body>
  <body name="other" pos="4 0 0"><joint name="motor"/><geom size="0.1"/><site name="peg"/></body>"""
FIXED = '<tendon><fixed name="t"><joint joint="shoulder" coef="1"/></fixed></tendon>'
SPATIAL = """<tendon><spatial name="t"><site site="anchor"/><geom geom="drum"/><site site="grip"/><pulley divisor="2"/>
  <site site="anchor"/><site site="base"/></spatial></tendon>"""
DRIVES = [
    '<actuator><motor joint="shoulder"/></actuator>',
    '<actuator><motor jointinparent="wrist"/></actuator>',
    '<actuator><motor site="grip"/></actuator>',
    '<actuator><motor site="peg" refsite="grip"/></actuator>',
    '<actuator><motor cranksite="grip" slidersite="anchor" cranklength="2"/></actuator>',
    '<actuator><adhesion body="hand" ctrlrange="0 1"/></actuator>',
    FIXED + '<actuator><motor tendon="t"/></actuator>',
    SPATIAL + '<actuator><motor tendon="t"/></actuator>',
    '<tendon><spatial><site site="peg"/><site site="grip"/></spatial></tendon>',
    '<equality><weld body1="target" body2="hand"/></equality>',
    '<equality><connect site1="peg" site2="grip"/></equality>',
    '<equality><joint joint1="motor" joint2="shoulder"/></equality>',
]
if hasattr(mujoco.mjtTrn, "mjTRN_SO3"):
    DRIVES.append('<actuator><orientation joint="wrist" kp="1"/></actuator>')
    DRIVES.append('<actuator><orientation site="grip" refsite="anchor" kp="1"/></actuator>')


@pytest.mark.parametrize("drive", DRIVES)
def test_joints_cover_a_robot_however_it_is_driven(drive):
    data = scene(ARM, drive + '<actuator><motor joint="motor"/></actuator>')
    data.joint("wrist").qpos = -np.cos(0.2), 0, np.sin(0.2), 0
    assert h(Joints(0.1), data) == pytest.approx(0.4 - 0.5)
    text = describe(Joints(0.1), data)
    assert "covers the ranges of shoulder, wrist" in text
    assert "hinge: not driven" in text
    assert "motor: no range" in text


def test_a_named_joint_that_is_not_limited_is_refused():
    data = scene(cart('<body><joint name="wheel" range="-1 1" limited="false"/><geom size="0.01"/></body>'))
    with pytest.raises(InputError, match="the joint 'wheel', which is not limited"):
        h(Joints(body=["x", "wheel"]), data)
    assert h(Joints(body="cart"), data) == pytest.approx(-2)


def test_a_joint_at_its_stop_or_with_no_room_is_named():
    data = scene(ARM)
    message = why_broken(Joints(0.1), data)
    assert "'hinge' is 0 rad from an end" in message
    assert h(Joints(0.1, **pasted(message, "ignore")), data) == pytest.approx(-0.5)
    assert h(Joints(0.1, body="shoulder"), data) == pytest.approx(-0.9)
    with pytest.raises(InputError, match=r"range of 'wrist' \[0\.  0\.6\]") as error:
        h(Joints(0.7, body="arm"), data)
    assert h(Joints(0.7, body="arm", **pasted(error.value, "ignore")), data) == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Clearance("cart", "table"), "geom names are wall, hull"),
        (lambda: Clearance("cart", "geom#9"), "no body or geom or flex named"),
        (lambda: Clearance("cart", "cart"), "no two geoms"),
        (lambda: Clearance("cart", "wall", ignore="cart"), "cart has no geom"),
        (lambda: Clearance("cart", "wall", allow=("cart", "wall")), "list of pairs"),
        (lambda: Clearance("cart", "wall", allow=[("cart", "wal")]), "Did you mean 'wall'"),
        (lambda: Clearance("cart", "wall", allow=[("empty", "wall")]), "'empty' has no geom"),
        (lambda: Clearance("cart", Sphere([0, 0, 0], 1), allow=[("cart", "wall")]), "Use ignore="),
        (lambda: Inside("cart", [0, 0, 0], [1, 1, 0]), "low below high"),
        (lambda: Inside("cart", [0, 0, 0], [1, 1, 1], ignore="hull"), "whole=True"),
        (lambda: Upright("cart", 20), "below 3.14"),
        (lambda: Speed(["cart", "wall"], 1), "not one name"),
        (lambda: Speed("cart", 1, ignore="cart"), "ignores all"),
        (lambda: Force("cart", -1), "above 0"),
        (lambda: Force("empty", 1), "always be zero"),
        (lambda: Joints(body="empty"), "No joint"),
        (lambda: Named("site", "tip"), "site names are none"),
        (lambda: Named("body", 1), "one name"),
    ],
)
def test_a_wrong_limit_is_named(make, message):
    with pytest.raises(InputError, match=message):
        h(make(), scene(wall() + cart('<body name="empty"/>')))


@pytest.mark.parametrize(("flag", "quantity"), [("contact", Force("cart", 1)), ("sensor", Named("sensor", "place"))])
def test_what_the_model_has_disabled_is_refused(flag, quantity):
    data = scene(
        cart(), f'<option><flag {flag}="disable"/></option><sensor><jointpos name="place" joint="x"/></sensor>'
    )
    with pytest.raises(InputError, match=f"{flag}s disabled"):
        h(quantity, data)
