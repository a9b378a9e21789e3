"""One short table and one chart for each question that the comparison answers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from contenders import NO_FILTER, OURS, SHIELDED
from matplotlib.figure import Figure

from pncbf_gym.commands.reporting.plots import save_figure
from pncbf_gym.commands.reporting.tables import table

Rows = list[dict[str, Any]]
_COLOURS = {OURS: "#7fb2dd", SHIELDED: "#1f6fb4"}


class Question(NamedTuple):
    """`answer` takes the rows of one method on one system, one for each agent, and gives a number and its text."""

    file: str
    title: str
    model_error: bool
    answer: Callable[[Rows], tuple[float, str]]
    logarithmic: bool = False


def _lost(rows: Rows) -> tuple[float, str]:
    share = 100 * max(row["lost"] for row in rows) / max(rows[0]["savable"], 1)
    text = "<1" if 0 < share < 1 else f"{share:.0f}"
    return share, f"{text}% ({max(row['leaks'] for row in rows)})"


def _mean(key: str, form: str) -> Callable[[Rows], tuple[float, str]]:
    def answer(rows: Rows) -> tuple[float, str]:
        value = float(np.mean([row[key] for row in rows]))
        return value, format(value, form)

    return answer


QUESTIONS = (
    Question("lost", "Savable starts lost under the worst agent, in % (and leaks)", False, _lost),
    Question("corrections", "Mean correction, in half-ranges", False, _mean("mean_correction", ".2f")),
    Question("time", "Microseconds for each filtered step of a batch", False, _mean("step_microseconds", ",.0f"), True),
    Question("lost_under_error", "Savable starts lost under model error, in % (and leaks)", True, _lost),
)


def _draw(question: Question, answers: dict[str, dict[str, tuple[float, str]]], methods: list[str], path: Path) -> None:
    figure = Figure((1.4 + 2.4 * len(answers), 1.1 + 0.25 * len(methods)), layout="constrained")
    panels = figure.subplots(1, len(answers), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (system, found) in zip(panels, answers.items(), strict=True):
        values, labels = zip(*(found.get(method, (np.nan, "")) for method in methods), strict=True)
        colours = [_COLOURS.get(method, "0.65") for method in methods]
        axes.bar_label(
            axes.barh(range(len(methods)), values, color=colours, log=question.logarithmic), labels, padding=2
        )
        axes.set(title=system, yticks=range(len(methods)), yticklabels=methods, ylim=(len(methods) - 0.4, -0.6))
        axes.margins(x=0.45)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(question.title, fontsize=11)
    save_figure(figure, path)


def write_headlines(rows: Rows, folder: Path) -> list[str]:
    """Save the charts, and return the tables."""
    firsts = {row["system"]: row for row in rows}
    texts = [
        table([{"system": name, "starts": row["episodes"], "savable": row["savable"]} for name, row in firsts.items()])
    ]
    for question in QUESTIONS:
        own = [row for row in rows if row["model_error"] == question.model_error and row["method"] != NO_FILTER]
        groups: dict[str, dict[str, Rows]] = {}
        for row in own:
            groups.setdefault(row["system"], {}).setdefault(row["method"], []).append(row)
        answers = {
            name: {key: question.answer(group) for key, group in cells.items()} for name, cells in groups.items()
        }
        if methods := list(dict.fromkeys(row["method"] for row in own)):
            _draw(question, answers, methods, folder / f"{question.file}.png")
            lines = [
                {"system": name} | {method: found.get(method, (0, ""))[1] for method in methods}
                for name, found in answers.items()
            ]
            texts.append(f"{question.title}:\n\n{table(lines)}")
    return texts
