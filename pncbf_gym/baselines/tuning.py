"""A small, recorded search over each baseline's gains, on starts of its own."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pncbf_gym.agents.named import make_agent
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.baselines.ellipsoid import EllipsoidCBF
from pncbf_gym.baselines.higher_order import HigherOrderCBF
from pncbf_gym.baselines.neural_cbf import NeuralCBF
from pncbf_gym.baselines.non_saturating import NonSaturatingCBF
from pncbf_gym.baselines.predictive import PredictiveFilter
from pncbf_gym.baselines.sum_of_squares import SumOfSquaresCBF
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.errors import require_choice
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.system import System

METHODS = ("LQR", "HOCBF", "NCBF", "NSCBF", "MPC", "SOS")
AGENTS = ("paper", "bang-bang", "adversarial")
AGENT_UNDER_ERRORS = "bang-bang"
# Each trial of a training setting gets this share of the training time, on top of the final run.
_PILOT = 0.07
# These are the (gains, alpha) of the paper's authors, per second. Their quadcopters' gain is for squared distances.
_PUBLISHED: dict[str, tuple[Any, float]] = {
    "Segway": ([[0.5], [0.5], [10.0], [10.0]], 30.0),
    "TwoQuadcopters": (2.0, 5.0),
    "F16": ([2.0, 10.0], 5.0),
}

Options = dict[str, Any]


@dataclass
class Tuned:
    """The best barrier of a search, with its filter settings as its defaults, and every trial."""

    barrier: Barrier
    chosen: Options
    trials: list[Options] = field(default_factory=list)


def grid(**axes: Any) -> Iterator[Options]:
    """Yield every combination of the values on the axes."""
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


class Search:
    """Tries barriers and settings from the same starts, and keeps the best. A `slow` method gets a fifth of them."""

    def __init__(self, system: System, starts: int, seed: int, slow: bool, errors: Options | None = None) -> None:
        self.system = system
        self.seed = seed
        self.errors = errors or {}
        count = max(2, starts // 5) if slow else starts
        self.starts = system.sample(np.random.default_rng([seed, 0x7E57]), count)
        self.trials: list[Options] = []
        self.best: tuple[float, Barrier, Options, Options] | None = None

    def attempt(self, barrier: Barrier, built_with: Options, options: Options) -> None:
        """Score one barrier under one filter's options.

        The lowest mean unsafe fraction wins. Fewer leaks, and then smaller corrections, break near ties.
        """
        outcomes = [
            run_episodes(
                self.system,
                SafetyFilter(barrier, shield=False, **options, **self.errors),
                make_agent(name, self.system, np.random.default_rng(self.seed)),
                self.starts,
                **self.errors,
            )
            for name in ((AGENT_UNDER_ERRORS,) if self.errors else AGENTS)
        ]
        unsafe = float(np.mean([outcome.violated for outcome in outcomes]))
        leaked = float(np.mean([outcome.violated & outcome.safe_start for outcome in outcomes]))
        correction = float(np.mean([outcome.correction.sum() / outcome.steps.sum() for outcome in outcomes]))
        self.trials.append({**built_with, **options, "unsafe": unsafe, "leaked": leaked, "correction": correction})
        # Where every start is lost, lasting longer is the only sign of a better setting.
        lasted = float(np.mean([outcome.steps for outcome in outcomes])) / self.system.episode_steps
        score = unsafe + 0.03 * leaked + 0.01 * correction - 0.02 * lasted
        if self.best is None or score < self.best[0]:
            self.best = score, barrier, built_with, options

    def result(self) -> Tuned:
        """Return the best barrier, with the options that it won under as its defaults."""
        assert self.best is not None
        _, barrier, built_with, options = self.best
        vars(barrier).update(options)
        return Tuned(barrier, built_with | options, self.trials)


def _learned(search: Search, train: Callable[..., Barrier], pilots: list[Options], seconds: float, rate: float) -> None:
    """Short runs choose the training settings. A full run follows, and then a search of its filter's settings.

    The short runs stay in the running: longer training does not always help these losses.
    """
    filters = list(grid(alpha=(round(3 * rate, 3), round(12 * rate, 3)), margin=(0.05, 0.2), condition=("discrete",)))
    for settings in pilots:
        pilot = train(search.system, seconds=_PILOT * seconds, seed=search.seed, **settings)
        search.attempt(pilot, {"training": settings | {"seconds": round(_PILOT * seconds, 1)}}, filters[-1])
    assert search.best is not None
    settings = search.best[2]["training"] | {"seconds": seconds}
    final = train(search.system, seed=search.seed, **settings)
    for options in (*filters, {"alpha": 1.0, "margin": 0.1, "condition": "continuous"}):
        search.attempt(final, {"training": settings}, options)


def tune(method: str, system: System, *, seconds: float = 60.0, starts: int = 100, seed: int = 0) -> Tuned:
    """Build one of METHODS for `system`. Learned ones train for `seconds`; MPC is tried on a fifth of `starts`."""
    require_choice("baseline", method, METHODS)
    search = Search(system, starts, seed, method == "MPC")
    rate = 1 / (system.horizon * system.dt)
    conditions = ("discrete", "continuous")
    if method == "LQR":
        for price in (0.03, 0.3, 3.0, 30.0):
            barrier: Barrier = EllipsoidCBF(system, price)
            for options in grid(alpha=[round(f * rate, 3) for f in (1.5, 12)], margin=(0.05,), condition=conditions):
                search.attempt(barrier, {"price": price}, options)
    elif method == "HOCBF":
        pairs = [(round(gain * rate, 3), round(alpha * rate, 3)) for gain in (1.5, 3, 6, 12, 24) for alpha in (6, 24)]
        for gains, alpha in pairs + [_PUBLISHED[name] for name in _PUBLISHED if name == system.name]:
            search.attempt(HigherOrderCBF(system, gains), {"gains": gains}, {"alpha": alpha, "margin": 0.05})
        assert search.best is not None
        _, barrier, built_with, options = search.best
        for finer in grid(margin=(0.0, 0.05, 0.2), condition=conditions):
            search.attempt(barrier, built_with, options | finer)
    elif method == "NCBF":
        pilots = [{"alpha": round(a * rate, 3), "descent_weight": w} for a, w in ((2.4, 1.0), (4.0, 0.4))]
        _learned(search, NeuralCBF.train, pilots, seconds, rate)
    elif method == "NSCBF":
        pilots = [{"smoothing": s, "volume_weight": w} for s, w in ((0.1, 300), (0.3, 100))]
        _learned(search, NonSaturatingCBF.train, pilots, seconds, rate)
    elif method == "MPC":
        for share, tightening in ((0.5, 0.04), (0.75, 0.15), (1.0, 0.04), (1.0, 0.15)):
            steps = max(2, round(share * system.horizon))
            search.attempt(PredictiveFilter(system, steps, tightening), {"steps": steps, "tightening": tightening}, {})
    else:
        for settings in grid(degree=(4, 6) if system.n_x <= 2 else (2,), alpha=[round(f * rate, 3) for f in (6, 30)]):
            barrier = SumOfSquaresCBF(system, **settings)
            for options in grid(margin=(0.0, 0.05), condition=conditions):
                search.attempt(barrier, settings, options)
    return search.result()
