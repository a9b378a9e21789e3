"""Show the shapes of limits in the pictures of a Gymnasium MuJoCo env. They are no part of its model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pncbf_gym.limits.limit import Limit


def show_limits(core: Any, limits: Sequence[Limit | None]) -> None:
    """From now on, whenever this unwrapped env is rendered in colour."""
    markers = [(shape, limit.colour) for limit in filter(None, limits) for shape in limit.shapes]
    if not markers or (renderer := getattr(core, "mujoco_renderer", None)) is None:
        return
    import mujoco

    def render(render_mode: str | None) -> Any:
        for shape, colour in markers if render_mode in ("human", "rgb_array") else ():
            renderer._get_viewer(render_mode).add_marker(
                type=getattr(mujoco.mjtGeom, f"mjGEOM_{shape.kind.upper()}"),
                size=shape.size.copy(),
                pos=shape.centre.copy(),
                mat=shape.axes.flatten(),
                rgba=np.array(colour, np.float32),
            )
        return type(renderer).render(renderer, render_mode)

    renderer.render = render
