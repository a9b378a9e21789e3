"""Each limit against a plain formula, on seeded models with every kind of joint, geom, contact and integrator."""

import ast
import copy
import itertools
import re

import mujoco
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from pncbf_gym import limits
from pncbf_gym.limits.gauge import AFTER_FRAME, BEFORE_FRAME, Gauge
from pncbf_gym.limits.quantities import Named

SIZES = {"sphere": 1, "capsule": 2, "ellipsoid": 3, "cylinder": 2, "box": 3, "mesh": 0}
INTEGRATORS = ["Euler", "RK4", "implicit", "implicitfast"]
if hasattr(mujoco.mjtIntegrator, "mjINT_DISCRETE"):
    INTEGRATORS.append("discrete")
LINKS = 6
INNER_JOINTS = ["hinge", "slide", "ball", "none"]
SEEDS = range(40)


def text(numbers):
    return " ".join(map(str, np.ravel(numbers)))


def random_geom(rng, name, drawn):
    kind = rng.choice(list(SIZES))
    shape = f'mesh="m{rng.integers(2)}"' if kind == "mesh" else f'size="{text(rng.uniform(0.02, 0.08, SIZES[kind]))}"'
    bits = 0 if drawn else 1
    return f"""<geom name="{name}" type="{kind}" {shape} pos="{text(rng.uniform(-0.08, 0.08, 3))}"
        quat="{text(rng.normal(size=4))}" contype="{bits}" conaffinity="{bits}" margin="{rng.choice([0, 0.01])}"/>"""


def random_robot(rng):
    """Return a tree of links, whose first is fixed, free or jointed to the world."""
    parents = [None, 0, 1, *(rng.integers(link) for link in range(3, LINKS))]
    joints = [rng.choice([*INNER_JOINTS, "free"]), "hinge", "ball", *rng.choice(INNER_JOINTS, LINKS - 3)]

    def body(link):
        joint = ""
        if joints[link] == "free":
            joint = f'<freejoint name="j{link}"/>'
        elif joints[link] != "none":
            low = 0 if joints[link] == "ball" else -rng.uniform(0.2, 1)
            ends = f"{low} {rng.uniform(0.2, 1)}"
            joint = f'<joint name="j{link}" type="{joints[link]}" axis="{text(rng.normal(size=3))}" range="{ends}"/>'
        geoms = "".join(random_geom(rng, f"g{link}_{i}", rng.random() < 0.3) for i in range(2))
        children = "".join(body(child) for child in range(LINKS) if parents[child] == link)
        site = f'<site name="s{link}" pos="{text(rng.uniform(-0.1, 0.1, 3))}" quat="{text(rng.normal(size=4))}"/>'
        return f'<body name="b{link}" pos="{text(rng.uniform(-0.25, 0.25, 3))}">{joint}{geoms}{site}{children}</body>'

    return body(0)


class Scene:
    """A random model in motion. `data` is as `mj_step` left it, and `truth` is a copy after a forward pass."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        meshes = "".join(f'<mesh name="m{i}" vertex="{text(rng.normal(0, 0.03, (30, 3)))}"/>' for i in range(2))
        excluded = rng.choice(LINKS, 2, replace=False)
        paired = rng.choice(LINKS, 2, replace=False)
        self.xml = f"""<mujoco><compiler angle="radian"/>
          <option integrator="{INTEGRATORS[seed % len(INTEGRATORS)]}" cone="{rng.choice(["pyramidal", "elliptic"])}"
            ccd_tolerance="1e-9" ccd_iterations="200">
            <flag filterparent="{rng.choice(["enable", "disable"])}"/></option>
          <asset>{meshes}</asset>
          <worldbody><geom name="floor" type="plane" size="1 1 1" pos="0 0 -0.3" zaxis="0.1 0.2 1"/>{random_robot(rng)}
            <body name="loose" pos="0.2 0 0"><freejoint/>{random_geom(rng, "loose_geom", False)}</body>
            <body name="mocap" mocap="true">{random_geom(rng, "mocap_geom", rng.random() < 0.5)}</body></worldbody>
          <contact><exclude body1="b{excluded[0]}" body2="b{excluded[1]}"/>
            <pair geom1="g{paired[0]}_0" geom2="g{paired[1]}_1"/></contact>
          <actuator><motor joint="j1"/></actuator>
          <sensor><framelinvel name="velocity" objtype="site" objname="s2"/><accelerometer name="shake" site="s2"/>
            <subtreelinvel name="drift" body="b1"/><e_kinetic name="energy"/><clock name="clock"/></sensor></mujoco>"""
        self.model = model = mujoco.MjModel.from_xml_string(self.xml)
        self.data = data = mujoco.MjData(model)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), 0.3)
        data.qvel = rng.normal(size=model.nv)
        data.mocap_pos = rng.uniform(-0.3, 0.3, 3)
        data.ctrl = 0.1
        mujoco.mj_step(model, data)
        self.truth = copy.copy(data)
        mujoco.mj_forward(model, self.truth)

    def measure(self, quantity):
        gauge = Gauge(self.model, [quantity])
        gauge.measure(self.data, BEFORE_FRAME)
        gauge.measure(self.data, AFTER_FRAME)
        return gauge.values

    def bodies(self, name):
        found = [self.model.body(name).id]
        for body in range(self.model.nbody):
            if self.model.body_parentid[body] in found:
                found.append(body)
        return found

    def geoms(self, name):
        """Return the geoms that give a body, and those below it, their shape."""
        model = self.model
        found = []
        for body in self.bodies(name):
            own = [geom for geom in range(model.ngeom) if model.geom_bodyid[geom] == body]
            solid = [geom for geom in own if model.geom_contype[geom] or geom in (*model.pair_geom1, *model.pair_geom2)]
            found += solid or own
        return found

    def surface(self, geom):
        """Return points of a geom in the world, among which are its extremes to a tenth of a millimetre."""
        size = self.model.geom_size[geom]
        kind = mujoco.mjtGeom(self.model.geom_type[geom]).name
        if kind == "mjGEOM_MESH":
            mesh = self.model.mesh(self.model.geom_dataid[geom])
            points = self.model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
        else:
            points = {
                "mjGEOM_SPHERE": lambda: size[0] * BALL,
                "mjGEOM_CAPSULE": lambda: size[0] * BALL + np.sign(BALL) * [0, 0, size[1]],
                "mjGEOM_ELLIPSOID": lambda: size * BALL,
                "mjGEOM_CYLINDER": lambda: RIMS * size[[0, 0, 1]],
                "mjGEOM_BOX": lambda: CORNERS * size,
            }[kind]()
        return self.truth.geom_xpos[geom] + points @ self.truth.geom_xmat[geom].reshape(3, 3).T

    def distance(self, one, other):
        """Return MuJoCo's distance between two geoms, which must be right where they are apart."""
        return mujoco.mj_geomDistance(self.model, self.truth, one, other, 9, None)


_HEIGHTS = np.linspace(-1, 1, 20000)
_TURNS = np.arange(20000) * np.pi * (3 - np.sqrt(5))
BALL = np.column_stack([np.sqrt(1 - _HEIGHTS**2) * np.cos(_TURNS), np.sqrt(1 - _HEIGHTS**2) * np.sin(_TURNS), _HEIGHTS])
RIMS = np.array([[np.cos(turn), np.sin(turn), end] for turn in np.linspace(0, 2 * np.pi, 360) for end in (-1, 1)])
CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


def assert_distance(found, expected):
    """MuJoCo's depth of an overlap is rough, so the depth has a test of its own."""
    if expected > 0:
        assert found == pytest.approx(expected, abs=1e-4)
    else:
        assert found < 1e-4


@pytest.fixture(params=SEEDS)
def scene(request):
    return Scene(request.param)


def test_clearance_from_other_bodies(scene):
    for obstacle in ("loose", "mocap"):
        expected = min(scene.distance(a, b) for a in scene.geoms("b1") for b in scene.geoms(obstacle))
        assert_distance(0.02 - scene.measure(limits.Clearance("b1", obstacle, 0.02))[0], expected)
    floor = scene.truth.geom("floor")
    lowest = min(((scene.surface(geom) - floor.xpos) @ floor.xmat[2::3]).min() for geom in scene.geoms("b0"))
    assert -scene.measure(limits.Clearance("floor", "b0"))[0] == pytest.approx(lowest, abs=1e-4)


def test_self_collision_keeps_apart_the_pairs_that_mujoco_collides(scene):
    # With every geom a large solid ball, MuJoCo's contacts list all the pairs that its rules let through.
    balls = re.sub(r'<geom (name="g\w+")[^>]*>', r'<geom \1 size="9"/>', scene.xml)
    data = mujoco.MjData(mujoco.MjModel.from_xml_string(balls))
    mujoco.mj_kinematics(data.model, data)
    mujoco.mj_collision(data.model, data)
    own = set(scene.geoms("b0"))
    pairs = {tuple(sorted(pair)) for pair in data.contact.geom.tolist() if own.issuperset(pair)}

    limit = limits.Clearance("b0", "b0")
    cover = limit.cover(scene.model)
    assert {tuple(sorted(pair)) for pair in cover.geoms[cover.pairs].tolist()} == pairs
    assert_distance(-scene.measure(limit)[0], min(scene.distance(*pair) for pair in pairs))


def test_the_pairs_in_the_message_mend_a_broken_self_collision(scene):
    margin = max(-scene.measure(limits.Clearance("b0", "b0"))[0], 0) + 0.01
    limit = limits.Clearance("b0", "b0", margin)
    message = Gauge(scene.model, [limit]).why_broken(limit, scene.data)
    allow = ast.literal_eval(message.partition("allow=")[2].removesuffix("."))
    assert scene.measure(limits.Clearance("b0", "b0", margin, allow=allow))[0] <= 0


def test_clearance_from_shapes(scene):
    centre = scene.rng.uniform(-0.4, 0.4, 3)
    end = centre + scene.rng.uniform(0.05, 0.3, 3)
    shapes = [limits.Sphere(centre, 0.05), limits.Box(centre, end), limits.Capsule(centre, end, 0.03)]
    stand_in = scene.model.geom("loose_geom").id
    for shape in shapes:
        found = -scene.measure(limits.Clearance("b0", shape))[0]
        scene.model.geom_type[stand_in] = getattr(mujoco.mjtGeom, f"mjGEOM_{shape.kind.upper()}")
        scene.model.geom_size[stand_in] = shape.size
        scene.model.geom_rbound[stand_in] = 1
        scene.truth.geom_xpos[stand_in] = shape.centre
        scene.truth.geom_xmat[stand_in] = shape.axes.ravel()
        if hasattr(scene.truth, "geom_xquat"):
            mujoco.mju_mat2Quat(scene.truth.geom_xquat[stand_in], shape.axes.ravel())
        assert_distance(found, min(scene.distance(geom, stand_in) for geom in scene.geoms("b0")))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_overlap_is_as_deep_as_the_shortest_way_out(seed):
    scene = Scene(seed)
    geom = scene.model.geom("loose_geom").id
    points = scene.surface(geom)
    half = scene.rng.uniform(0.01, 0.1, 3)
    centre = points.mean(axis=0) + scene.rng.uniform(-half, half)
    # The overlap is the distance from the origin to the surface of the set of all differences.
    differences = points[:: max(1, len(points) // 3000), None] - (centre + CORNERS * half)
    depth = -ConvexHull(differences.reshape(-1, 3)).equations[:, 3].max()
    found = scene.measure(limits.Clearance("loose", limits.Box(centre - half, centre + half)))[0]
    assert depth - 1e-6 < found < depth + 1e-3


def test_speed_is_that_of_the_fastest_point(scene):
    model = scene.model
    later = copy.copy(scene.truth)
    mujoco.mj_integratePos(model, later.qpos, later.qvel, 1e-7)
    mujoco.mj_kinematics(model, later)
    points = [scene.truth.xpos[scene.bodies("b1")], *map(scene.surface, scene.geoms("b1"))]
    site = scene.truth.site("s2").xpos
    scene.truth = later
    moved = [later.xpos[scene.bodies("b1")], *map(scene.surface, scene.geoms("b1"))]
    fastest = np.linalg.norm(np.vstack(moved) - np.vstack(points), axis=1).max() / 1e-7
    assert scene.measure(limits.Speed("b1", 1))[0] + 1 == pytest.approx(fastest, rel=1e-3)
    tip = np.linalg.norm(later.site("s2").xpos - site) / 1e-7
    assert scene.measure(limits.Speed("s2", 1))[0] + 1 == pytest.approx(tip, rel=1e-4)


def test_inside_and_upright(scene):
    low = np.array([-0.2, -np.inf, -0.1])
    high = np.array([0.1, 0.3, np.inf])
    for name, view in (("b2", scene.truth.body), ("s3", scene.truth.site), ("g4_0", scene.truth.geom)):
        point = view(name).xpos
        assert scene.measure(limits.Inside(name, low, high))[0] == pytest.approx(max(*(low - point), *(point - high)))
        up = Rotation.from_matrix(view(name).xmat.reshape(3, 3)).apply([0, 0, 1])
        assert scene.measure(limits.Upright(name, 0.3))[0] == pytest.approx(np.arccos(up[2]) - 0.3, abs=1e-6)
    points = np.vstack([scene.truth.xpos[scene.bodies("b1")], *map(scene.surface, scene.geoms("b1"))])
    expected = max((low - points).max(), (points - high).max())
    assert scene.measure(limits.Inside("b1", low, high, whole=True))[0] == pytest.approx(expected, abs=1e-4)


def test_joints_agree_with_mujocos_own_limit_constraints(scene):
    found = scene.measure(limits.Joints(0.05))[0]
    scene.model.jnt_margin[:] = 99  # Then every end of a range is a constraint, whose position is its distance.
    mujoco.mj_fwdPosition(scene.model, scene.truth)
    distances = scene.truth.efc_pos[scene.truth.efc_type == int(mujoco.mjtConstraint.mjCNSTR_LIMIT_JOINT)]
    assert found == pytest.approx(0.05 - distances.min())


def test_force_sums_every_contact_of_the_body(scene):
    own = scene.bodies("b1")
    total = 0.0
    for index, geoms in enumerate(scene.truth.contact.geom):
        if any(scene.model.geom_bodyid[geom] in own for geom in geoms):
            mujoco.mj_contactForce(scene.model, scene.truth, index, wrench := np.empty(6))
            total += np.linalg.norm(wrench[:3])
    assert scene.measure(limits.Force("b1", 5))[0] == pytest.approx(total - 5)


def test_named_quantities_are_those_of_the_state_itself(scene):
    truth = scene.truth
    mujoco.mj_rnePostConstraint(scene.model, truth)
    expected = {
        Named("body", "b3"): truth.body("b3").xpos,
        Named("site", "s4"): truth.site("s4").xpos,
        Named("geom", "mocap_geom"): truth.geom("mocap_geom").xpos,
        Named("contact_force", "b2"): truth.body("b2").cfrc_ext[3:],
    }
    for name in ("velocity", "shake", "drift", "energy", "clock"):
        expected[Named("sensor", name)] = truth.sensor(name).data
    for quantity, values in expected.items():
        np.testing.assert_allclose(scene.measure(quantity), values, atol=1e-9, err_msg=str(quantity))
