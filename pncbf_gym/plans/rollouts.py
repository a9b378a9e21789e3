"""Follow a backup policy into a terminal set. The shield and all of training use this one loop."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.clock import now
from pncbf_gym.compiled.jit import call, hot_kernel, inner, invoke
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.plans.plan import FAILED, GIVEN_UP, NEVER, OUT_OF_STEPS, Plan
from pncbf_gym.plans.terminal import LONG_RUN, Course, TerminalSet, believed, ending
from pncbf_gym.simulation.simulator import Simulator

# Rollouts advance in blocks of this many, which fill the vector lanes and stay in the first-level cache.
_BLOCK = 32
_LOST = 0.2  # In levels. From a state with a higher V, the backup policy seldom gets into the terminal set soon.


class CompiledBackup(NamedTuple):
    """The address of the program from a state and a memory to controls, that of its weights, and the limits."""

    act: int
    parameters: int
    low: Array
    high: Array


class Adversary(NamedTuple):
    """Errors that always take the sign that raises one limit's value, by the barrier's slopes.

    Attributes:
        slopes, parameters: The program that gives those, and its weights. Or 0 for no adversary.
        every: The steps between two choices of the signs.
        sizes: Of the errors of each control and each state in a step, then of each state at the start, (n_u + 2 n_x,).
    """

    slopes: int
    parameters: int
    every: int
    sizes: Array


NO_ADVERSARY = Adversary(0, 0, 1, np.empty(0))


class Detours(NamedTuple):
    """How each rollout differs from the plain policy on the exact model. An array with no columns makes no difference.

    Attributes:
        memory: The action and the state before the start, if the policy remembers those, (N, n_u + n_x).
        first: The actions that come before the policy's, (N, steps × n_u).
        nudges: Added to the policy's first controls before clipping, (N, steps × n_u).
        holds: For how many steps the last of the first actions is held, and for how many each of the policy's, (N, 2).
        pushes: Added to the controls after clipping, and then to the state, in every step, (N, n_u + n_x).
        dice: Of the first step, if the steps are to be random ones, (N, 1).
        targets: The limit that the adversary attacks, or -1 for none, (N,).
        patience: From this step on, it is given up where the barrier calls it lost, (N,).
        steps_left: For how many steps the limits must hold, if the episode is certain to end, and else NEVER, (N,).
        course: Where to write h at the first states, (N, any number × n_h).
    """

    memory: Array
    first: Array
    nudges: Array
    holds: Array
    pushes: Array
    dice: Array
    targets: Array
    patience: Array
    steps_left: Array
    course: Array


# These are the columns of `entries_of`: an `Entry`, and the step before which a rollout may not end.
_STEP, _PARAMETERS, _START, _STOP, _EARLIEST = range(5)


def _least_steps(simulator: Simulator, terminal: TerminalSet, horizon: int) -> int:
    """Return the steps for which the backup policy must be followed, since more than the state may decide its future.

    A trained barrier is taken at its word only in the env that it has learned. An env that keeps time may have events
    of its own ahead, which no rest rules out.
    """
    if not len(terminal.units):
        return 0 if simulator.as_trained else horizon
    if not simulator.keeps_time:
        return 0
    return LONG_RUN if simulator.is_light else horizon


def entries_of(simulators: Array, model: CompiledModel, terminal: TerminalSet, horizon: int) -> Array:
    """Return the way to each rollout's simulator, (N, 5). The row is 0 where the model's own step will do."""
    rows: list[tuple[int, ...]] = []
    for simulator in simulators:
        if simulator is None:
            rows.append((0, 0, 0, 0, 0))
        else:
            entry = simulator.entry(model.n_x, model.n_u, model.n_h, model.h)
            rows.append((*entry, _least_steps(simulator, terminal, horizon)))
    return np.array(rows, np.int64)


@inner
def _begin(row: int, chosen: int, plan: Plan) -> None:
    plan.violation[row], plan.time_left[row], plan.deepest[row], plan.chosen[row] = NEVER, 0.0, np.inf, chosen
    for i in range(plan.peaks.shape[1]):
        plan.peaks[row, i] = -np.inf


@inner
def _judge(terminal: TerminalSet, step: int, x: Array, h: Array, row: int, plan: Plan) -> bool:
    """Take in the state x that a rollout has reached, whose `h` is made what it counts as. Returns whether it fails."""
    nan_if_lost, fails = 0.0, False
    for i in range(len(x)):
        nan_if_lost += x[i] * 0.0
    for i in range(len(h)):
        h[i] = h[i] if h[i] + nan_if_lost < np.inf else np.inf
        plan.peaks[row, i] = max(plan.peaks[row, i], h[i])
        fails |= h[i] > terminal.ceiling[i]
        if h[i] > 0:
            plan.violation[row] = min(plan.violation[row], step)
    return fails


@inner
def _finish(terminal: TerminalSet, step: int, reason: int, x: Array, row: int, plan: Plan) -> None:
    plan.steps[row], plan.kept[row], plan.worst[row] = step, min(step, plan.actions.shape[1]), -np.inf
    plan.ending[row] = FAILED if plan.violation[row] < NEVER else reason
    for i in range(len(x)):
        plan.last[row, i] = x[i]
    for i in range(len(terminal.h_scale)):
        plan.worst[row] = max(plan.worst[row], plan.peaks[row, i] / terminal.h_scale[i])


@inner
def _choose(backup: CompiledBackup, detours: Detours, step: int, rows: Array, x: Array, last: Array, u: Array) -> None:
    """The controls u at the states x. `last` is the action before, and then the state."""
    n_u = u.shape[1]
    since = step - detours.first.shape[1] // n_u  # The policy's own steps so far.
    if since < 0:
        for k in range(len(rows)):
            for j in range(n_u):
                u[k, j] = detours.first[rows[k], step * n_u + j]
        return
    call(backup.act, len(rows), x, last, backup.parameters, u)
    for k in range(len(rows) if since * n_u < detours.nudges.shape[1] else 0):
        for j in range(n_u):
            u[k, j] = min(max(u[k, j] + detours.nudges[rows[k], since * n_u + j], backup.low[j]), backup.high[j])
    since += detours.first.shape[1] > 0
    for k in range(len(rows) if detours.holds.shape[1] and since else 0):
        once, each = detours.holds[rows[k], 0], detours.holds[rows[k], 1]
        for j in range(n_u if since < once or (since - once) % each else 0):
            u[k, j] = last[k, j]


@inner
def _attack(adversary: Adversary, at_start: bool, slopes: Array, x: Array, pushes: Array) -> None:
    """Turn one rollout's errors to where they do most harm, given the slopes by the state and then by the controls."""
    n_x, n_u = len(x), len(pushes) - len(x)
    for j in range(n_u):
        pushes[j] = np.sign(slopes[n_x + j]) * adversary.sizes[j]
    for i in range(n_x):
        sign = np.sign(slopes[i])
        pushes[n_u + i] = sign * adversary.sizes[n_u + i]
        x[i] += sign * adversary.sizes[n_u + n_x + i] if at_start else 0.0


@inner
def _note(terminal: TerminalSet, x: Array, h: Array, peaks: Array) -> None:
    """Take a state and its h into the `peaks` of the present interval."""
    n_h = len(h)
    for i in range(n_h):
        peaks[i] = max(peaks[i], h[i])
    if len(terminal.units):
        for i in range(len(x)):
            peaks[n_h + i] = max(peaks[n_h + i], x[i])
            peaks[n_h + len(x) + i] = max(peaks[n_h + len(x) + i], -x[i])


@inner
def _note_speeds(
    terminal: TerminalSet, course: Course, slot: int, x: Array, after: Array, last: Array, u: Array
) -> None:
    """Take in a step of the backup policy, from x to `after`, in which its controls went from `last` to u."""
    units = terminal.units
    course.paces[slot, 2] = course.paces[slot, 1]
    course.paces[slot, 1] = course.paces[slot, 0]
    course.paces[slot, 0] = 0.0
    for i in range(len(units)):
        speed = 0.0
        if units[i] < np.inf:
            speed = abs(after[i] - x[i] if i < len(x) else u[i - len(x)] - last[i - len(x)]) / units[i]
        course.speeds[slot, i] = speed
        group = terminal.groups[i]
        course.fastest[slot, group] = max(course.fastest[slot, group], speed)
        course.paces[slot, 0] = max(course.paces[slot, 0], speed)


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
    """The first `unjudged` states, the start included, are past changing, and do not count."""
    stride = 1 if entries.shape[1] else _BLOCK  # A simulator takes one rollout at a time.
    size, n_x, n_u, n_h = min(stride, len(starts)), model.n_x, model.n_u, model.n_h
    # These have a row for each rollout of a block that is still going, in the order of `rows`.
    rows, scratch = np.empty(size, np.int64), np.zeros(2, np.int64)
    x, after = np.empty((size, n_x)), np.empty((size, n_x))
    remembers = detours.memory.shape[1] > 0
    last, u, applied = np.empty((size, n_u + n_x)), np.empty((size, n_u)), np.empty((size, n_u + 1))
    pushed = np.empty((size, n_u))
    summary = np.empty(n_x + 2 * n_h)
    h, values, features = np.empty((size, n_h)), np.empty((size, n_h + 1)), np.empty((size, model.n_features))
    asked, slopes = np.empty((size, n_u + n_h)), np.empty((size, n_x + n_u))
    # These have one for each rollout of the block, at `row - block`.
    watches = len(terminal.units) > 0
    peaks = np.empty((size, terminal.most_steps // terminal.interval + 2, n_h + 2 * n_x if watches else n_h))
    believed_values, pushes = np.empty((size, terminal.deep_checks)), np.zeros((size, n_u + n_x))
    speeds = np.empty((2, size, len(terminal.units)))
    course = Course(peaks, believed_values, speeds[0], speeds[1], np.empty((size, 3)), np.empty((size, n_h)))
    lead, disturbed = detours.first.shape[1] // n_u, adversary.slopes != 0 or detours.pushes.shape[1] > 0
    random = detours.dice.shape[1] > 0

    for block in range(0, len(starts), stride):
        count, checks, next_check = min(stride, len(starts) - block), 0, lead + terminal.interval
        simulated = entries.shape[1] > 0 and entries[block, _STEP] != 0
        handle = entries[block, _PARAMETERS] if simulated else 0
        earliest = entries[block, _EARLIEST] if simulated else 0
        if simulated and entries[block, _START]:
            handle = invoke(entries[block, _START], (handle, model.h, n_h))
        for k in range(count):
            rows[k] = block + k
            _begin(block + k, lead + detours.nudges.shape[1] // n_u, plan)
            for i in range(terminal.deep_checks):
                believed_values[k, i] = np.inf
            for i in range(n_x):
                after[k, i] = starts[block + k, i]
            for j in range(n_u if remembers else 0):
                u[k, j] = detours.memory[block + k, j]
            for i in range(n_x if remembers else 0):
                x[k, i] = detours.memory[block + k, n_u + i]
            for i in range(peaks.shape[2]):
                peaks[k, 0, i] = -np.inf
            for i in range(len(terminal.units)):
                course.fastest[k, i] = 0.0
            course.paces[k, 0] = course.paces[k, 1] = np.inf
            for i in range(detours.pushes.shape[1]):
                pushes[k, i] = detours.pushes[block + k, i]

        for step in range(lead + terminal.most_steps + 1):
            # Judge the states that were reached.
            call(model.h, count, after, after, 0, h)
            for i in range(n_h if simulated and step else 0):
                h[0, i] = summary[n_x + i] if summary[n_x + i] > h[0, i] else h[0, i]
            # Where more than two checks are asked for, the state at which the policy takes over is the first.
            asks = terminal.values != 0 and (step == next_check or (step == lead and terminal.deep_checks > 2))
            place = (checks + (step > lead)) % terminal.deep_checks if asks else 0
            if asks:
                call(terminal.values, count, after, after, terminal.parameters, values)
                call(model.features, count, after, after, 0, features)
                for k in range(count):
                    believed_values[rows[k] - block, place] = believed(terminal, values[k], features[k])
            for k in range(count if step < plan.states.shape[1] else 0):
                for j in range(n_u if step else 0):
                    plan.actions[rows[k], step - 1, j] = u[k, j]
                for i in range(n_x):
                    plan.states[rows[k], step, i] = after[k, i]
            for k in range(count if step * n_h < detours.course.shape[1] else 0):
                for i in range(n_h):
                    detours.course[rows[k], step * n_h + i] = h[k, i]
            going, is_late = 0, terminal.clock != 0 and step >= (unjudged or lead)
            is_late = is_late and now(terminal.clock, scratch) > terminal.deadline
            for k in range(count):
                row, slot, reason = rows[k], rows[k] - block, OUT_OF_STEPS
                if step >= unjudged and _judge(terminal, step, after[k], h[k], row, plan):
                    reason = FAILED
                if step >= lead:
                    _note(terminal, after[k], h[k], peaks[slot, checks])
                if watches and step > lead:
                    _note_speeds(terminal, course, slot, x[k], after[k], last[k], u[k])
                left = detours.steps_left[row] - step
                if reason != FAILED and step > lead and (step - lead >= earliest or left <= 0):
                    completed = checks + 1 if step == next_check else 0
                    if completed or watches:
                        reason = ending(terminal, course, slot, completed, h[k], left, row, plan)
                for i in range(n_h if watches else 0):
                    course.last_h[slot, i] = h[k, i]
                for i in range(peaks.shape[2] if step == next_check else 0):
                    peaks[slot, checks + 1, i] = -np.inf
                if asks and reason == OUT_OF_STEPS and _LOST < believed_values[slot, place] < np.inf:
                    reason = GIVEN_UP if step - lead >= detours.patience[row] else reason
                if reason != OUT_OF_STEPS or step == lead + terminal.most_steps or is_late:
                    _finish(terminal, step, reason, after[k], row, plan)
                    continue
                rows[going] = row  # Close the ranks behind those that have ended.
                for j in range(n_u if remembers or detours.holds.shape[1] else 0):
                    last[going, j] = u[k, j]
                for i in range(n_x if remembers else 0):
                    last[going, n_u + i] = x[k, i]
                for i in range(n_x):
                    x[going, i] = after[k, i]
                going += 1
            count = going
            if not count:
                break
            if step == next_check:
                checks, next_check = checks + 1, next_check + terminal.interval

            # Take a step.
            _choose(backup, detours, step, rows[:count], x, last, u)
            if adversary.slopes and step % adversary.every == 0:
                for k in range(count):
                    for j in range(n_u + n_h):
                        asked[k, j] = u[k, j] if j < n_u else 1.0 * (j - n_u == detours.targets[rows[k]])
                call(adversary.slopes, count, x, asked, adversary.parameters, slopes)
                for k in range(count):
                    _attack(adversary, step == 0, slopes[k], x[k], pushes[rows[k] - block])
            if disturbed:
                for k in range(count):
                    for j in range(n_u):
                        pushed[k, j] = u[k, j] + pushes[rows[k] - block, j]
            acting = pushed if disturbed else u
            if simulated or random:
                for k in range(count):
                    for j in range(n_u):
                        applied[k, j] = acting[k, j]
                    applied[k, n_u] = detours.dice[rows[k], 0] + step if random else model.default_seed
            if simulated:
                call(entries[block, _STEP], 1, x, applied, handle, summary)
                for i in range(n_x):
                    after[0, i] = summary[i]
            elif random:
                call(model.random_step, count, x, applied, 0, after)
            else:
                call(model.step, count, x, acting, 0, after)
            for k in range(count if disturbed else 0):
                for i in range(n_x):
                    after[k, i] += pushes[rows[k] - block, n_u + i]
        if simulated and entries[block, _STOP]:
            invoke(entries[block, _STOP], (handle,))
