"""Limits on the arms of robosuite and Meta-World, against MuJoCo's own distances."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from limits.gauging import h, pasted, read, why_broken

from pncbf_gym.limits import Clearance, Joints, Sphere
from pncbf_gym.limits.gauge import Gauge
from pncbf_gym.limits.limit import below

pytestmark = pytest.mark.simulators
ROBOTS = ["Panda", "UR5e", "Kinova3"]


def lift(robot):
    import robosuite

    return robosuite.make("Lift", robot, has_offscreen_renderer=False, use_camera_obs=False, initialization_noise=None)


def distance_from_ball(data, geoms, ball):
    """Measure with the cube's drawn geom, which is made into the ball."""
    model = data.model
    stand_in = model.geom("cube_g0_vis")
    stand_in.type = mujoco.mjtGeom.mjGEOM_SPHERE
    stand_in.size = ball.size
    mujoco.mj_kinematics(model, data)
    data.geom_xpos[stand_in.id] = ball.centre
    return min(mujoco.mj_geomDistance(model, data, geom, stand_in.id, 1, None) for geom in geoms)


@pytest.mark.parametrize("robot", ROBOTS)
def test_robosuite_self_collision_holds_after_one_allow_and_sees_every_other_contact(robot):
    data = lift(robot).sim.data._data
    model = data.model
    limit = Clearance("robot0_base", "robot0_base")
    allowed = {"allow": []}
    if h(limit, data) > -limit.room:
        allowed = pasted(why_broken(limit, data), "allow")
        limit = Clearance("robot0_base", "robot0_base", **allowed)
    gauge = Gauge(model, [limit])
    assert read(gauge, data)[0] <= -limit.room

    own = below(model, model.body("robot0_base").id)[model.geom_bodyid]
    # MuJoCo is made to collide the Kinova3's links with each other, which its model does not ask for.
    model.geom_conaffinity[own] |= model.geom_contype[own]
    model.body_conaffinity[:] |= model.body_contype
    rng = np.random.default_rng(0)
    arm = [joint for joint in range(model.njnt) if model.joint(joint).name.startswith("robot0")]
    broken = []
    touching = []
    for _ in range(300):
        data.qpos[model.jnt_qposadr[arm]] = rng.uniform(-3, 3, len(arm))
        mujoco.mj_fwdPosition(model, data)
        contacts = data.contact.geom[own[data.contact.geom].all(axis=1) & (data.contact.dist < 0)]
        pairs = {tuple(model.body(body).name for body in sorted(model.geom_bodyid[geoms])) for geoms in contacts}
        touching.append(bool(pairs - set(allowed["allow"])))
        broken.append(read(gauge, data)[0] > 0)
    assert sum(touching) > 20
    assert np.array(broken)[touching].all()
    assert np.mean(np.array(broken) != touching) < 0.03


@pytest.mark.parametrize("robot", ROBOTS)
def test_robosuite_keeps_its_distance_from_a_zone(robot):
    data = lift(robot).sim.data._data
    rng = np.random.default_rng(0)
    for _ in range(20):
        ball = Sphere(data.body("robot0_right_hand").xpos + rng.uniform(-0.3, 0.3, 3), 0.04)
        limit = Clearance("robot0_base", ball)
        expected = distance_from_ball(data, limit.cover(data.model).geoms, ball)
        assert -h(limit, data) == pytest.approx(expected, abs=1e-3)


def meta_world():
    import metaworld  # noqa: F401

    env = gym.make("Meta-World/MT1", env_name="reach-v3", seed=0)
    env.reset(seed=0)
    return env.unwrapped.data


def test_meta_worlds_drawn_geoms_count_only_on_links_with_no_others():
    model = meta_world().model
    geoms = Clearance("right_l0", Sphere([0, 0, 0], 1)).cover(model).geoms
    solid = (model.geom_contype | model.geom_conaffinity) > 0
    for name in ("right_l6", "right_hand", "right_l2"):
        own = np.flatnonzero(model.geom_bodyid == model.body(name).id)
        assert not solid[own].all()
        expected = own if name == "right_l2" else own[solid[own]]
        assert np.intersect1d(geoms, own).tolist() == expected.tolist()


def test_meta_worlds_fingers_are_named_where_a_margin_has_no_room():
    data = meta_world()
    with pytest.raises(ValueError, match=r"'r_close'.*'l_close'") as error:
        h(Joints(0.02), data)
    assert np.isfinite(h(Joints(0.02, **pasted(error.value, "ignore")), data))
