"""Limits on the bodies of a MuJoCo model, to pass as h: alone, or in a list with your own functions.

A body's name stands for it and all below it. Units are metres, seconds, newtons and radians.
"""

from pncbf_gym.limits.clearance import Clearance
from pncbf_gym.limits.motion import Force, Inside, Joints, Speed
from pncbf_gym.limits.shapes import Box, Capsule, Sphere

__all__ = ["Box", "Capsule", "Clearance", "Force", "Inside", "Joints", "Speed", "Sphere"]
