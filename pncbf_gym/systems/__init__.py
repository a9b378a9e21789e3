"""The four built-in systems."""

from pncbf_gym.models.system import System
from pncbf_gym.systems.double_integrator import double_integrator
from pncbf_gym.systems.f16 import f16
from pncbf_gym.systems.quadcopters import two_quadcopters
from pncbf_gym.systems.segway import segway

__all__ = ["System", "double_integrator", "f16", "segway", "two_quadcopters"]
