"""For a model with no useful gradient: search for a backup policy by trial and error, and label whole recoveries."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.untrained.barrier import simple_barrier
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import when_settled
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.iteration import distil
from pncbf_gym.training.improvers.manoeuvres import best_manoeuvres
from pncbf_gym.training.improvers.recoveries import LONGEST_RECOVERY, Recoveries
from pncbf_gym.training.improvers.search import search
from pncbf_gym.training.labels import Labels
from pncbf_gym.training.rounds import Improver, Round
from pncbf_gym.training.settings import Settings

_SEARCH_GAIN = 0.005  # A round that saves a smaller share of the states than this is the last.
_CHANCE = 0.015  # So small a loss may be chance, among the few states that can be afforded.
# The share of `value_steps` and `final_updates` for the value after a search, which only guides hostile agents.
_INTERIM = 0.15
# Contacts make a value rough, and its data are few. So it errs far to the side of caution, and is attacked deep inside.
_CAUTION = 12.0
_ATTACK_MARGIN = 0.35
_MOST_ENVS = 512  # Labels come from up to this many envs at once.
_HORIZONS = 10  # Each of those runs for at least this many horizons.
_DOUBT = 0.1  # A rise of the value by this many levels counts as a rise of 1 in the log-odds of a violation.
_MANOEUVRES = 8


def _visited(barrier: NeuralBarrier) -> Array:
    return barrier.record.visited.reshape(-1, barrier.system.n_x).astype(float)


def risk_of(barrier: Barrier, x: Array) -> Array:
    """Return the chance of a violation that the barrier's value suggests at each state, (N, 1)."""
    return np.asarray(expit(np.fmin(barrier(x)[:, None], 1) / _DOUBT))


def _search(context: Context, barrier: NeuralBarrier) -> BackupPolicy:
    return search(context, barrier.backup.network, _visited(barrier))


class _Labeller:
    """Labels recoveries, with `steps` of the model at each call. The episodes go on from one call to the next."""

    def __init__(self, steps: float) -> None:
        self._steps = steps
        self._recoveries: Recoveries | None = None

    def __call__(self, context: Context, barrier: NeuralBarrier) -> Labels:
        system = context.system
        count = int(np.clip(self._steps // (_HORIZONS * system.horizon), 1, _MOST_ENVS))
        given = _visited(barrier)
        self._recoveries = self._recoveries or Recoveries(
            system, count, True, context.settings.disturbance, given, context.rng
        )
        self._recoveries.given = given
        steps = max(int(self._steps // count), (LONGEST_RECOVERY + 1) * system.horizon)
        stretch = self._recoveries.run(barrier.backup.act, partial(risk_of, barrier), steps)
        return stretch.labels(system, context.rng)


def _rounds(settings: Settings, first: Policy | None, from_nothing: bool) -> list[Round]:
    """Plan to imitate the first policy, to search for better ones, and at last to refine the value alone."""

    def interim(kind: str, improve: Callable[[Context, NeuralBarrier], BackupPolicy], gain: float | None) -> Round:
        label = _Labeller(_INTERIM * settings.value_steps)
        updates = max(1, round(_INTERIM * settings.final_updates))
        attack_margin = _ATTACK_MARGIN if plans or not from_nothing else None  # An attack needs a trained value.
        return Round(kind, improve, gain, label, updates, 1, _CAUTION, attack_margin, _CHANCE)

    plans: list[Round] = []
    if from_nothing and first is not None:
        plans.append(interim("first", partial(distil, first), None))
    for _ in range(settings.polish_rounds):
        plans.append(interim("search", _search, _SEARCH_GAIN))
    label = _Labeller(settings.value_steps / settings.final_passes)
    refine = Round("refine", None, None, label, settings.final_updates, settings.final_passes, _CAUTION, _ATTACK_MARGIN)
    return [*plans, refine]


def _rescue(context: Context, backup: BackupPolicy, lost: Array) -> Array:
    system = context.system
    pushes = np.zeros((len(lost), system.n_u + system.n_x))
    return best_manoeuvres(backup, lost, when_settled(system, 0.0), pushes, context.rng, _MANOEUVRES)[1] <= 0


def _simple_policy(system: System) -> Policy | None:
    """Return the best simple policy that holds the system. One that has a memory acts as at an episode's start."""
    try:
        return simple_barrier(system).backup.act
    except BarrierError:
        return None


def _first_policy(system: System) -> Policy | None:
    return system.declared_policy("policy") or system.model.first_policy(lambda: _simple_policy(system))


BY_SEARCH = Improver(
    _rounds, _first_policy, _rescue, rescuer="A few manoeuvres", remedy="search_steps", holds_alone=False
)
