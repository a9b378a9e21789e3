"""Limits on an env that changes after its filter has been made."""

import mujoco
import pytest
from carts import XML, Cart, brake, drive

from pncbf_gym import PncbfWarning, SafetyFilterWrapper, limits


class Extending(Cart):
    """After half a second, its step turns on a geom that reaches 30 cm further."""

    def __init__(self):
        super().__init__()
        xml = XML.format(world="", flags="", motor="", gravity=0)
        probe = '<geom name="probe" pos="0.3 0 0" size="0.05" mass="0" contype="0" conaffinity="0"/><site'
        self.model = mujoco.MjModel.from_xml_string(xml.replace("<site", probe))
        self.data = mujoco.MjData(self.model)

    def drive(self, action):
        self.model.geom("probe").contype = self.data.time > 0.5
        super().drive(action)


def test_a_geom_that_a_step_makes_solid_is_foreseen():
    zone = limits.Clearance("cart", limits.Box([0.7, -1, 0], [2, 1, 2]))
    places, infos = drive(SafetyFilterWrapper(Extending(), h=zone, backup=brake), 20)
    assert 0.3 < places.max() <= 0.35
    assert all(info["filter_status"] != "best effort" for info in infos)


def test_a_limit_that_is_broken_only_at_later_starts_is_named():
    zone = limits.Clearance("cart", limits.Box([0.3, -1, 0], [2, 1, 2]), name="zone")
    env = SafetyFilterWrapper(Cart(), h=zone, backup=brake)
    env.unwrapped.model.geom("hull").size[0] = 0.5
    with pytest.warns(PncbfWarning, match=r"(?s)None of 1000 resets.*'zone'.*hull"):
        assert not env.reset(seed=0)[1]["in_safe_set"]
