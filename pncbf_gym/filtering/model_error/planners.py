"""Choose the planner that allows for some errors."""

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.model_error.worst_case import AdversaryPlanner, CornerPlanner, WorstCasePlanner
from pncbf_gym.filtering.shield.planner import Planner


def planner_for(barrier: Barrier, errors: Uncertainty, tightening: float) -> Planner:
    """Return a planner whose certified plans stay `tightening` from every limit under the `errors`."""
    if errors.is_bounded_error and barrier.adversary is not None:
        return AdversaryPlanner(barrier, errors, tightening)
    if errors.is_bounded_error:
        return CornerPlanner(barrier, errors, tightening)
    if errors.random or errors.missed:
        return WorstCasePlanner(barrier, errors, tightening)
    return Planner(barrier, errors, tightening)
