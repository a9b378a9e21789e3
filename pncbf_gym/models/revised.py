"""A model that stands for another, with a step of its own."""

from pncbf_gym.arrays import Array
from pncbf_gym.models.model import Model
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource

_INHERITED = ("smooth", "feature_reach", "rule", "env", "is_of_env", "frame", "shield_first")
_TABLES = ("checks", "effort", "fitting")


class Revised(Model):
    """It reads envs as the `rough` model does, and is trained and checked in the same way."""

    def __init__(self, rough: Model, random: bool) -> None:
        super().__init__(rough.functions, rough.actions, rough.dt)
        vars(self).update({name: getattr(rough, name) for name in (*_INHERITED, *_TABLES)})
        self._rough = rough
        self.random = random

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        return self._rough.reader(env, source, obstacles)

    def vector_fields(self, x: Array) -> Array:
        return self._rough.vector_fields(x) if self.env is None else super().vector_fields(x)
