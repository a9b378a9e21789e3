"""What one stage of the filter hands to the next."""

from typing import NamedTuple, Protocol, runtime_checkable

from pncbf_gym.arrays import Array

PASSED, CORRECTED, BACKUP, BEST_EFFORT = range(4)
STATUS_NAMES = ("passed", "corrected", "backup", "best effort")


class Proposal(NamedTuple):
    """Actions (N, n_u) that float32 holds exactly, their int8 status codes (N,), the states that they lead to
    (N, n_x), and the barrier's values there (N, n_b)."""

    action: Array
    status: Array
    after: Array
    values: Array


class Corrector(Protocol):
    def correct(self, x: Array, nominal: Array) -> Proposal:
        """Propose actions near `nominal` (N, n_u) for the states x (N, n_x)."""


@runtime_checkable
class AllowsForErrors(Protocol):
    """A corrector that is told when the errors change."""

    def retune(self, margin: float, disturbance: float) -> None: ...


@runtime_checkable
class HasOwnCorrector(Protocol):
    """A barrier whose method replaces the CBF-QP with a rule of its own.

    If it names a `corrector_condition`, the rule replaces the QP of that condition alone.
    """

    def corrector(self, solver: str, alpha: float, margin: float) -> Corrector: ...
