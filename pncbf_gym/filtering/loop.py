"""The cycles of a control loop that has no env: readings that are lost, cycles that are missed, commands in flight."""

import gc
import threading
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, warn
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.session import Session
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.supervisor import Supervisor
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.readers.given import GivenStates


class _OfModel:
    """Calls the methods of a system's model. A system can be pickled, and its model cannot."""

    def __init__(self, system: System) -> None:
        self._system = system

    def simulator(self) -> Any:
        return self._system.model.simulator_of_states()

    def describe_at(self, x: Array) -> dict[int, str]:
        return self._system.model.describe_limits(x)


class Loop:
    """Takes successive calls as successive cycles. The caller holds `lock` for the whole of a cycle.

    Args:
        monitors: Compare each reading with the model.
        restarts: Take a reading that is far from its prediction for the start of a new episode.

    Attributes:
        shape: That of the last reading, or None if this episode has had none.
        supervisor: That of the last batch, or None if there has been none.
        last: The decision whose result the next reading shows, if there is one.
    """

    def __init__(self, core: FilterCore, *, monitors: bool, restarts: bool, budget: Budget | None) -> None:
        self._core = core
        self._monitors = monitors
        self._restarts = restarts
        self._budget = budget
        model = _OfModel(core.system)
        self._reader = GivenStates(model.simulator, model.describe_at)
        self.supervisor: Supervisor | None = None
        self.lock = threading.Lock()
        self.reset(None)

    def reset(self, pending: Any) -> None:
        """Begin an episode. `pending` are actions (n_u,) or batches of them, oldest first.

        The middle action takes the place of any earlier ones.
        """
        system = self._core.system
        delay = self._core.errors.delay
        u = as_floats([] if pending is None else pending, "list of pending commands")
        if u.ndim == 0 or len(u) > delay:
            raise InputError(
                f"pending is {pending!r}, and with action_delay={delay} at most {delay} commands are in flight. Pass a "
                "list of them, and declare a delay of as many steps."
            )
        self._queue = None
        if len(u):
            count = u.shape[1] if u.ndim == 3 or (u.ndim == 2 and system.n_u == 1) else 1
            shape = (len(u), system.n_u) if count == 1 and u.ndim < 3 else (len(u), count, system.n_u)
            commands = as_shaped(u, shape, "list of pending commands").reshape(len(u), count, -1)
            self._queue = np.tile(system.control_centre, (count, delay, 1))
            self._queue[:, delay - len(u) :] = system.clip(commands).swapaxes(0, 1)
        self._skipped = 0
        self.shape: tuple[int, ...] | None = None
        self.last: Decision | None = None

    def _simulators(self, x: Array) -> Array | None:
        self._reader.x = x
        return self._reader.simulators() if self._core.shield else None

    def is_safe(self, x: Array) -> Array:
        """Return whether each state is safe as the start of an episode."""
        with self.lock:
            system = self._core.system
            system.model.follow_h()
            x = system.model.completed(x)
            latest = self._reader.x
            simulators = self._simulators(x)
            self._reader.x = latest
            return self._core.assess(Request(x, x, x, simulators=simulators), self._first_queue(len(x)))[1]

    def _first_queue(self, count: int) -> Array | None:
        """Return the actions in flight before the episode's first reading, (count, delay, n_u), if any were given."""
        if self._queue is None or self.shape is not None:
            return None
        if len(self._queue) not in (1, count):
            raise InputError(f"The pending commands are for {len(self._queue)} states. Pass as many, not {count}.")
        return np.broadcast_to(self._queue, (count, *self._queue.shape[1:])).copy()

    def _new_supervisor(self, count: int) -> Supervisor:
        supervisor = Supervisor(self._core, self._reader, count, self._budget)
        if self.supervisor is not None:  # A filter gives each warning once, whatever the sizes of its batches.
            supervisor.alarms.given = self.supervisor.alarms.given
        return supervisor

    def begin_cycle(self, reading: Array | None) -> tuple[Supervisor, Array | None]:
        """Start the clock, and take in a reading in the caller's shape, or None if it was lost.

        Returns the supervisor, and the whole states (N, n_x) if there was a reading.
        """
        if self._budget is not None:
            self._budget.start()
        self._skipped = 0
        supervisor = self.supervisor
        last = self.last
        self.last = None
        if reading is None:
            assert supervisor is not None
            horizon = self._core.system.horizon
            if supervisor.session.blind >= horizon:
                warn(f"There has been no reading for {horizon} cycles or more. The filter has only its model.")
            return supervisor, None
        x = self._reader.x = self._core.system.model.completed(reading.reshape(-1, reading.shape[-1]))
        if supervisor is None or supervisor.session.count != len(x):
            supervisor = self.supervisor = self._new_supervisor(len(x))
            supervisor.restart(queue=self._first_queue(len(x)))
        elif self.shape is None:
            supervisor.restart(queue=self._first_queue(len(x)))
        elif last is not None:
            self._take_in(supervisor, last, x)
        self.shape = reading.shape
        return supervisor, x

    def _take_in(self, supervisor: Supervisor, last: Decision, x: Array) -> None:
        """Take in the states that the `last` decision has led to."""
        session = supervisor.session
        supervisor.account(last, self._core.system.h(x), warns=self._monitors)
        if session.blind:  # The bounds of one step say nothing of the model's error over several.
            return
        if self._monitors:
            supervisor.alarms.departure(supervisor.follow(x)[1])
        elif self._restarts and (jumped := session.has_jumped(x)).any():
            supervisor.restart(jumped)

    def describe(self) -> str:
        """Describe the filter at the last reading, or at a start if there has been none."""
        with self.lock:
            if not len(self._reader.x):
                self._reader.x = self._core.system.sample_start(np.random.default_rng(0), 1)
            return (self.supervisor or self._new_supervisor(1)).describe(self._reader.x)

    def warm_up(self) -> None:
        """Leave nothing to compile or import."""
        core = self._core
        system = core.system
        x, simulators = system.first_start()
        session = Session(core, 1, budget=self._budget)
        session.assess(x, simulators=simulators)
        for nominal in (system.control_high[None], system.control_low[None]):
            if self._budget is not None:
                self._budget.start()
            decision = session.decide(x, nominal.copy(), single=True, simulators=simulators)
            session.follow(decision.after)
        self._new_supervisor(1).account(decision, system.h(system.model.completed(x)), warns=False)
        queue = np.tile(nominal, (1, core.errors.delay, 1))
        core.warm_up(Request(x, nominal.copy(), queue, simulators=simulators, places=np.zeros(1, np.int64)))
        gc.collect()  # Compiling leaves so many objects that Python would soon stop for a fifth of a second to do this.

    def skip(self) -> None:
        """Take in a cycle in which the last actions were sent again."""
        with self.lock:
            self._skipped += 1
            if self.supervisor is not None and self.shape is not None:
                self.supervisor.session.skip()
            elif self._queue is not None:
                self._queue = np.concatenate([self._queue[:, 1:], self._queue[:, -1:]], axis=1)
        missed = self._core.errors.missed
        if self._skipped == missed + 1:
            warn(
                f"More cycles in a row were missed than missed_steps={missed} allows for, so an action has been held "
                "for longer than it was checked for. Raise missed_steps."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.Lock())
