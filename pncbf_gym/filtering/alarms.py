"""What a filter says, once each, when it can no longer keep its promise."""

from typing import Protocol

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import warn
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.model_error.monitor import Departure
from pncbf_gym.filtering.proposal import BEST_EFFORT
from pncbf_gym.models.system import System

DEPARTS = "The env departs"
UNDECLARED = "The env does more"
NO_PLAN = "No safe action"
NO_START = "None of"
BROKEN = "A limit was broken"
OVERRULED = "The env says"
ALARMS = f"{DEPARTS}|{NO_PLAN}|{BROKEN}"  # For a caller whose very task is to count these.


class Episodes(Protocol):
    """The filter as it now stands, and whether each env's episode began in its safe set."""

    core: FilterCore
    began_safe: Array


class Alarms:
    """The warnings of one filter. `remedy` is for an env that departs from its model."""

    def __init__(self, system: System, remedy: str) -> None:
        self._system = system
        self._remedy = remedy
        self.given: set[str] = set()

    @property
    def is_first_departure(self) -> bool:
        return DEPARTS not in self.given

    def _say(self, kind: str, message: str) -> None:
        self.given.add(kind)
        warn(f"{kind} {message} This warning is given once.")

    def _difference(self, departure: Departure) -> str:
        system = self._system
        name = (*system.state_names, *(f"the limit {name}" for name in system.constraint_names))[departure.entry]
        actual, predicted = (
            np.append(x, system.h(x))[departure.entry] for x in (departure.actual, departure.predicted)
        )
        return f"{name} became {actual:.6g} where the model gave {predicted:.6g}"

    def undeclared(self, departure: Departure) -> None:
        self._say(
            UNDECLARED,
            f"than {self._system.name} declares: {self._difference(departure)}. From now on the filter takes the env's "
            "own step, on copies, which is slower. Check frames= and control=, or wrap the env with h= in place of "
            "system=.",
        )

    def no_safe_start(self, attempts: int) -> None:
        if NO_START not in self.given:
            self._say(
                NO_START,
                f"{attempts} resets of {self._system.name} began inside the filter's safe set, so the last one was "
                'taken. Watch info["in_safe_set"], or narrow the env\'s starts.',
            )

    def departure(self, departure: Departure | None) -> None:
        if departure is None:
            return
        self._say(
            DEPARTS,
            f"from {self._system.name}'s model: {self._difference(departure)}. The filter "
            f'leaves more room while that lasts, as info["room"] shows, but it may fail. {self._remedy}',
        )

    def _cause(self, session: Episodes, row: int) -> str:
        """The likeliest reason that an env has left the safe set, and the remedy."""
        model = self._system.model
        if model.functions.h_has_changed:
            return "h has changed, perhaps too late to keep the new limit. Change a limit between episodes, or slowly."
        if DEPARTS in self.given:
            return "The env has departed from its model. Correct the model, or declare its error."
        if not self._began_safe[row]:
            return 'The episode began outside the safe set. Check info["in_safe_set"], or narrow the env\'s starts.'
        if not session.core.shield:
            return "Without the shield, the filter trusts its barrier. Leave the shield on, or raise margin."
        if not session.core.errors.is_certain:
            return "Its steps are uncertain, so the filter has a failure rate. Raise margin, and bound it with verify."
        return (
            "Either the state was put outside the safe set, or the danger lay beyond the end of the shield's plans. "
            "Check in_safe_set at the start, or train a barrier on this env, with a longer horizon if need be."
        )

    def decision(self, decision: Decision, session: Episodes, envs: Array) -> None:
        """Warn of a best effort. The decision has the same number of rows for each of the `envs`."""
        self._began_safe = session.began_safe.copy()  # By the time of a violation, its env may have restarted.
        if NO_PLAN not in self.given and BEST_EFFORT in decision.status.tobytes():
            row = int(decision.status.argmax())
            cause = self._cause(session, envs[row * len(envs) // len(decision.status)])
            self._say(NO_PLAN, f"was found for {self._system.name}, so the filter acts as a `best effort`. {cause}")

    def violation(self, h: Array, session: Episodes) -> None:
        """`h` (N, n_h) is where a step has led, and some of it is over 0."""
        if BROKEN not in self.given and OVERRULED not in self.given:
            row, entry = divmod(int(np.fmin(h, np.inf).argmax()), h.shape[1])
            name, cause = self._system.constraint_names[entry], self._cause(session, row)
            self._say(BROKEN, f"behind the filter: {self._system.name}'s {name}, by {h[row, entry]:.3g}. {cause}")

    def overruled(self, highest: float) -> None:
        if OVERRULED not in self.given:
            self._say(
                OVERRULED,
                f"that a limit was broken where {self._system.name}'s h is at most {highest:.3g}. Its rule is no "
                "longer the one that the filter keeps, and such steps count as violations. Change an env before you "
                "wrap it, and train a barrier for it with train(env).",
            )
