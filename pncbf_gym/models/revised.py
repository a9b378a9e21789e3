"""The base of a model that replaces another model's step, as a learned correction does."""

from pncbf_gym.arrays import Array
from pncbf_gym.models.model import Model
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource

_INHERITED = (
    "smooth",
    "feature_reach",
    "rule",
    "env",
    "is_of_env",
    "frame",
    "shield_first",
    "checks",
    "effort",
    "fitting",
)


class Revised(Model):
    """A model with a step of its own, which reads envs, and is trained and checked, as the `rough` model is."""

    def __init__(self, rough: Model, random: bool) -> None:
        super().__init__(rough.functions, rough.actions, rough.dt)
        for name in _INHERITED:
            setattr(self, name, getattr(rough, name))
        self._rough = rough
        self.random = random

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        return self._rough.reader(env, source, obstacles)

    def vector_fields(self, x: Array) -> Array:
        if self.env is None:
            return self._rough.vector_fields(x)
        return super().vector_fields(x)  # The whole step is learned, so the rough model has no motion.
