"""Seeded scenes in which a plan that ends too soon breaks a limit, and agents that seek that limit.

`scene(seed)` describes a scene, and `run(seed)` plays it behind the filter. benchmarks/generated_scenes.py runs many.
"""

from scenes.episodes import Record, records, run
from scenes.generator import FAMILIES, WAYS, Scene, scene

__all__ = ["FAMILIES", "WAYS", "Record", "Scene", "records", "run", "scene"]
