"""Draw a filtered episode."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def episode_figure(system: System, steps: Sequence[tuple[Array, int | None]]) -> "Figure":
    """Plot each limit's margin over time, and shade the steps whose actions were changed for that limit.

    Args:
        steps: For each step, h after it, and the index of the limit for which its action was changed, or None.
    """
    from matplotlib.figure import Figure

    margins = -np.array([h for h, _ in steps])
    reasons = np.array([reason for _, reason in steps], object)
    times = system.dt * np.arange(1, 1 + len(steps))
    figure = Figure((7, 1 + 1.5 * system.n_h), layout="constrained")
    panels = figure.subplots(system.n_h, sharex=True, squeeze=False)[:, 0]
    for entry, axes in enumerate(panels):
        spans = [(time - system.dt, system.dt) for time in times[reasons == entry]]
        shade = axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color="#f5c26b", linewidth=0)
        limit = axes.axhline(0, color="#c0392b", linewidth=1)
        axes.plot(times, margins[:, entry], color="#1f4e79")
        axes.set(ylabel="margin", xlim=(0, times[-1]))
        axes.set_title(system.constraint_names[entry], loc="left")
    panels[-1].set_xlabel("seconds")
    figure.legend([shade, limit], ["action changed for this limit", "limit"], loc="outside upper right", ncols=2)
    return figure
