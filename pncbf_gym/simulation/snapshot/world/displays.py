"""What a copy calls in place of the functions that render. Each takes the real one first, and no GPU is touched."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.snapshot.world.diversions import Real
from pncbf_gym.simulation.snapshot.world.outlets import Blank


def _image(height: int, width: int, depth: bool = False, segmentation: bool = False) -> Array:
    """Return a picture of nothing, in the form that MuJoCo's renderers use."""
    if depth:
        return np.zeros((height, width), np.float32)
    if segmentation:
        return np.full((height, width, 2), -1, np.int32)
    return np.zeros((height, width, 3), np.uint8)


def make_renderer(
    real: Real, renderer: Any, model: Any, height: int = 240, width: int = 320, *arguments: object, **options: object
) -> None:
    """This stands for the constructor of `mujoco.Renderer`."""
    renderer._model = model
    renderer._height = height
    renderer._width = width
    renderer._depth_rendering = renderer._segmentation_rendering = False
    renderer._gl_context = renderer._mjr_context = None
    renderer._scene = renderer._scene_option = Blank("a renderer")


def render(real: Real, renderer: Any, *, out: Array | None = None) -> Array:
    """This stands for `mujoco.Renderer.render`."""
    if out is None or renderer._segmentation_rendering:
        return _image(renderer.height, renderer.width, renderer._depth_rendering, renderer._segmentation_rendering)
    out.fill(0)
    return out


def read_pixels(real: Real, rgb: Array | None, depth: Array | None, *arguments: object, **options: object) -> None:
    """This stands for `mujoco.mjr_readPixels`."""
    for image in (rgb, depth):
        if image is not None:
            image.fill(0)


def render_gymnasium(real: Real, renderer: Any, render_mode: str | None) -> Any:
    """This stands for the `render` of Gymnasium's `MujocoRenderer`."""
    size = renderer.height, renderer.width
    if render_mode == "rgbd_tuple":
        return _image(*size), _image(*size, depth=True)
    if render_mode in ("rgb_array", "depth_array"):
        return _image(*size, depth=render_mode == "depth_array")
    return None


def render_physics(
    real: Real,
    physics: Any,
    height: int = 240,
    width: int = 320,
    camera_id: int | str = -1,
    overlays: object = (),
    depth: bool = False,
    segmentation: bool = False,
    *arguments: object,
    **options: object,
) -> Array:
    """This stands for dm_control's `Physics.render`."""
    return _image(height, width, depth, segmentation)


def render_camera(
    real: Real, camera: Any, overlays: object = (), depth: bool = False, segmentation: bool = False, **options: object
) -> Array:
    """This stands for dm_control's `Camera.render`."""
    return _image(camera.height, camera.width, depth, segmentation)


def make_contexts(real: Real, physics: Any) -> None:
    """This stands for the method with which dm_control's `Physics` makes its graphics contexts."""
    physics._contexts = Blank("a graphics context")


def make_robosuite_context(real: Real, context: Any, sim: Any, *arguments: object, **options: object) -> None:
    """This stands for the constructor of robosuite's `MjRenderContext`, which also runs a forward pass."""
    context.con = context.gl_ctx = context.scn = context.cam = context.vopt = context.pert = Blank("a renderer")
    sim.forward()
    sim.add_render_context(Blank("a renderer"))


def render_robosuite(
    real: Real, sim: Any, width: int, height: int, *, depth: bool = False, segmentation: bool = False, **options: object
) -> Any:
    """This stands for robosuite's `MjSim.render`."""
    image = _image(height, width, segmentation=segmentation)
    return (image, _image(height, width, depth=True)) if depth else image


def make_figure(
    real: Real,
    num: int | str | None = None,
    figsize: tuple[float, float] | None = None,
    dpi: float | None = None,
    **options: object,
) -> Any:
    """This stands for `pyplot.figure`. The figure is one that pyplot does not know, so it never gets a window."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure(figsize, dpi)).figure


def make_window(real: Real, size: tuple[int, int] = (0, 0), *arguments: object, **options: object) -> Any:
    """This stands for `pygame.display.set_mode`."""
    import pygame

    return pygame.Surface(size)
