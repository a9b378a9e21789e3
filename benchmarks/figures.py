"""Draw the paper's figures from this code.

    python benchmarks/figures.py [--quick]

It shares the tuned baselines of unsafe_fraction.py: after that script, with the same --output, it takes minutes.
"""

from pathlib import Path
from typing import Any, cast

import numpy as np
from contenders import NO_FILTER, OURS, SHIELDED, Subject, make_filter, tuning_jobs
from jobs import parser_for, results_of
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from pncbf_gym import SafetyFilter, train
from pncbf_gym.agents.named import paper
from pncbf_gym.arrays import Array
from pncbf_gym.baselines import HigherOrderCBF
from pncbf_gym.baselines.tuning import METHODS
from pncbf_gym.commands.reporting.plots import draw_episodes, draw_limits, save_figure
from pncbf_gym.commands.reporting.slices import Slice
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.systems.catalogue import built_in

SLICED, QUADCOPTERS = ("DoubleIntegrator", "Segway", "F16"), "TwoQuadcopters"
COLUMNS = (*METHODS, OURS, SHIELDED)
FILL, EDGE = "#a9cfee", "#c2410c"


def draw_true_set(axes: Any) -> None:
    """The double integrator's largest invariant set, in closed form."""
    v = np.linspace(-2, 2, 200)
    for side in (1, -1):
        axes.plot(side * (1 - np.maximum(v, 0) ** 2 / 2), side * v, "k--", linewidth=1.2, label="true safe set")


def draw_set(axes: Any, barrier: Any, plane: Slice) -> None:
    across, up, states = plane.grid(201)
    axes.contourf(across, up, barrier(states), [-np.inf, 0], colors=[FILL])
    draw_true_set(axes)
    draw_limits(axes, barrier.system, plane)


def legend(figure: Figure, *keys: Any) -> None:
    beyond = Patch(facecolor="none", edgecolor="0.45", hatch="////", label="beyond a limit")
    figure.legend(handles=[*keys, beyond], loc="outside lower center", ncols=4, frameon=False)


def higher_order_failure(path: Path) -> None:
    """A low gain gives up safe states, and a high one certifies states that the input cannot save."""
    system, figure = built_in("DoubleIntegrator"), Figure((10.5, 3.9), layout="constrained")
    plane = Slice.of(system)
    filters = {f"HOCBF, gain {gain}": HigherOrderCBF(system, gain, margin=0.02) for gain in (0.5, 3)}
    candidates = np.array([[-0.8, 0.6], [-0.8, 1.3], [-0.8, 1.8], [-0.2, 1.8], [0.4, 1.4]])
    for axes, (title, barrier) in zip(
        figure.subplots(1, 3), (filters | {OURS: "DoubleIntegrator"}).items(), strict=True
    ):
        safety = SafetyFilter(barrier, shield=False)  # type: ignore[arg-type]
        draw_set(axes, safety.barrier, plane)
        outcome = run_episodes(system, safety, paper(system), candidates[safety.in_safe_set(candidates)], record=True)
        draw_episodes(axes, plane, outcome, "#14532d")
        axes.set_title(f"{title}: {outcome.violated.sum()} of {len(outcome.peak)} fail")
    legend(figure, Patch(color=FILL, label="called safe"), Line2D([], [], color="k", ls="--", label="true safe set"))
    save_figure(figure, path)


def policy_iteration(path: Path) -> None:
    """The double integrator's learned set for its first policy, and after each round of iteration."""
    barriers: list[Any] = []
    system, figure = built_in("DoubleIntegrator"), Figure((10.5, 3.9), layout="constrained")
    train(system, on_round=barriers.append, progress=False)
    titles = {0: "first policy", 1: "one iteration", 2: "two iterations"}
    for axes, (index, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        draw_set(axes, barriers[index], Slice.of(system))
        axes.set_title(f"{title}: {barriers[index].report['rounds'][-1]['safe_set']:.0%} of the box")
    legend(
        figure, Patch(color=FILL, label="learned safe set"), Line2D([], [], color="k", ls="--", label="true safe set")
    )
    save_figure(figure, path)


def region(subject: Subject, method: str, size: int, _: str, tuned: Any = None) -> tuple[Array, Array] | None:
    """On a grid of the slice: where the paper's agent stays safe, and where the filter certifies."""
    if isinstance(tuned, str):
        return None
    system, safety = subject.system(), make_filter(subject, method, tuned)
    states = Slice.of(system).grid(size)[2]
    allowed = system.h(states).max(axis=-1) <= 0
    outcome = run_episodes(system, safety, paper(system), states[allowed])
    safe, certified = np.zeros((2, size, size), bool)
    safe[allowed], certified[allowed] = ~outcome.violated, outcome.safe_start
    return safe, certified


def safe_regions(regions: dict[tuple[str, str], Any], path: Path) -> list[dict[str, str]]:
    figure, rows = Figure((17, 7.4), layout="constrained"), []
    for panels, name in zip(figure.subplots(len(SLICED), len(COLUMNS), sharey="row"), SLICED, strict=True):
        system, row = built_in(name), {"slice": name}
        plane = Slice.of(system)
        for axes, method in zip(panels, COLUMNS, strict=True):
            draw_limits(axes, system, plane)
            axes.set_ylabel(f"{name}\n{plane.names[1]}" if method == COLUMNS[0] else "")
            if regions[name, method] is None:
                row[method] = ""
                axes.set_title(f"{method}: not polynomial", fontsize=10)
                continue
            safe, certified = regions[name, method]
            across, up, states = plane.grid(len(safe))
            row[method] = f"{safe.sum() / (system.h(states).max(axis=-1) <= 0).sum():.0%}"
            axes.contourf(across, up, safe, [0.5, 2], colors=[FILL])
            if certified.any():
                axes.contour(across, up, certified, [0.5], colors=[EDGE], linewidths=1.3)
            axes.set_title(f"{method}: {row[method]}", fontsize=10)
        rows.append(row)
    legend(figure, Patch(color=FILL, label="safe region"), Line2D([], [], color=EDGE, label="filter boundary"))
    save_figure(figure, path)
    return rows


def circling(subject: Subject, method: str, count: int, _: str, tuned: Any = None) -> Outcome:
    system = subject.system()
    starts = system.sample(np.random.default_rng(0), count)
    return run_episodes(system, make_filter(subject, method, tuned), paper(system), starts, record=True)


def quadcopters(outcomes: dict[str, Outcome], path: Path) -> None:
    """The unsafe fraction by round, and the episode that baselines fail latest among those that only ours survives."""
    figure = Figure((13, 7.6), layout="constrained")
    top, bottom = np.ravel(cast(Any, figure.subfigures(2, 1, height_ratios=[1.3, 1])))
    axes, rounds = top.subplots(), Subject(QUADCOPTERS).barrier().report["rounds"]
    axes.plot([100 * metrics["unsafe_fraction"] for metrics in rounds], "o-", color="k", label="our policy, by round")
    baselines = [method for method in outcomes if method in METHODS]
    for index, method in enumerate([*baselines, OURS]):
        axes.axhline(100 * outcomes[method].violated.mean(), color=f"C{index}", ls="--", label=f"{method} filter")
    axes.set_xticks(range(len(rounds)), [f"{index + 1}\n{metrics['kind']}" for index, metrics in enumerate(rounds)])
    axes.set(
        ylabel="unsafe starts (%)",
        title=f"Filters: the circling agent on {len(outcomes[OURS].peak)} starts. The policy: 4,096 others.",
    )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)

    only = np.flatnonzero(
        np.all([outcomes[method].violated for method in baselines], axis=0) & ~outcomes[OURS].violated
    )
    bottom.suptitle(
        "An episode that only the PNCBF survives" if len(only) else "No episode is survived by the PNCBF alone"
    )
    if len(only):
        episode = only[np.min([outcomes[method].steps[only] for method in baselines], axis=0).argmax()]
        for axes, (method, outcome) in zip(
            bottom.subplots(1, len(outcomes), sharey=True), outcomes.items(), strict=True
        ):
            draw_flight(axes, method, outcome, episode)
    save_figure(figure, path)


def draw_flight(axes: Any, method: str, outcome: Outcome, episode: int) -> None:
    system, x = built_in(QUADCOPTERS), outcome.states[: int(outcome.steps[episode]) + 1, episode]
    for at, colour in ((0, "C0"), (4, "C2"), (8, "0.4")):
        axes.plot(x[:, at], x[:, at + 1], color=colour, marker="o", markevery=[0], markersize=4)
    axes.add_patch(Circle((x[-1, 8], x[-1, 9]), system.constants["obstacle_clearance"], color="0.4", alpha=0.3))
    verdict = "safe"
    if outcome.violated[episode]:
        axes.plot(x[-1, [0, 4]], x[-1, [1, 5]], "rX")
        verdict = f"{system.constraint_names[system.h(x[-1]).argmax()]}, {(len(x) - 1) * system.dt:.1f} s"
    limit = system.constants["arena_limit"]
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    axes.set_title(f"{method}: {verdict}", fontsize=10)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--quick", action="store_true", help="coarse grids, and the baselines of the quick comparison")
    options = parser.parse_args()
    tunings: list[Job] = []
    cells = {}
    for name in (*SLICED, QUADCOPTERS):
        subject = Subject(name)
        tuned = tuning_jobs(subject, list(METHODS), 0, options.quick)
        tunings += tuned.values()
        for method in COLUMNS if name in SLICED else (NO_FILTER, "LQR", "HOCBF", "NCBF", "NSCBF", "MPC", OURS):
            needs = (tuned[method],) if method in tuned else ()
            size = (
                (7 if options.quick else 13 if method == "MPC" else 41)
                if name in SLICED
                else 20
                if options.quick
                else 150
            )
            arguments = (subject, method, size, "" if needs else subject.fingerprint())
            cells[name, method] = Job(
                f"figure {name} {method}", region if name in SLICED else circling, arguments, needs
            )
    results = results_of([*tunings, *cells.values()], options)
    found = {key: results[job.key] for key, job in cells.items()}
    print(table(safe_regions(found, options.output / "safe_regions.png")))
    quadcopters(
        {method: found[name, method] for name, method in found if name == QUADCOPTERS},
        options.output / "quadcopters.png",
    )
    higher_order_failure(options.output / "higher_order.png")
    policy_iteration(options.output / "policy_iteration.png")
    print(f"Saved four figures in {options.output}")


if __name__ == "__main__":
    main()
