"""The cycles of a control loop that has no env: readings that are lost, cycles that are missed, commands in flight."""

import gc
import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.filtering.alarms import Alarms
from pncbf_gym.filtering.budget import Budget
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.session import Session
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.simulators.origins import Origins


class Loop(Transient):
    """Takes successive calls as successive cycles, one thread at a time.

    Args:
        monitors: Compare each reading with the model.
        restarts: Take a reading that is far from its prediction for the start of a new episode.

    Attributes:
        shape: That of the last reading, or None if this episode has had none.
    """

    def __init__(self, core: FilterCore, *, monitors: bool, restarts: bool, budget: Budget | None) -> None:
        self._budget, self._chunked = budget, False
        self._core, self._monitors, self._restarts = core, monitors, restarts
        self._session: Session | None = None
        self._lock, self._alarms = threading.Lock(), Alarms(core.system)
        self.reset(None)

    def reset(self, pending: Any) -> None:
        """`pending` are actions (n_u,) or batches of them, oldest first. The centre takes the place of earlier ones."""
        system, delay = self._core.system, self._core.errors.delay
        u = as_floats([] if pending is None else pending, "list of pending commands")
        if u.ndim == 0 or len(u) > delay:
            raise InputError(
                f"pending is {pending!r}, and with action_delay={delay} at most {delay} commands are in flight. Pass a "
                "list of them, and declare a delay of as many steps."
            )
        count = u.shape[1] if u.ndim == 3 or (u.ndim == 2 and system.n_u == 1) else 1
        queue = np.tile(system.control_centre, (count, delay, 1))
        if len(u):
            shape = (len(u), system.n_u) if count == 1 and u.ndim < 3 else (len(u), count, system.n_u)
            commands = as_shaped(u, shape, "list of pending commands").reshape(len(u), count, -1)
            queue[:, delay - len(u) :] = system.clip(commands).swapaxes(0, 1)
        self._queue, self._skipped = queue if len(u) else None, 0
        self.shape: tuple[int, ...] | None = None

    @cached_property
    def _simulator(self) -> Origins | None:
        return Origins(model) if (model := self._core.system.model).copies and self._core.shield else None

    def _origins(self, count: int) -> Array | None:
        return None if self._simulator is None else self._simulator.without_env(count)

    def is_safe(self, x: Array) -> Array:
        """As the start of an episode."""
        with self._lock:
            self._core.system.model.follow_h()
            return self._core.assess(x, self._first_queue(len(x)), origins=self._origins(len(x)))[1]

    def _start_clock(self) -> None:
        if self._budget is not None:
            self._budget.start()

    def _first_queue(self, count: int) -> Array | None:
        """The actions in flight before the episode's first reading, (count, delay, n_u), if any were given."""
        if self._queue is None or self.shape is not None:
            return None
        if len(self._queue) not in (1, count):
            raise InputError(f"The pending commands are for {len(self._queue)} states. Pass as many, not {count}.")
        return np.broadcast_to(self._queue, (count, *self._queue.shape[1:])).copy()

    def _session_for(self, x: Array) -> Session:
        session = self._session
        if session is None or session.count != len(x) or self.shape is None:
            if session is None or session.count != len(x):
                session = self._session = Session(self._core, len(x), budget=self._budget)
            session.restart(queue=self._first_queue(len(x)))
        elif session.blind or self._chunked:  # One step's bounds say nothing of the model's error over several.
            pass
        elif self._monitors:
            session.follow(x)
            self._alarms.departure(session.monitor.departure)
        elif self._restarts and (jumped := session.has_jumped(x)).any():
            session.restart(jumped)
        self._chunked = False
        return session

    def decide_chunks(self, reading: Array, chunks: Array) -> Decision:
        with self._lock:
            self._start_clock()
            x = reading.reshape(-1, self._core.system.n_x)
            session, self.shape, self._chunked = self._session_for(x), reading.shape, True
            self._alarms.decision(decision := session.decide_chunks(x, chunks, self._origins(len(x))), session)
            return decision

    def warm_up(self) -> None:
        """Leave nothing to compile or import."""
        core, system, rng = self._core, self._core.system, np.random.default_rng(0)
        x, origins = system.sample_start(rng, 1), None
        if self._simulator is not None and not (self._simulator.model_will_do and self._simulator.is_as_trained):
            start, origin = self._simulator.at_template()
            x, origins = start[None], np.array([origin])
        (session := Session(core, 1, budget=self._budget)).assess(x, origins=origins)
        for nominal in (system.control_high[None], system.control_low[None]):
            self._start_clock()
            session.follow(session.decide(x, nominal.copy(), single=True, origins=origins).after)
        queue = np.tile(nominal, (1, core.errors.delay, 1))
        core.warm_up(Request(x, nominal.copy(), queue, origins=origins, places=np.zeros(1, np.int64)))
        gc.collect()  # Compiling leaves so many objects that Python would soon stop for a fifth of a second to do this.

    def decide(self, reading: Array | None, nominal: Array) -> tuple[Decision, Session]:
        """For checked actions (N, n_u), and states in the caller's shape."""
        with self._lock:
            self._start_clock()
            if reading is not None:
                x = reading.reshape(-1, self._core.system.n_x)
                session, self.shape, self._skipped = self._session_for(x), reading.shape, 0
                return self._decide(session, x, nominal)
            assert self._session is not None and self.shape is not None
            if self._session.blind >= (horizon := self._core.system.horizon):
                message = f"There has been no reading for {horizon} cycles or more. The filter has only its model."
                warnings.warn(message, PncbfWarning, stacklevel=3)
            self._skipped = 0
            return self._decide(self._session, None, nominal)

    def _decide(self, session: Session, x: Array | None, nominal: Array) -> tuple[Decision, Session]:
        decision = session.decide(x, nominal, single=len(self.shape or ()) == 1, origins=self._origins(len(nominal)))
        self._alarms.decision(decision, session)
        return decision, session

    def skip(self) -> None:
        with self._lock:
            self._skipped += 1
            if self._session is not None and self.shape is not None:
                self._session.skip()
            elif self._queue is not None:
                self._queue = np.concatenate([self._queue[:, 1:], self._queue[:, -1:]], axis=1)
        if self._skipped == self._core.errors.missed + 1:
            warnings.warn(
                f"More cycles in a row were missed than missed_steps={self._core.errors.missed} allows for, so an "
                "action has been held for longer than it was checked for. Raise missed_steps.",
                PncbfWarning,
                stacklevel=3,
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_lock": None}  # type: ignore[no-any-return]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())
