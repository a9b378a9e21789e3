"""A picture of a filtered episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System


def episode_figure(system: System, steps: Sequence[tuple[Array, int | None]]) -> Any:
    """From h after each step, and the limit for whose sake its action was changed."""
    from matplotlib.figure import Figure

    margins, reasons = -np.array([h for h, _ in steps]), np.array([reason for _, reason in steps], object)
    times, figure = system.dt * np.arange(1, 1 + len(steps)), Figure((7, 1 + 1.5 * system.n_h), layout="constrained")
    panels = figure.subplots(system.n_h, sharex=True, squeeze=False)[:, 0]
    for entry, (axes, name, margin) in enumerate(zip(panels, system.constraint_names, margins.T, strict=True)):
        spans = [(time - system.dt, system.dt) for time in times[reasons == entry]]
        shade = axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color="#f5c26b", linewidth=0)
        limit = axes.axhline(0, color="#c0392b", linewidth=1)
        axes.plot(times, margin, color="#1f4e79")
        axes.set(ylabel="margin", xlim=(0, times[-1]))
        axes.set_title(name, loc="left")
    panels[-1].set_xlabel("seconds")
    figure.legend([shade, limit], ["action changed for this limit", "limit"], loc="outside upper right", ncols=2)
    return figure
