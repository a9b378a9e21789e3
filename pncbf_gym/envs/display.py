"""The two render modes. Drawing and the window are imported only when a frame is asked for."""

import os
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.models.system import System

RENDER_MODES = ["human", "rgb_array"]


class Display:
    """Returns frames, or shows them in a window in real time.

    Attributes:
        status: What a filter did with the last action, or None if there is no filter.
    """

    def __init__(self, system: System, mode: str | None) -> None:
        if mode is not None:
            require_choice("render_mode", mode, RENDER_MODES)
        self._system = system
        self._mode = mode
        self.status: str | None = None
        self._clock: Any = None

    def render(self, state: Array) -> Array | None:
        if self._mode is None:
            raise InputError('The env has no render mode. Pass render_mode="rgb_array" or "human" to gym.make.')
        from pncbf_gym.envs.rendering import draw_frame

        frame = draw_frame(self._system, state, self.status)
        if self._mode == "rgb_array":
            return frame
        self._show(frame)
        return None

    def _show(self, frame: Array) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        import pygame

        if self._clock is None or not pygame.display.get_init():
            pygame.display.init()
            pygame.display.set_caption(self._system.name)
            pygame.display.set_mode((frame.shape[1], frame.shape[0]))
            self._clock = pygame.time.Clock()
        window: Any = pygame.display.get_surface()
        window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(1 / self._system.dt)

    def close(self) -> None:
        if self._clock is not None:
            import pygame

            pygame.display.quit()
            self._clock = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_clock": None}
