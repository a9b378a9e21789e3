"""What counts as still in a scene with loose objects."""

import mujoco
import pytest

from pncbf_gym import System, limits
from pncbf_gym.models.model import RESTLESS

SCENE = """<mujoco><worldbody><geom type="plane" size="2 2 1"/>
  <body name="cart" pos="0 0 .2"><joint name="x" type="slide" axis="1 0 0"/><geom size=".05"/></body>
  <body name="ball" pos=".3 0 .05"><freejoint/><geom size=".05"/></body>
  <body name="egg" pos=".6 0 .05"><freejoint/><geom size=".05"/></body>
  </worldbody><actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""


@pytest.mark.parametrize(("named", "may_rock"), [("cart", True), ("egg", False)])
def test_a_loose_object_may_rock_only_if_h_depends_on_none_that_it_could_hit(named, may_rock):
    limit = limits.Inside(named, [-1, -1, -1], [1, 1, 1])
    units, groups = System.from_mujoco(mujoco.MjModel.from_xml_string(SCENE), limit, frames=5).stillness
    assert (groups[1:15] == RESTLESS).tolist() == [may_rock] * 14
    assert (units[1:15] == 1).all()  # However it rocks, its drift counts.
