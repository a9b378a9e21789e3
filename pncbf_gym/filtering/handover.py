"""Change barriers in mid-episode. A state that one filter keeps safe may be lost to the next."""

from collections.abc import Sequence

import numpy as np

from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import Request


def decide_among(cores: Sequence[FilterCore], request: Request, single: bool) -> tuple[Decision, int]:
    """Filter each state by the newest filter that has it in its safe set, or by the newest of all if none has.

    Args:
        cores: The filters, from the newest to the oldest.

    Returns:
        The decision, and how many of the filters, from the newest on, are still needed.
    """
    owners = np.zeros(len(request.x), int)
    unclaimed = np.arange(len(request.x))
    for index, core in enumerate(cores):
        part = request.of(unclaimed)
        is_safe = core.assess(part, part.queue)[1]
        owners[unclaimed[is_safe]] = index
        unclaimed = unclaimed[~is_safe]
        if not len(unclaimed):
            break
    request = request._replace(stored=None)  # A stored plan may end in the backup policy of another filter.
    parts = [cores[index].decide(request.of(owners == index), single, explains=True) for index in np.unique(owners)]
    # The parts are grouped by filter, so their rows are put back in order. Their plans are dropped.
    order = owners.argsort(kind="stable").argsort()
    columns = [np.concatenate(column)[order] for column in zip(*(part[:-1] for part in parts), strict=True)]
    return Decision._make([*columns, None]), int(owners.max(initial=0)) + 1
