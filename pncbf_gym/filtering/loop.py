"""The cycles of a control loop that has no env: readings that are lost, cycles that are missed, commands in flight."""

import gc
import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, warn
from pncbf_gym.filtering.alarms import NO_PLAN
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.given_states import GivenStates
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.supervisor import Supervisor
from pncbf_gym.inputs import as_floats, as_shaped

_GENTLE = 0.05  # In half-ranges: the actions that are timed are this far from the backup policy's.
_TIMINGS = 3


def _seconds_of(task: Callable[[], object]) -> float:
    """Return the time that a task takes on a machine that has nothing else to do."""
    least = math.inf
    for _ in range(_TIMINGS):
        began = time.perf_counter()
        used = time.process_time()
        task()
        # Other programs lengthen the time on the wall, and several threads that of the process.
        least = min(least, time.perf_counter() - began, time.process_time() - used)
    return least


class Loop:
    """Takes successive calls as successive cycles. The caller holds `lock` for the whole of a cycle.

    Args:
        monitors: Compare each reading with the model.
        restarts: Take a reading that is far from its prediction for the start of a new episode.

    Attributes:
        shape: The shape of the last reading, or None if this episode has had none.
        supervisor: The supervisor of the last batch, or None if there has been none.
        last: The decision whose result the next reading shows, if there is one.
    """

    def __init__(self, core: FilterCore, *, monitors: bool, restarts: bool, budget: Budget | None) -> None:
        self._core = core
        self._monitors = monitors
        self._restarts = restarts
        self._budget = budget
        self._reader = GivenStates(core.system)
        self.supervisor: Supervisor | None = None
        self.lock = threading.Lock()
        self.reset(None)

    def reset(self, pending: ArrayLike | None) -> None:
        """Begin an episode. `pending` are the actions (n_u,) in flight, or batches of them, oldest first."""
        system = self._core.system
        delay = self._core.errors.delay
        u = as_floats([] if pending is None else pending, "list of pending commands")
        if u.ndim == 0 or len(u) > delay:
            raise InputError(
                f"pending is {pending!r}, and with action_delay={delay} at most {delay} commands are in flight. Pass a "
                "list of them, and declare a delay of as many steps."
            )
        self._pending = np.empty((1, 0, system.n_u))
        if len(u):
            count = u.shape[1] if u.ndim == 3 or (u.ndim == 2 and system.n_u == 1) else 1
            shape = (len(u), system.n_u) if count == 1 and u.ndim < 3 else (len(u), count, system.n_u)
            commands = as_shaped(u, shape, "list of pending commands").reshape(len(u), count, -1)
            self._pending = system.clip(commands).swapaxes(0, 1)
        self._skipped = 0
        self.shape: tuple[int, ...] | None = None
        self.last: Decision | None = None

    def is_safe(self, x: Array) -> Array:
        """Return whether each state is safe as the start of an episode."""
        with self.lock:
            system = self._core.system
            system.model.follow_h()
            x = system.model.completed(x)
            simulators = self._reader.simulators_for(len(x)) if self._core.shield else None
            queue = self._first_queue(x) if self._core.errors.delay else None
            return self._core.assess(Request(x, x, x, simulators=simulators), queue)[1]

    def _first_queue(self, x: Array) -> Array:
        """Return the actions that are in flight when an episode starts at the states x, (N, delay, n_u).

        Where none were given, a servo is taken to hold its pose, and any other control to be in the middle.
        """
        core = self._core
        backup = core.barrier.backup
        idle = np.tile(core.system.control_centre, (len(x), 1))
        if backup is not None and backup.remembers:
            idle = backup.first_actions(x)
        queue = idle[:, None].repeat(core.errors.delay, axis=1)
        count, steps, _ = self._pending.shape
        if steps and self.shape is None:
            if count not in (1, len(x)):
                raise InputError(f"The pending commands are for {count} states. Pass as many, not {len(x)}.")
            queue[:, -steps:] = self._pending
        return queue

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
            if supervisor.session.unread_cycles >= horizon:
                warn(f"There has been no reading for {horizon} cycles or more. The filter has only its model.")
            return supervisor, None
        x = self._core.system.model.completed(reading.reshape(-1, reading.shape[-1]))
        self._reader.x = x
        if supervisor is None or supervisor.session.count != len(x):
            supervisor = self._new_supervisor(len(x))
            self.supervisor = supervisor
            supervisor.restart(queue=self._first_queue(x))
        elif self.shape is None:
            supervisor.restart(queue=self._first_queue(x))
        elif last is not None:
            self._take_in(supervisor, last, x)
        self.shape = reading.shape
        return supervisor, x

    def _take_in(self, supervisor: Supervisor, last: Decision, x: Array) -> None:
        """Take in the states that the `last` decision has led to."""
        session = supervisor.session
        supervisor.account(last, self._core.system.h(x), warns=self._monitors)
        if session.unread_cycles:  # The bounds of one step say nothing of the model's error over several.
            return
        if self._monitors:
            supervisor.alarms.departure(supervisor.follow(x)[1])
        elif self._restarts:
            jumped = session.has_jumped(x)
            if jumped.any():
                supervisor.restart(jumped)

    def describe(self) -> str:
        """Describe the filter at the last reading, or at a start if there has been none."""
        with self.lock:
            if not len(self._reader.x):
                self._reader.x = self._core.system.sample_start(np.random.default_rng(0), 1)
            text = (self.supervisor or self._new_supervisor(1)).describe(self._reader.x)
        tube = self._core.errors.tube
        if tube is None:
            return text
        widths = zip(self._core.system.constraint_names, tube.width * self._core.system.h_scale, strict=True)
        room = ", ".join(f"{width:.2g} from {name}" for name, width in widths)
        return f"{text}\nFor the declared errors, plans keep {room}."

    def warm_up(self) -> None:
        """Leave nothing to compile or import, and refuse a budget that is too small."""
        assert self._budget is not None
        core = self._core
        system = core.system
        x, simulators = system.first_start()
        queue = self._first_queue(x)
        request = Request(x, x, queue, simulators=simulators, places=np.zeros(1, np.int64))
        # These are the backup policy's action, and two small departures from it.
        actions = core.planner.backup.act(x) + np.outer([0, 1, -1], _GENTLE * system.control_radius)
        system.actions.admit(actions)
        core.warm_up(request._replace(nominal=actions[:1].copy()))

        supervisor = Supervisor(core, self._reader, 1, Budget(0.0))
        supervisor.alarms.given |= {NO_PLAN}
        supervisor.session.assess(x, simulators=simulators)

        def cycle_with_no_time() -> None:
            supervisor.restart(queue=queue)
            decision = supervisor.session.decide(x, actions[:1].copy(), single=True, simulators=simulators)
            supervisor.account(decision, system.h(system.model.completed(x)), warns=False)

        rest = _seconds_of(cycle_with_no_time)
        supervisor.session.follow(x)
        supervisor.session.decide(None, actions[:1].copy(), single=True, simulators=simulators)
        request = request._replace(steps_left=np.array([system.model.episode_limit]))
        rollouts = max(_seconds_of(partial(core.planner.plan, request, u[None, None], 0)) for u in actions)
        self._budget.allow_for(rollouts, rest)
        self._reader.simulators_for(1)
        gc.collect()  # Compiling leaves so many objects that Python would soon stop for a fifth of a second to do this.

    def skip(self) -> None:
        """Take in a cycle in which the last actions were sent again."""
        with self.lock:
            self._skipped += 1
            if self.supervisor is not None and self.shape is not None:
                self.supervisor.session.skip()
            elif self._pending.size:
                self._pending = np.hstack([self._pending, self._pending[:, -1:]])[:, -self._core.errors.delay :]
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
