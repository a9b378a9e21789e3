"""The shield: commit to the first plan that is certified, as gatekeeper does (Agrawal et al., arXiv:2211.14361)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering.model_error.planners import planner_for
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BEST_EFFORT, Request
from pncbf_gym.filtering.shield import candidates
from pncbf_gym.filtering.shield.last_resort import search
from pncbf_gym.filtering.shield.offer import Corrections, Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.sliding import Sliding
from pncbf_gym.models.comparison import CLEARANCE
from pncbf_gym.plans.plan import FAILED, Plan


class Candidate(NamedTuple):
    """A way to act. Its `planner` certifies what it offers. An `urgent` one is tried even when the time is up."""

    offer: Callable[[Planner, Request], Offer | None]
    planner: Planner
    urgent: bool = False


class Shield(NamedTuple):
    """Tries its `candidates` in order. It knows neither what the model is, nor what the backup policy is.

    Attributes:
        strict: The planner that certifies the agent's actions, and corrections.
        lenient: The planner that certifies the backup policy's actions.
        starts: The planner that judges a state for which no action has been chosen.
    """

    candidates: Sequence[Candidate]
    strict: Planner
    lenient: Planner
    starts: Planner

    def decide(self, request: Request) -> Offer:
        """Return the first certified plan for each state. Where there is none, the last candidate's plan has to do."""
        chosen = None
        waiting = np.arange(len(request.x))  # These rows have no certified plan yet. The request shrinks with them.
        for offer, planner, urgent in self.candidates:
            if not (urgent or request.has_time()):
                continue
            offered = offer(planner, request)
            if offered is None:
                continue
            chosen = offered if chosen is None else chosen.with_rows(waiting, offered)
            refused = planner.refused(offered.plans)
            if not len(refused):
                return chosen
            if offered.reasons is not None:
                request = request._replace(danger=offered.reasons)
            if len(refused) < len(waiting):
                request = request.of(refused)
                waiting = waiting[refused]
        assert chosen is not None
        chosen.status[waiting] = BEST_EFFORT
        chosen.plans.ending[waiting] = FAILED
        return chosen

    def admit(self, request: Request) -> Plan:
        """Return the backup policy's plan from each state as a start. It has FAILED if it cannot be certified."""
        plans = self.starts.plan(request, request.queue[:, :0])
        plans.ending[self.starts.refused(plans)] = FAILED
        return plans


def _near_nominal(planner: Planner, barrier: Barrier, qp: Corrections | None, shield_first: bool) -> list[Candidate]:
    """Return the candidates that offer the agent's action, or one near it."""
    errors = planner.errors
    # The shield can miss the worst bounded error, so under such errors a trained barrier's QP always has its say.
    qp_must_agree = errors.needs_room and not errors.random and barrier.adversary is not None
    tries_agents_first = qp is None or (shield_first and not qp_must_agree)
    skips_costly_tries = planner.prunes and barrier.system.choices is None
    found = []
    if errors.is_certain:
        found.append(Candidate(candidates.planned_action, planner, urgent=True))
    if tries_agents_first:
        found.append(Candidate(candidates.agents_action, planner))
    if tries_agents_first and skips_costly_tries:
        found.append(Candidate(partial(candidates.if_patient, candidates.agents_action_held), planner))
    if isinstance(qp, Sliding):
        found.append(Candidate(candidates.hurried_action, planner))
    if qp is not None:
        found.append(Candidate(partial(qp, refused=tries_agents_first), planner))
    # Under errors, the more actions are tried, the likelier one passes by chance. Sliding tries such actions itself.
    if errors.is_certain and not isinstance(qp, Sliding):
        nearer = candidates.nearer_actions
        found.append(Candidate(partial(candidates.if_patient, nearer) if skips_costly_tries else nearer, planner))
    return found


def shield_for(
    barrier: Barrier, errors: Uncertainty, margin: float, qp: Corrections | None, shield_first: bool
) -> Shield:
    """Return the shield of a barrier, for an env that has these `errors`.

    Args:
        margin: The least distance to keep from the limits, in levels.
        qp: The source of corrections, if there is one.
        shield_first: Whether the agent's action is tried as it is. Otherwise it must meet the QP's condition too.
    """
    tightening = math.sinh(max(errors.room, margin)) + barrier.system.slack + barrier.tightening
    strict = planner_for(barrier, errors, max(tightening, CLEARANCE))
    order = _near_nominal(strict, barrier, qp, shield_first)

    # The backup policy need not beat the worst error. On an exact model its plans need only keep h <= 0.
    exact = errors.without_bounds()
    lenient = planner_for(barrier, exact, tightening if errors.needs_room else 0.0)
    if errors.is_certain and isinstance(barrier, RolloutBarrier):
        order.append(Candidate(partial(candidates.retreating_action, strict), lenient))
        order.append(Candidate(partial(candidates.local_backups_action, barrier.robots), lenient))
    if errors.is_certain:
        order.append(Candidate(candidates.stored_plan, lenient, urgent=True))
    order.append(Candidate(partial(candidates.backups_action, exact=errors.is_certain), lenient, urgent=True))
    plain = planner_for(barrier, replace(exact, missed=0), 0.0)
    order.append(Candidate(partial(search, plain=plain, held=planner_for(barrier, exact, 0.0)), lenient))
    return Shield(order, strict, lenient, planner_for(barrier, errors, tightening))
