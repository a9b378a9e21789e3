"""The shield: commit to the first plan that is certified, as gatekeeper does (Agrawal et al., arXiv:2211.14361)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.planners import planner_for
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BEST_EFFORT, Request
from pncbf_gym.filtering.shield import candidates
from pncbf_gym.filtering.shield.candidates import Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.sliding import Sliding
from pncbf_gym.models.comparison import CLEARANCE
from pncbf_gym.plans.plan import FAILED, Plan


class Candidate(NamedTuple):
    """What it offers, if anything, is for its own `planner` to certify. An `urgent` one is tried even out of time."""

    offer: Callable[[Planner, Request], Offer | None]
    planner: Planner
    urgent: bool = False


class Shield(NamedTuple):
    """It knows neither what the model is, nor what the backup policy is. `starts` judges a state with no action."""

    candidates: Sequence[Candidate]
    starts: Planner

    def decide(self, request: Request) -> Offer:
        """The first plan that is certified, for each state. Where there is none, the last candidate's has to do."""
        chosen, rest, waiting = None, request, np.arange(len(request.x))
        for offer, planner, urgent in self.candidates:
            if not (urgent or rest.has_time()) or (offered := offer(planner, rest)) is None:
                continue
            chosen = offered if chosen is None else chosen.with_rows(waiting, offered)
            if not len(refused := planner.refused(offered.plans)):
                return chosen
            if offered.reasons is not None:
                rest = rest._replace(danger=offered.reasons)
            if len(refused) < len(waiting):
                rest, waiting = rest.of(refused), waiting[refused]
        assert chosen is not None
        chosen.status[waiting], chosen.plans.ending[waiting] = BEST_EFFORT, FAILED
        return chosen

    def admit(self, request: Request) -> Plan:
        """The backup policy's plan from each state as a start. It has FAILED if it cannot be certified."""
        plans = self.starts.plan(request, request.queue[:, :0])
        plans.ending[self.starts.refused(plans)] = FAILED
        return plans


def shield_for(barrier: Barrier, errors: Uncertainty, margin: float, qp: Any, first: bool) -> Shield:
    """The candidates in their order.

    Args:
        margin: In levels: the least distance to keep from the limits.
        qp: What the QP offers, if there is one. It is told whether the agent's action has been `refused`.
        first: Whether the agent's action is tried as it is. Otherwise it must meet the condition of the QP too.
    """
    tightening = math.sinh(max(errors.room, margin)) + barrier.system.slack + barrier.tightening
    strict = planner_for(barrier, errors, max(tightening, CLEARANCE))
    # The backup policy need not beat the worst error. On an exact model it may use up the tightening.
    exact = replace(errors, disturbance=0.0, drift=0 * errors.drift, noise=0 * errors.noise, random=False)
    lenient = planner_for(barrier, exact, tightening * errors.needs_room)
    plain, held = planner_for(barrier, replace(exact, missed=0), 0.0), planner_for(barrier, exact, 0.0)
    certain = errors.is_certain  # Otherwise each further try would be a try of its luck.
    # The shield can miss the worst bounded error, so under such errors the QP always has its say.
    first = qp is None or (first and (errors.random or not errors.needs_room or barrier.adversary is None))
    sparing = strict.prunes and barrier.system.choices is None
    nearer = partial(candidates.if_patient, candidates.nearer_actions) if sparing else candidates.nearer_actions
    order = [
        (certain, Candidate(candidates.planned_action, strict, urgent=True)),
        (first, Candidate(candidates.agents_action, strict)),
        (first and sparing, Candidate(partial(candidates.if_patient, candidates.agents_action_held), strict)),
        (qp is not None, Candidate(qp and partial(qp, refused=first), strict)),
        (certain and not isinstance(qp, Sliding), Candidate(nearer, strict)),
        (certain, Candidate(candidates.stored_plan, lenient, urgent=True)),
        (True, Candidate(partial(candidates.backups_action, exact=certain), lenient, urgent=True)),
        (True, Candidate(partial(candidates.search, plain=plain, held=held), lenient)),
    ]
    return Shield([candidate for used, candidate in order if used], planner_for(barrier, errors, tightening))
