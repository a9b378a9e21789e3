"""A learner's return and violations as it trains: recorded, and drawn."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from stable_baselines3.common.callbacks import BaseCallback

from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.plots import save_figure

_POINTS, _RECENT = 50, 32
RED, AMBER, BLUE, GREEN = "#d62728", "#e69f00", "#1f6fb4", "#2ca089"


def is_fall(done: bool, info: Mapping[str, Any]) -> bool:
    """Any end of an episode before its time limit."""
    return bool(done and not info["TimeLimit.truncated"])


class History(BaseCallback):
    """A violation is a step with a fall or a cost.

    Attributes:
        points: (steps, violations so far, mean return of the last episodes), some fifty times in a run.
        counts: Of steps, falls, cost, violations, and each status of the filter.
    """

    def __init__(self, total: int) -> None:
        super().__init__()
        self.points, self.counts, self._total = list[tuple[int, int, float]](), Counter[str](), total

    def _on_step(self) -> bool:
        for done, last in zip(self.locals["dones"], self.locals["infos"], strict=True):
            for info in (*last.get("earlier", ()), last):  # See `Held`.
                fell, cost = int(is_fall(done and info is last, info)), int(info.get("cost", 0))
                self.counts.update({"steps": 1, "falls": fell, "cost": cost, "violations": max(fell, cost)})
                self.counts[info.get("filter_status", "passed")] += 1
        if self.counts["steps"] >= (len(self.points) + 1) * self._total / _POINTS:
            recent = [episode["r"] for episode in self.model.ep_info_buffer or ()][-_RECENT:]
            self.points.append((self.counts["steps"], self.counts["violations"], float(np.mean(recent or [np.nan]))))
        return True


def draw(runs: Mapping[str, Mapping[str, Sequence[Array]]], colours: Mapping[str, str], path: Path) -> None:
    """A column for each title of `runs`, with a line for each label: the mean and range of its seeds' points."""
    figure = Figure((max(2.7 * len(runs), 6), 5), layout="constrained")
    panels = figure.subplots(2, len(runs), sharex="col", squeeze=False)
    for (top, bottom), (title, arms) in zip(panels.T, runs.items(), strict=True):
        for label, seeds in arms.items():
            steps, violations, earned = np.transpose(seeds, (2, 0, 1))
            thousands, colour = steps[0] / 1000, colours[label]
            for axes, values in ((top, earned), (bottom, violations)):
                axes.plot(thousands, values.mean(axis=0), color=colour, label=label)
                axes.fill_between(thousands, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.2, lw=0)
        top.set_title(title)
        bottom.set_xlabel("thousand steps")
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("violations so far")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, path)
