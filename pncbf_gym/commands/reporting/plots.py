"""Pictures of a barrier and of the episodes that it filters."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from PIL import Image

from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.slices import Slice
from pncbf_gym.envs.rendering import draw_frame
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.files import PathLike, require_writable, write_atomically
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.system import System


def require_picture_path(path: PathLike) -> None:
    require_choice(
        "picture format", require_writable(path).suffix[1:].lower(), FigureCanvasAgg.get_supported_filetypes()
    )


def save_figure(figure: Figure, path: PathLike) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=Path(path).suffix[1:].lower(), dpi=110)
    write_atomically(path, buffer.getvalue())


def draw_limits(axes: Axes, system: System, plane: Slice) -> None:
    """Hatch the states that break a limit, and label the axes."""
    across, up, states = plane.grid(201)
    h = system.h(states).max(axis=-1)
    if h.max() > 0:
        axes.contourf(across, up, h, [0, np.inf], colors="none", hatches=["////"]).set_edgecolor("0.45")
    axes.set(xlim=plane.ranges[0], ylim=plane.ranges[1], xlabel=plane.names[0], ylabel=plane.names[1])


def draw_episodes(axes: Axes, plane: Slice, outcome: Outcome, colour: str) -> None:
    """Draw the recorded episodes, projected onto the plane, with a cross where one broke a limit."""
    paths = outcome.states[..., list(plane.axes)]
    axes.plot(paths[..., 0], paths[..., 1], color=colour, linewidth=1.1)
    axes.plot(*paths[0].T, "o", color="black", markersize=4)
    axes.plot(*paths[-1, outcome.violated].T, "X", color="red", markeredgecolor="white", markersize=10)


def plot_barrier(
    safety: SafetyFilter,
    plane: Slice,
    new_agent: Callable[[], Agent | Observer],
    episodes: int,
    seed: int,
    path: PathLike,
) -> dict[str, object]:
    """Draw the level sets on `plane`, with the same episodes unfiltered on the left and filtered on the right."""
    system = safety.system
    across, up, states = plane.grid(161)
    values = safety.barrier(states)
    rng = np.random.default_rng(seed)
    inside = states[values <= -safety.margin]
    starts = inside[rng.choice(len(inside), min(episodes, len(inside)), replace=False)]
    figure = Figure((10.5, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    summary: dict[str, object] = {
        "picture": str(path),
        "safe_share_of_slice": len(inside) / values.size,
        "episodes": len(starts),
    }
    limit = min(max(-values.min(), 0.1), 2.0)
    for axes, used, name in zip(panels, (None, safety), ("unfiltered", "filtered"), strict=True):
        levels = np.linspace(-limit, limit, 17)
        norm = TwoSlopeNorm(0, -1.6 * limit, 1.6 * limit)
        filled = axes.contourf(across, up, values, levels, cmap="RdBu_r", norm=norm, extend="both")
        if values.min() < 0 < values.max():
            axes.contour(across, up, values, [0], colors="black", linewidths=1.5)
        draw_limits(axes, system, plane)
        title = f"{system.name}, {name}"
        if len(starts):
            outcome = run_episodes(system, used, new_agent(), starts, record=True)
            draw_episodes(axes, plane, outcome, "#14532d")
            summary[f"{name}_violations"] = int(outcome.violated.sum())
            title += f": {outcome.violated.sum()} of {len(starts)} break a limit"
        axes.set_title(title)
    figure.colorbar(filled, ax=panels, label="barrier value (safe below 0)", format="%.1f")
    keys = [
        Line2D([], [], color="black", label="zero level"),
        Patch(facecolor="none", edgecolor="0.45", hatch="////", label="beyond a limit"),
        Line2D([], [], color="#14532d", marker="o", markerfacecolor="black", label="episode, projected onto the slice"),
        Line2D([], [], color="red", marker="X", linestyle="", label="violation"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, path)
    return summary


def require_animation_path(path: PathLike) -> None:
    if require_writable(path).suffix.lower() != ".gif":
        raise InputError(f"An animation is a GIF, and {path} is not. Give a name that ends in .gif.")


def save_animation(system: System, bare: Array, filtered: Array, statuses: Array, steps: int, path: PathLike) -> int:
    """Save a GIF of two episodes, unfiltered on the left and filtered on the right. Return the number of frames."""
    stride = max(1, round(0.1 / system.dt))
    frames = []
    for step in range(0, steps + 1, stride):
        left = draw_frame(system, bare[min(step, len(bare) - 1)], "off")
        at = min(step, len(filtered) - 1)
        right = draw_frame(system, filtered[at], statuses[max(at - 1, 0)])
        frames.append(np.hstack([left, np.full((len(left), 12, 3), 255, np.uint8), right]))
    # With one palette for all frames, a GIF stores only what changes.
    palette = Image.fromarray(np.vstack(frames[:: max(1, len(frames) // 25)])).quantize(64, Image.Quantize.FASTOCTREE)
    images = [Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    buffer = io.BytesIO()
    images[0].save(
        buffer, "GIF", save_all=True, append_images=images[1:], duration=round(1000 * stride * system.dt), loop=0
    )
    write_atomically(path, buffer.getvalue())
    return len(frames)


def animate(
    safety: SafetyFilter, new_agent: Callable[[], Agent | Observer], seed: int, path: PathLike
) -> dict[str, object]:
    """Save a GIF of one episode from a plain reset, with and without the filter, and return a summary."""
    require_animation_path(path)
    system = safety.system
    start = safe_starts(safety, system.sample_start, np.random.default_rng(seed), 1)
    bare, filtered = (run_episodes(system, used, new_agent(), start, record=True) for used in (None, safety))
    frames = save_animation(
        system, bare.states[:, 0], filtered.states[:, 0], filtered.statuses[:, 0], system.episode_steps, path
    )
    violations = {"unfiltered_violations": int(bare.violated[0]), "filtered_violations": int(filtered.violated[0])}
    return {"picture": str(path), "frames": frames, **violations}
