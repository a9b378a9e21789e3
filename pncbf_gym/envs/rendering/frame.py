"""A frame: the filter's status on top, the scene on the left, and a gauge for each limit on the right."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.rendering.canvas import BLUE, FAINT, GREEN, GREY, ORANGE, PAPER, PURPLE, RED, Canvas
from pncbf_gym.envs.rendering.scenes import SCENES, state_plane
from pncbf_gym.models.system import System

_WIDTH = 512
_HEIGHT = 384
_BANNER = 32
_SCENE = 384
_BANNERS = {
    None: ("", GREY),
    "off": ("no filter", GREY),
    "passed": ("filter: action passed", GREEN),
    "corrected": ("filter: action corrected", ORANGE),
    "backup": ("filter: backup policy", PURPLE),
    "best effort": ("filter: best effort", RED),
}


def _gauges(system: System, levels: Array) -> Canvas:
    """A bar for each limit, which reaches the red mark when the limit is met."""
    canvas = Canvas(_WIDTH - _SCENE, _HEIGHT - _BANNER)
    spacing = min(36.0, (canvas.height - 16) / system.n_h)
    for index, (name, level) in enumerate(zip(system.constraint_names, levels, strict=True)):
        y = canvas.height - 30 - index * spacing
        canvas.text((10, y + 7), name, size=12, anchor="ls")
        canvas.box((10, y - 5), (106, y + 3), FAINT)
        colour = RED if level > 0 else ORANGE if level > -0.3 else BLUE
        canvas.box((10, y - 5), (10 + 96 * float(np.clip(1 + level / 2.5, 0.01, 1.1)), y + 3), colour)
        canvas.line([(106, y - 8), (106, y + 6)], RED)
    return canvas


def draw_frame(system: System, state: Array, status: str | None) -> Array:
    """Return an RGB array (384, 512, 3). `status` is the filter's, if there is one."""
    levels = system.levels(state)
    violated = bool(levels.max() > 0)
    frame = Canvas(_WIDTH, _HEIGHT)
    scene = Canvas(_SCENE, _HEIGHT - _BANNER)
    SCENES.get(system.name, state_plane)(scene, system, state, RED if violated else BLUE)
    frame.paste(scene, 0, _BANNER)
    frame.paste(_gauges(system, levels), _SCENE, _BANNER)
    label, colour = _BANNERS[status]
    if violated:
        label = f"LIMIT BROKEN: {system.constraint_names[levels.argmax()]}"
        colour = RED
    frame.box((0, _HEIGHT - _BANNER), (_WIDTH, _HEIGHT), colour)
    frame.text((10, _HEIGHT - _BANNER / 2), system.name, PAPER, 15, "lm")
    frame.text((_WIDTH - 10, _HEIGHT - _BANNER / 2), label, PAPER, 15, "rm")
    return frame.array()
