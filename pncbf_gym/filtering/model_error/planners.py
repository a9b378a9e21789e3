"""Choose the planner that allows for some errors."""

from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.tube import TubePlanner
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.model_error.worst_case import AdversaryPlanner, CornerPlanner, WorstCasePlanner
from pncbf_gym.filtering.shield.planner import Planner


def planner_for(barrier: Barrier, errors: Uncertainty, tightening: float) -> Planner:
    """Return a planner whose certified plans stay `tightening` from every limit under the `errors`."""
    if errors.tube is not None:
        return TubePlanner(barrier, errors, tightening)
    if errors.is_bounded_error and barrier.adversary is not None:
        return AdversaryPlanner(barrier, errors, tightening)
    if errors.is_bounded_error:
        return CornerPlanner(barrier, errors, tightening)
    assert barrier.backup is not None
    # A missed cycle holds the last command, which may be what the backup policy does anyway.
    if errors.random or (errors.missed and not barrier.backup.holds_command):
        return WorstCasePlanner(barrier, errors, tightening)
    return Planner(barrier, errors, tightening)
