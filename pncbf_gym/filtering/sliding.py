"""The CBF-QP on the slopes of rollouts, for a barrier that has no network. With it, an agent slides along a limit."""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import after_steps, levels_of, when_settled
from pncbf_gym.barriers.barrier import NUDGE
from pncbf_gym.barriers.plan import NEVER
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering import active_set
from pncbf_gym.filtering.candidates import Offer
from pncbf_gym.filtering.planner import Planner
from pncbf_gym.filtering.proposal import CORRECTED, Request

_FURTHER = (1.0, 4.0)  # The margins that are tried in turn, as multiples of the filter's.
_FRESH_FOR = 8  # Where steps are costly, slopes serve for so many corrections in a row, or until one is refused.
_GLIMPSE = 8  # And they are first taken over so many steps alone.


class _Slopes(NamedTuple):
    """V ≈ values + slopes @ (the action in half-ranges - about)."""

    about: Array
    values: Array
    slopes: Array
    age: int = 0

    def refusing(self, action: Array) -> "_Slopes":
        """About an action whose own rollout, which went further, has found no room."""
        values = self.values + self.slopes @ (action - self.about)
        values[values.argmax()] = max(values.max(), 0.0)
        return self._replace(about=action.copy(), values=values)


class Sliding:
    """Keeps W = V + margin within W(next) <= exp(-alpha dt) W(now), or at once where an action has been `refused`."""

    def __init__(self, barrier: RolloutBarrier, alpha: float, margin: float) -> None:
        self._system, self._barrier, self._margin = barrier.system, barrier, margin
        self._factor, self._known = math.exp(-alpha * barrier.system.dt), dict[int, _Slopes]()
        self._free = np.flatnonzero(~np.broadcast_to(barrier.backup.kept, barrier.system.n_u))

    def _values(self, planner: Planner, request: Request, actions: Array, most: int = NEVER) -> Array:
        """V after each of the `actions` (N, K, n_u), by rollouts that go on through a violation: (N, K, n_h)."""
        system, costly = self._system, self._barrier.stopping.is_costly
        terminal = after_steps(system, min(self._barrier.stopping.steps, most)) if costly else when_settled(system)
        plans = planner.roll_out(request.repeated(actions.shape[1]), actions.reshape(-1, 1, system.n_u), terminal)
        return levels_of(system, plans.peaks).reshape(*actions.shape[:2], -1)

    def _measured(self, planner: Planner, request: Request, about: Array, most: int) -> list[_Slopes]:
        system, free = self._system, self._free
        nudges = np.where(about[:, free] > 0, -NUDGE, NUDGE)
        tried = about[:, None] + np.pad(nudges[:, :, None] * np.eye(system.n_u)[free], [(0, 0), (1, 0), (0, 0)])
        values = self._values(planner, request, system.control_centre + system.control_radius * tried, most)
        slopes = np.zeros((len(about), system.n_h, system.n_u))
        slopes[:, :, free] = ((values[:, 1:] - values[:, :1]) / nudges[:, :, None]).swapaxes(1, 2)
        return list(map(_Slopes, about, values[:, 0], slopes))

    def _nearest(self, wanted: Array, planes: list[_Slopes], highest: Array) -> Array:
        """To the `wanted` action, in half-ranges. Where none is low enough, it is the nearest miss."""
        rows, answer = np.vstack([plane.slopes for plane in planes]), np.empty(len(wanted))
        bounds = np.concatenate([highest - plane.values + plane.slopes @ plane.about for plane in planes])
        with np.errstate(all="ignore"):
            active_set.solve(rows, bounds, wanted, answer, active_set.workspace.py_func(*rows.shape))  # type: ignore[attr-defined]
        return np.nan_to_num(answer).clip(-1, 1)

    def _offer(self, planner: Planner, request: Request, answers: Array) -> Offer:
        system = self._system
        actions = system.control_centre + system.control_radius * answers
        system.actions.admit(actions)
        unchanged = np.abs(actions - request.nominal) < 1e-5 * system.control_radius
        return Offer.of(planner.plan(request, np.where(unchanged, request.nominal, actions)[:, None]), CORRECTED)

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        system, count = self._system, len(request.x)
        wanted, now = (request.nominal - system.control_centre) / system.control_radius, np.zeros((count, system.n_h))
        if not refused:
            now = self._values(planner, request, planner.backup.act(request.x, request.memory)[:, None])[:, 0]
        episodes = [-1] * count if request.episodes is None else request.episodes.tolist()
        known = (self._known.get(key) if refused else None for key in episodes)
        planes = [
            [] if plane is None else [plane.refusing(action)] for plane, action in zip(known, wanted, strict=True)
        ]
        chosen, waiting, answers = Offer.of(planner.nothing(count), CORRECTED), np.arange(count), wanted.copy()
        for attempt, further in enumerate((_FURTHER[0], *_FURTHER)):
            # The first attempt is with the slopes of an earlier step, and each later one adds those at the last answer.
            if attempt:
                answers[waiting] = wanted[waiting] if attempt == 1 else answers[waiting]
                measured = self._measured(
                    planner, request.of(waiting), answers[waiting], _GLIMPSE if attempt == 1 else NEVER
                )
                for row, plane in zip(waiting, measured, strict=True):
                    fresh = [old for old in planes[row] if not old.age]
                    planes[row] = [*fresh, plane.refusing(answers[row]) if refused else plane]
            if len(rows := np.array([row for row in waiting if planes[row]], int)):
                margin = further * self._margin
                highest = self._factor * (not refused) * np.minimum(now + margin, 0) - margin
                answers[rows] = [self._nearest(wanted[row], planes[row], highest[row]) for row in rows]
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), answers[rows]))
            if not len(waiting := planner.refused(chosen.plans)) or not request.has_time():
                break
        self._remember(planner, episodes, planes, answers, chosen)
        return chosen

    def _remember(
        self, planner: Planner, episodes: list[int], planes: list[list[_Slopes]], answers: Array, chosen: Offer
    ) -> None:
        """The slopes of each certified answer, about where its own rollout has shown V to be."""
        values, refused, self._known = levels_of(self._system, chosen.plans.peaks), planner.refused(chosen.plans), {}
        for row, key in enumerate(episodes if self._barrier.stopping.is_costly else ()):
            if key >= 0 and row not in refused and (plane := planes[row][-1]).age < _FRESH_FOR:
                self._known[key] = _Slopes(answers[row].copy(), values[row], plane.slopes, plane.age + 1)
