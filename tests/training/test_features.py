"""The networks do not see what has no bearing on a robot's future."""

import mujoco
import pytest

from pncbf_gym import System
from pncbf_gym.models.frame import QUATERNION, TILT
from pncbf_gym.models.reframing import for_training

SLED = """<mujoco><option gravity="{slope} 0 -9.8"/><worldbody><geom type="plane" size="9 9 1"/>
  <body pos="0 0 0.05"><freejoint/>
  <geom type="box" size="0.2 0.2 0.05" mass="1" friction="0.5"/><site name="jet"/></body>
  </worldbody><actuator><motor site="jet" gear="15 0 0 0 0 0" ctrlrange="-1 1"/></actuator></mujoco>"""


@pytest.mark.parametrize(("slope", "role"), [(0, TILT), (4, QUATERNION)])
def test_a_sliding_bodys_heading_counts_only_on_a_slope(slope, role):
    model = mujoco.MjModel.from_xml_string(SLED.format(slope=slope))
    system = for_training(System.from_mujoco(model, lambda x: x[2] - 0.5, frames=10))
    assert system.model.frame["roles"][3] == role
