"""The warnings that a filter gives when it can no longer keep its promise. Each is given once."""

import traceback
from typing import Protocol

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import warn
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.model_error.monitor import Departure
from pncbf_gym.filtering.proposal import BEST_EFFORT
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.models.system import System

# Each kind of warning is known by its first words.
DEPARTS = "The env departs"
UNDECLARED = "The env does more"
NO_PLAN = "No safe action"
NO_START = "None of"
BROKEN = "A limit was broken"
RAISED = "The env's step raised"
OVERRULED = "The env says"
# A caller whose very task is to count failures can silence the warnings of them by this pattern.
ALARMS = f"{DEPARTS}|{NO_PLAN}|{BROKEN}"


class Episodes(Protocol):
    """What the warnings need to know of a `Session`: its filter, its budget, and which envs began in the safe set."""

    core: FilterCore
    budget: Budget | None
    began_safe: Array


class Alarms:
    """Gives the warnings of one filter.

    Args:
        remedy: What the user is told to do about an env that departs from its model.

    Attributes:
        given: The kinds of warning that have been given.
    """

    def __init__(self, system: System, remedy: str) -> None:
        self._system = system
        self._remedy = remedy
        self.given: set[str] = set()

    @property
    def is_first_departure(self) -> bool:
        """Whether no departure from the model has been warned of yet."""
        return DEPARTS not in self.given

    def _say(self, kind: str, message: str) -> None:
        self.given.add(kind)
        warn(f"{kind} {message} This warning is given once.")

    def _difference(self, departure: Departure) -> str:
        """Say which state or limit has departed from the model, and give both values."""
        system = self._system
        names = [*system.state_names, *(f"the limit {name}" for name in system.constraint_names)]
        actual = np.append(departure.actual, system.h(departure.actual))[departure.entry]
        predicted = np.append(departure.predicted, system.h(departure.predicted))[departure.entry]
        return f"{names[departure.entry]} became {actual:.6g} where the model gave {predicted:.6g}"

    def undeclared(self, departure: Departure) -> None:
        """Warn that the env's step does more than its declared system, so that copies of the env take over."""
        self._say(
            UNDECLARED,
            f"than {self._system.name} declares: {self._difference(departure)}. From now on the filter takes the env's "
            "own step, on copies, which is slower. Check frames= and control=, or wrap the env with h= in place of "
            "system=.",
        )

    def no_safe_start(self, attempts: int, cause: str) -> None:
        """Warn that so many resets in a row all began outside the safe set. The `cause` is that of the last."""
        if NO_START not in self.given:
            self._say(
                NO_START,
                f"{attempts} resets of {self._system.name} began inside the filter's safe set, so the last one was "
                f'taken. {cause} Watch info["in_safe_set"], or narrow the env\'s starts.',
            )

    def departure(self, departure: Departure | None) -> None:
        """Warn of a step that has departed from the model, if there is one."""
        if departure is not None:
            self._say(
                DEPARTS,
                f"from {self._system.name}'s model: {self._difference(departure)}. The filter "
                f'leaves more room while that lasts, as info["room"] shows, but it may fail. {self._remedy}',
            )

    def _cause(self, session: Episodes, row: int) -> str:
        """Give the likeliest reason that one env has left the safe set, and the remedy."""
        self._system.model.functions.warn_of_changes()
        if self._system.model.functions.h_has_changed:
            return "h has changed, perhaps too late to keep the new limit. Change a limit between episodes, or slowly."
        if DEPARTS in self.given:
            return "The env has departed from its model. Correct the model, or declare its error."
        if not self._began_safe[row]:
            return 'The episode began outside the safe set. Check info["in_safe_set"], or narrow the env\'s starts.'
        if session.budget is not None and session.budget.ran_out:
            return "The time ran out before a plan was certified. Raise time_budget, or free a core."
        if not session.core.shield:
            return "Without the shield, the filter trusts its barrier. Leave the shield on, or raise margin."
        if not session.core.errors.is_certain:
            return "Its steps are uncertain, so the filter has a failure rate. Raise margin, and bound it with verify."
        return (
            "Either the state was put outside the safe set, or the danger lay beyond the end of the shield's plans. "
            "Check in_safe_set at the start, or train a barrier on this env, with a longer horizon if need be."
        )

    def decision(self, decision: Decision, session: Episodes, envs: Array) -> None:
        """Warn if a decision holds a `best effort`. It has the same number of rows for each of the `envs`."""
        self._began_safe = session.began_safe.copy()  # By the time of a violation, its env may have restarted.
        # A status is one byte, and searching bytes is far faster than comparing a small array.
        if NO_PLAN not in self.given and BEST_EFFORT in decision.status.tobytes():
            rows_per_env = len(decision.status) // len(envs)
            cause = self._cause(session, envs[decision.status.argmax() // rows_per_env])
            self._say(NO_PLAN, f"was found for {self._system.name}, so the filter acts as a `best effort`. {cause}")

    def index_errors(self, simulators: Array) -> None:
        """Warn of an IndexError in a simulated step. It counts as unsafe, so a bug would act as an unseen wall."""
        for simulator in simulators:
            if RAISED not in self.given and simulator and isinstance(simulator.failure, IndexError):
                place = traceback.extract_tb(simulator.failure.__traceback__)[-1]
                self._say(
                    RAISED,
                    f"{simulator.failure!r} on a copy, in line {place.lineno} of {place.filename}. The filter keeps "
                    "the agent away from such states. Mend the step, or raise an ArithmeticError where that is meant.",
                )

    def violation(self, h: Array, session: Episodes) -> None:
        """Warn of the highest of the limit values h (N, n_h) after a step that has broken a limit."""
        if BROKEN not in self.given and OVERRULED not in self.given:
            row, entry = divmod(int(np.fmin(h, np.inf).argmax()), h.shape[1])
            name = self._system.constraint_names[entry]
            cause = self._cause(session, row)
            self._say(BROKEN, f"behind the filter: {self._system.name}'s {name}, by {h[row, entry]:.3g}. {cause}")

    def overruled(self, highest: float) -> None:
        """Warn that the env's own rule has found a limit broken where h was no more than `highest`."""
        if OVERRULED not in self.given:
            self._say(
                OVERRULED,
                f"that a limit was broken where {self._system.name}'s h is at most {highest:.3g}. Its rule is no "
                "longer the one that the filter keeps, and such steps count as violations. Change an env before you "
                "wrap it, and train a barrier for it with train(env).",
            )
