"""Change barriers in mid-episode. A state that one filter keeps safe may be lost to the next."""

from collections.abc import Sequence

import numpy as np

from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import Request


def decide_among(cores: Sequence[FilterCore], request: Request, single: bool) -> tuple[Decision, int]:
    """Each state is filtered by the first of `cores` that has it in its safe set, or else by the first of all.

    Returns the decision, and how many of them are still needed.
    """
    owners, rows = np.zeros(len(request.x), int), np.arange(len(request.x))
    for index, core in enumerate(cores):
        part = request.of(rows)
        safe = core.assess(part, part.queue)[1]
        owners[rows[safe]], rows = index, rows[~safe]
        if not len(rows):
            break
    request = request._replace(stored=None)  # Those plans may be of another's backup policy.
    parts = [
        cores[index].decide(request.of(owners == index), single, explains=True)[:-1] for index in np.unique(owners)
    ]
    order = owners.argsort(kind="stable").argsort()
    columns = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
    return Decision._make([*columns, None]), int(owners.max(initial=0)) + 1
