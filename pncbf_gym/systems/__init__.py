"""Control-affine systems: the `System` class and the four built-in ones."""

from pncbf_gym.systems.double_integrator import double_integrator
from pncbf_gym.systems.f16 import f16
from pncbf_gym.systems.quadcopters import two_quadcopters
from pncbf_gym.systems.segway import segway
from pncbf_gym.systems.system import System

__all__ = ["System", "double_integrator", "f16", "segway", "two_quadcopters"]
