"""Tables that read well in a terminal and are valid Markdown."""

from collections.abc import Mapping, Sequence

from tabulate import tabulate


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """Lay out one line for each row, under the keys of the first."""
    if not rows:
        return "(nothing)"
    cells = [{key.replace("_", " "): _cell(row.get(key, "")) for key in rows[0]} for row in rows]
    return tabulate(cells, "keys", "github", disable_numparse=True)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def summary_cells(summary: Mapping[str, float], *, filtered: bool = True) -> dict[str, str]:
    """Format the result of `summarise`. With no filter, the cells that describe one are blank."""
    of_filter = {
        "safe set": f"{summary['safe_set']:.1%}",
        "leaks": str(summary["leaks"]),
        "intervened": f"{summary['intervention_rate']:.1%}",
        **({"needless": f"{summary['needless_share']:.0%}"} if "needless_share" in summary else {}),
        "mean correction": f"{summary['mean_correction']:.3f}",
        "µs a step": f"{summary['step_microseconds']:.0f}",
    }
    unsafe = f"{summary['unsafe_fraction']:.1%} ({summary['unsafe_low']:.1%} to {summary['unsafe_high']:.1%})"
    cells = {"episodes": str(summary["episodes"]), "unsafe (95% interval)": unsafe}
    return cells | (of_filter if filtered else dict.fromkeys(of_filter, ""))
