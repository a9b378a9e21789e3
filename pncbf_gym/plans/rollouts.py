"""Follow a backup policy into a terminal set. The shield and all of training use this one loop, `follow_rows`."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.clock import now
from pncbf_gym.compiled.jit import call, hot_kernel, inner, invoke
from pncbf_gym.models.model import RESTLESS, CompiledModel
from pncbf_gym.plans.detours import Adversary, CompiledBackup, Detours
from pncbf_gym.plans.plan import FAILED, GIVEN_UP, NEVER, OUT_OF_STEPS, Plan
from pncbf_gym.plans.terminal import LONG_RUN, Course, TerminalSet, believed, ending, watches_state
from pncbf_gym.simulation.simulator import Simulator

# Rollouts advance in blocks of this many, which fill the vector lanes and stay in the first-level cache.
_BLOCK = 32
_LOST = 0.2  # In levels. From a state with a higher V, the backup policy seldom gets into the terminal set soon.
# These are the columns of `entries_of`: an `Entry`, the step before which a rollout may not end, and the step before
# which the barrier is not asked.
_STEP, _PARAMETERS, _START, _STOP, _EARLIEST, _UNBELIEVED = range(6)


class _Block(NamedTuple):
    """The rollouts that advance together. Each array has a row for each that is still going, in the order of `rows`.

    Attributes:
        rows: The row of each rollout in the plan. Less the block's first row, that is its slot in the `Course`.
        x, u, after: The last step went from x under the controls u to the state `after`.
        last: The action and the state of the step before that one.
        h, values, features: The limits, the barrier and its features at `after`.
        pushes: The errors of the controls and of the state. This alone is in the order of the slots.
        pushed, seeded: The controls with their errors, and the same followed by a seed.
        summary: What a simulator writes for its one rollout.
        asked, slopes: The input and the output of the adversary's program.
        clock: The scratch for reading the time.
    """

    rows: Array
    x: Array
    u: Array
    after: Array
    last: Array
    h: Array
    values: Array
    features: Array
    pushes: Array
    pushed: Array
    seeded: Array
    summary: Array
    asked: Array
    slopes: Array
    clock: Array


def _least_steps(simulator: Simulator, terminal: TerminalSet, horizon: int) -> int:
    """Return the steps for which the backup policy must be followed, since more than the state may decide its future.

    A trained barrier is taken at its word only in the env that it has learned. An env that changes with time may do
    so even after its state has come to rest.
    """
    if not watches_state(terminal):
        return 0 if simulator.as_trained else horizon
    if not simulator.keeps_time:
        return 0
    return LONG_RUN if simulator.is_light else horizon


def entries_of(simulators: Array, model: CompiledModel, terminal: TerminalSet, horizon: int) -> Array:
    """Return the addresses of each rollout's simulator, (N, 6). The row is 0 where the model's own step will do."""
    rows: list[tuple[int, ...]] = []
    for simulator in simulators:
        if simulator is None:
            rows.append((0, 0, 0, 0, 0, 0))
        else:
            entry = simulator.entry(model.n_x, model.n_u, model.n_h, model.h)
            # Where a rollout can end by settling, it is only the barrier that has to wait.
            unbelieved = horizon if watches_state(terminal) and not simulator.as_trained else 0
            rows.append((*entry, _least_steps(simulator, terminal, horizon), unbelieved))
    return np.array(rows, np.int64)


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def _fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inner
def _begin(block: _Block, course: Course, slot: int, row: int, starts: Array, detours: Detours, plan: Plan) -> None:
    """Put the rollout of a `row` into a `slot` of the block."""
    n_u = block.u.shape[1]
    block.rows[slot] = row
    _copy(starts[row], block.after[slot])
    _copy(detours.pushes[row], block.pushes[slot])
    if detours.memory.shape[1]:
        _copy(detours.memory[row, :n_u], block.u[slot])
        _copy(detours.memory[row, n_u:], block.x[slot])
    _fill(course.values[slot], np.inf)
    _fill(course.peaks[slot, 0], -np.inf)
    _fill(course.fastest[slot], 0.0)
    course.fastest[slot, RESTLESS] = np.inf
    _fill(course.paces[slot], np.inf)
    _fill(plan.peaks[row], -np.inf)
    plan.violation[row] = NEVER
    plan.time_left[row] = 0.0
    plan.deepest[row] = np.inf
    plan.chosen[row] = (detours.first.shape[1] + detours.nudges.shape[1]) // n_u


@inner
def _record(block: _Block, count: int, step: int, detours: Detours, plan: Plan) -> None:
    """Write the last step into the plan, and its h into the caller's array, as far as those have room."""
    n_h = block.h.shape[1]
    if step < plan.states.shape[1]:
        for k in range(count):
            _copy(block.after[k], plan.states[block.rows[k], step])
            if step:
                _copy(block.u[k], plan.actions[block.rows[k], step - 1])
    if step * n_h < detours.course.shape[1]:
        for k in range(count):
            _copy(block.h[k], detours.course[block.rows[k], step * n_h :])


@inner
def _breaks_limit(terminal: TerminalSet, step: int, x: Array, h: Array, row: int, plan: Plan) -> bool:
    """Return whether h is over its ceiling at a state that a rollout has reached. What is not finite becomes inf."""
    nan_if_lost = 0.0
    for i in range(len(x)):
        nan_if_lost += x[i] * 0.0
    is_over = False
    for i in range(len(h)):
        if not h[i] + nan_if_lost < np.inf:
            h[i] = np.inf
        plan.peaks[row, i] = max(plan.peaks[row, i], h[i])
        is_over |= h[i] > terminal.ceiling[i]
        if h[i] > 0:
            plan.violation[row] = min(plan.violation[row], step)
    return is_over


@inner
def _note_peaks(terminal: TerminalSet, x: Array, h: Array, peaks: Array) -> None:
    """Take a state and its h into the `peaks` of the present interval."""
    n_h = len(h)
    for i in range(n_h):
        peaks[i] = max(peaks[i], h[i])
    if watches_state(terminal):
        for i in range(len(x)):
            peaks[n_h + i] = max(peaks[n_h + i], x[i])
            peaks[n_h + len(x) + i] = max(peaks[n_h + len(x) + i], -x[i])


@inner
def _note_speeds(terminal: TerminalSet, block: _Block, k: int, course: Course, slot: int) -> None:
    """Take in how far each entry of the state, and each control, has changed in a step of the backup policy."""
    n_x = block.x.shape[1]
    course.paces[slot, 2] = course.paces[slot, 1]
    course.paces[slot, 1] = course.paces[slot, 0]
    course.paces[slot, 0] = 0.0
    for i in range(len(terminal.units)):
        if terminal.units[i] == np.inf:
            speed = 0.0
        elif i < n_x:
            speed = abs(block.after[k, i] - block.x[k, i]) / terminal.units[i]
        else:
            speed = abs(block.u[k, i - n_x] - block.last[k, i - n_x]) / terminal.units[i]
        group = terminal.groups[i]
        course.speeds[slot, i] = speed
        course.fastest[slot, group] = max(course.fastest[slot, group], speed)
        course.paces[slot, 0] = max(course.paces[slot, 0], speed)


@inner
def _finish(terminal: TerminalSet, step: int, reason: int, x: Array, row: int, plan: Plan) -> None:
    """End the rollout of a `row` at the state x."""
    plan.steps[row] = step
    plan.kept[row] = min(step, plan.actions.shape[1])
    plan.ending[row] = FAILED if plan.violation[row] < NEVER else reason
    _copy(x, plan.last[row])
    plan.worst[row] = -np.inf
    for i in range(len(terminal.h_scale)):
        plan.worst[row] = max(plan.worst[row], plan.peaks[row, i] / terminal.h_scale[i])


@inner
def _carry_on(block: _Block, k: int, place: int, detours: Detours) -> None:
    """Make ready the next step of the k-th rollout, and move it up to a `place` behind the others that go on."""
    n_u = block.u.shape[1]
    block.rows[place] = block.rows[k]
    if detours.memory.shape[1] or detours.holds.shape[1]:
        _copy(block.u[k], block.last[place])
        _copy(block.x[k], block.last[place, n_u:])
    _copy(block.after[k], block.x[place])


@inner
def _choose_controls(backup: CompiledBackup, detours: Detours, step: int, block: _Block, count: int) -> None:
    """Write the controls of this step: one of the first actions, or else the policy's."""
    u = block.u
    n_u = u.shape[1]
    since = step - detours.first.shape[1] // n_u  # These are the policy's own steps so far.
    if since < 0:
        for k in range(count):
            _copy(detours.first[block.rows[k], step * n_u : (step + 1) * n_u], u[k])
        return
    call(backup.act, count, block.x, block.last, backup.parameters, u)
    if since * n_u < detours.nudges.shape[1]:
        for k in range(count):
            for j in range(n_u):
                nudged = u[k, j] + detours.nudges[block.rows[k], since * n_u + j]
                u[k, j] = min(max(nudged, backup.low[j]), backup.high[j])
    if detours.first.shape[1]:  # The last of the first actions may be held too.
        since += 1
    if detours.holds.shape[1] and since:
        for k in range(count):
            once = detours.holds[block.rows[k], 0]
            each = detours.holds[block.rows[k], 1]
            if since < once or (since - once) % each:
                _copy(block.last[k, :n_u], u[k])


@inner
def _attack(adversary: Adversary, targets: Array, at_start: bool, block: _Block, count: int, first: int) -> None:
    """Turn each rollout's errors to where they raise its target most. `first` is the block's first row."""
    n_x = block.x.shape[1]
    n_u = block.u.shape[1]
    for k in range(count):
        _fill(block.asked[k], 0.0)
        _copy(block.u[k], block.asked[k])
        if targets[block.rows[k]] >= 0:
            block.asked[k, n_u + targets[block.rows[k]]] = 1.0
    call(adversary.slopes, count, block.x, block.asked, adversary.parameters, block.slopes)
    for k in range(count):
        pushes = block.pushes[block.rows[k] - first]
        for j in range(n_u):
            pushes[j] = np.sign(block.slopes[k, n_x + j]) * adversary.sizes[j]
        for i in range(n_x):
            sign = np.sign(block.slopes[k, i])
            pushes[n_u + i] = sign * adversary.sizes[n_u + i]
            if at_start:
                block.x[k, i] += sign * adversary.sizes[n_u + n_x + i]


@inner
def _step(
    model: CompiledModel, simulator: int, handle: int, seeds: Array, step: int, u: Array, block: _Block, count: int
) -> None:
    """Step from x to `after`, on the `simulator` at this address or else on the model."""
    n_u = u.shape[1]
    is_random = seeds.shape[1] > 0
    if not (simulator or is_random):
        call(model.step, count, block.x, u, 0, block.after)
        return
    for k in range(count):
        _copy(u[k], block.seeded[k])
        block.seeded[k, n_u] = seeds[block.rows[k], 0] + step if is_random else model.default_seed
    if simulator:
        call(simulator, 1, block.x, block.seeded, handle, block.summary)
        _copy(block.summary[: model.n_x], block.after[0])
    else:
        call(model.random_step, count, block.x, block.seeded, 0, block.after)


@inner
def _push_controls(block: _Block, count: int, first: int) -> None:
    for k in range(count):
        for j in range(block.u.shape[1]):
            block.pushed[k, j] = block.u[k, j] + block.pushes[block.rows[k] - first, j]


@inner
def _push_states(block: _Block, count: int, first: int) -> None:
    n_u = block.u.shape[1]
    for k in range(count):
        for i in range(block.x.shape[1]):
            block.after[k, i] += block.pushes[block.rows[k] - first, n_u + i]


@hot_kernel
def follow_rows(
    model: CompiledModel,
    backup: CompiledBackup,
    terminal: TerminalSet,
    adversary: Adversary,
    unjudged: int,
    starts: Array,
    entries: Array,
    detours: Detours,
    plan: Plan,
) -> None:
    """Write into `plan` a rollout from each of the `starts`. Each turn of the loop judges a state, and takes a step.

    Args:
        unjudged: So many states, the start included, are already decided, and cannot make a rollout fail.
        entries: The `entries_of` the rollouts' simulators. With no columns, all run on the model.
    """
    n_x = model.n_x
    n_u = model.n_u
    n_h = model.n_h
    stride = 1 if entries.shape[1] else _BLOCK  # A simulator takes one rollout at a time.
    size = min(stride, len(starts))
    is_watched = watches_state(terminal)
    is_disturbed = adversary.slopes != 0 or detours.pushes.shape[1] > 0
    lead = detours.first.shape[1] // n_u  # These are the steps before the policy takes over.
    block = _Block(
        rows=np.empty(size, np.int64),
        x=np.empty((size, n_x)),
        u=np.empty((size, n_u)),
        after=np.empty((size, n_x)),
        last=np.empty((size, n_u + n_x)),
        h=np.empty((size, n_h)),
        values=np.empty((size, n_h + 1)),
        features=np.empty((size, model.n_features)),
        pushes=np.zeros((size, n_u + n_x)),
        pushed=np.empty((size, n_u)),
        seeded=np.empty((size, n_u + 1)),
        summary=np.empty(n_x + 2 * n_h),
        asked=np.empty((size, n_u + n_h)),
        slopes=np.empty((size, n_x + n_u)),
        clock=np.zeros(2, np.int64),
    )
    course = Course(
        peaks=np.empty((size, terminal.most_steps // terminal.interval + 2, n_h + 2 * n_x if is_watched else n_h)),
        values=np.empty((size, terminal.deep_checks)),
        speeds=np.empty((size, len(terminal.units))),
        fastest=np.empty((size, len(terminal.units) + 1)),
        paces=np.empty((size, 3)),
        last_h=np.empty((size, n_h)),
    )

    for first in range(0, len(starts), stride):
        count = min(stride, len(starts) - first)
        for slot in range(count):
            _begin(block, course, slot, first + slot, starts, detours, plan)
        simulator = handle = earliest = unbelieved = 0
        if entries.shape[1]:
            simulator = entries[first, _STEP]
            handle = entries[first, _PARAMETERS]
            earliest = entries[first, _EARLIEST]
            unbelieved = entries[first, _UNBELIEVED]
        if simulator and entries[first, _START]:
            handle = invoke(entries[first, _START], (handle, model.h, n_h))
        checks = 0

        for step in range(lead + terminal.most_steps + 1):
            call(model.h, count, block.after, block.after, 0, block.h)
            if simulator and step:  # The earlier frames of the step count too.
                for i in range(n_h):
                    if block.summary[n_x + i] > block.h[0, i]:
                        block.h[0, i] = block.summary[n_x + i]
            _record(block, count, step, detours, plan)

            is_check = step == lead + (checks + 1) * terminal.interval
            # If it must be deep at more than two checks, the barrier is also read where the policy takes over.
            asks_barrier = terminal.values != 0 and (is_check or (step == lead and terminal.deep_checks > 2))
            asks_barrier = asks_barrier and step - lead >= unbelieved
            newest = 0
            if asks_barrier:
                newest = (checks + is_check) % terminal.deep_checks
                call(terminal.values, count, block.after, block.after, terminal.parameters, block.values)
                call(model.features, count, block.after, block.after, 0, block.features)
                for k in range(count):
                    value = believed(terminal, block.values[k], block.features[k])
                    course.values[block.rows[k] - first, newest] = value
            must_stop = step == lead + terminal.most_steps
            if terminal.clock and step >= (unjudged or lead):
                must_stop |= now(terminal.clock, block.clock) > terminal.deadline

            n_active = 0
            for k in range(count):
                row = block.rows[k]
                slot = row - first
                h = block.h[k]
                left = detours.steps_left[row] - step
                reason = OUT_OF_STEPS
                if step >= unjudged and _breaks_limit(terminal, step, block.after[k], h, row, plan):
                    reason = FAILED
                if step >= lead:
                    _note_peaks(terminal, block.after[k], h, course.peaks[slot, checks])
                if is_watched and step > lead:
                    _note_speeds(terminal, block, k, course, slot)
                may_end = reason != FAILED and step > plan.chosen[row] and (step - lead >= earliest or left <= 0)
                if may_end and (is_check or is_watched):
                    reason = ending(terminal, course, slot, checks + 1 if is_check else 0, h, left, row, plan)
                if is_watched:
                    _copy(h, course.last_h[slot])
                if is_check:
                    _fill(course.peaks[slot, checks + 1], -np.inf)
                is_lost = asks_barrier and _LOST < course.values[slot, newest] < np.inf
                if is_lost and reason == OUT_OF_STEPS and step - lead >= detours.patience[row]:
                    reason = GIVEN_UP
                if reason != OUT_OF_STEPS or must_stop:
                    _finish(terminal, step, reason, block.after[k], row, plan)
                else:
                    _carry_on(block, k, n_active, detours)
                    n_active += 1
            count = n_active
            if not count:
                break
            checks += is_check

            _choose_controls(backup, detours, step, block, count)
            if adversary.slopes and step % adversary.every == 0:
                _attack(adversary, detours.targets, step == 0, block, count, first)
            if is_disturbed:
                _push_controls(block, count, first)
                _step(model, simulator, handle, detours.seeds, step, block.pushed, block, count)
                _push_states(block, count, first)
            else:
                _step(model, simulator, handle, detours.seeds, step, block.u, block, count)

        if simulator and entries[first, _STOP]:
            invoke(entries[first, _STOP], (handle,))
