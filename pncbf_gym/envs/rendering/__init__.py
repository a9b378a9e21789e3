"""Frames that show a system, its limits and what the filter is doing."""

from pncbf_gym.envs.rendering.frame import draw_frame

__all__ = ["draw_frame"]
