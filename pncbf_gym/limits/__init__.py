"""Limits on the bodies of a MuJoCo model, to pass as h: alone, or in a list with your own functions.

Units are metres, seconds, newtons and radians. A body, geom or joint with no name is called like "geom#7".
"""

from pncbf_gym.limits.clearance import Clearance
from pncbf_gym.limits.force import Force
from pncbf_gym.limits.joints import Joints
from pncbf_gym.limits.motion import Inside, Speed, Upright
from pncbf_gym.limits.shapes import Box, Capsule, Sphere

__all__ = ["Box", "Capsule", "Clearance", "Force", "Inside", "Joints", "Speed", "Sphere", "Upright"]
