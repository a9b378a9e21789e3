"""Filter several actions ahead at once. No env is stepped: the actions before each one count as in flight."""

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal, Request
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.candidates import PATIENCE
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.filtering.shield.slowing import slowed
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.plans.plan import FAILED, Plan

# After so many actions, rollouts start from where those have led. Otherwise each would simulate the whole chunk again.
_WINDOW = 16


def _moved_on(request: Request, windows: list[tuple[Array, Array]]) -> Request:
    """Return the request that starts a `_WINDOW` of steps later, and add those steps' states and actions to `windows`.

    Its stored plans must begin with its queue. If a simulator cannot start later, the request stays as it is.
    """
    plans = request.stored
    assert plans is not None
    states = np.stack([plans.state(step) for step in range(_WINDOW)], axis=1)
    actions = request.queue[:, :_WINDOW]
    if request.simulators is not None:
        steps = zip(request.simulators, states, actions, strict=True)
        later = np.array([simulator and simulator.after(x, u) for simulator, x, u in steps])
        if any(old and not new for old, new in zip(request.simulators, later, strict=True)):
            return request
        request = request._replace(simulators=later)
    if request.steps_left is not None:
        request = request._replace(steps_left=request.steps_left - _WINDOW)
    windows.append((states, actions))
    plans.taken[:] += _WINDOW
    return request._replace(x=plans.state(), queue=request.queue[:, _WINDOW:])


def _run_on(core: FilterCore, request: Request, plans: Plan, steps: int) -> tuple[Plan, Array]:
    """Return some `plans` with so many more steps of the backup policy after the queue, and those steps' actions."""
    sent = request.queue.shape[1]
    terminal = after_steps(core.system, steps, np.inf)
    rest = core.planner.backup.roll_out(request.starts, terminal, first=request.queue, kept=steps)
    plans = plans._replace(actions=rest.actions, states=rest.states, kept=rest.kept, chosen=rest.chosen)
    plans.taken[:] = 0
    plans.ending[rest.ending == FAILED] = FAILED
    return plans, rest.actions[:, sent:]


def _catching_up(core: FilterCore, chunks: Array, nominal: Array, lag: Array) -> Array:
    """Return some actions (N, n_u) of the `chunks` with the `lag` added, but no faster than those chunks ever go.

    Commands of position return to their path behind an obstacle. With this, commands of speed do so too.
    """
    rest = core.system.actions.neutral
    fastest = np.abs(chunks - rest).max(axis=1)
    return np.where(lag == 0, nominal, np.clip(nominal + lag, rest - fastest, rest + fastest))


def _one_by_one(core: FilterCore, request: Request, chunks: Array) -> tuple[Plan, Array, Array, Array]:
    """Correct each action in turn. Once the time is up, the backup policy's take the place of the rest.

    Returns the plans that hold the whole chunks, and the actions, their status and their reasons, each (N, k, ...).
    """
    delay = request.queue.shape[1]
    places = np.arange(len(chunks))
    kept_pacing = request.pacing
    envs = request.places
    assert envs is not None
    pacing = None if kept_pacing is None else kept_pacing.of(envs)
    request = request._replace(stored=request.own_plans(), pacing=pacing, places=places)
    windows: list[tuple[Array, Array]] = []
    steps = []
    lag = np.zeros(chunks[:, 0].shape)  # Commands of speed have fallen so far behind the chunk's path.
    for nominal in chunks.swapaxes(0, 1):
        if request.queue.shape[1] == delay + _WINDOW and core.errors.is_certain:
            request = _moved_on(request, windows)
        decision = core.decide(request._replace(nominal=_catching_up(core, chunks, nominal, lag)), explains=True)
        if core.system.choices is None:
            lag += np.where(core.planner.backup.rates, nominal - decision.action, 0.0)
        steps.append((decision.action, np.maximum(decision.status, CORRECTED), decision.reasons))
        plans = decision.plan
        assert plans is not None
        plans.taken[:] -= 1  # The action has only joined the queue.
        x = plans.state(request.queue.shape[1])
        if pacing is not None:
            pacing.note(core.system, places, x, decision.nominal, decision.action)
        if request.memory is not None:
            request = request._replace(memory=np.hstack([decision.action, x]))
        request = request._replace(queue=np.hstack([request.queue, decision.action[:, None]]), stored=plans)
        left = chunks.shape[1] - len(steps)
        if left and not request.has_time() and (plans.taken + request.queue.shape[1] >= plans.chosen).all():
            plans, actions = _run_on(core, request, plans, left)
            status = np.where(plans.ending == FAILED, BEST_EFFORT, BACKUP).astype(np.int8)
            steps += [(action, status, decision.reasons) for action in actions.swapaxes(0, 1)]
            request = request._replace(queue=plans.actions)
            break

    if kept_pacing is not None and pacing is not None:
        kept_pacing.put(envs, pacing)
    assert plans is not None
    action, status, reasons = (np.stack(column, axis=1) for column in zip(*steps, strict=True))
    plans.chosen[:] = np.maximum(plans.chosen, plans.taken + request.queue.shape[1])
    plans.ending[(status == BEST_EFFORT).any(axis=1)] = FAILED
    if windows:
        plans = plans.preceded_by(*(np.concatenate(part, axis=1) for part in zip(*windows, strict=True)))
    return plans, action, status, reasons


def decide_chunks(core: FilterCore, request: Request, chunks: Array) -> Decision:
    """Filter the agent's actions (N, k, n_u), which are clipped in place.

    A chunk that cannot be certified is slowed down along its path. If that does not help, each action is corrected.
    The decision has N × k rows, and a plan for each env.
    """
    system = core.system
    planner = core.planner
    count, length, n_u = chunks.shape
    nominal = chunks.reshape(-1, n_u)
    system.actions.admit(nominal)
    action = chunks.copy()
    status = np.full((count, length), PASSED, np.int8)
    plans = planner.plan(request, chunks, PATIENCE)
    reasons = reasons_in(plans, system.h_scale)[:, None].repeat(length, axis=1)
    reasons[:, :, 1] = np.maximum(reasons[:, :, 1] - np.arange(length), 1)

    for row in planner.refused(plans):
        found = slowed(planner, request.of([row]), chunks[row], int(reasons[row, 0, 0]))
        if found is not None:
            action[row], plan = found
            status[row] = CORRECTED
            plans = plans.with_rows([row], plan)
    rows = planner.refused(plans)
    if len(rows):
        plan, action[rows], status[rows], reasons[rows] = _one_by_one(core, request.of(rows), chunks[rows])
        plans = plans.with_rows(rows, plan)

    steps = plans.taken[:, None] + request.queue.shape[1] + np.arange(length)
    after = plans.states[np.arange(count)[:, None], steps + 1].reshape(-1, system.n_x)
    # Each action's value is that of its env's plan. Its steps are dropped, so that it is cheap to repeat k times.
    summaries = plans._replace(actions=plans.actions[:, :0], states=plans.states[:, :0])
    values = core.barrier.along(summaries.of(np.arange(count).repeat(length)), after)
    chosen = Proposal(action.reshape(-1, n_u), status.ravel(), after, values)
    return core.conclude(nominal, chosen, reasons.reshape(-1, 2), plans)


def as_chunks(chunk: ArrayLike, batch: tuple[int, ...], system: System) -> Array:
    """Return a user's chunk for one env, or the chunks for a `batch` of envs, as (N, k, n_u)."""
    shape = as_floats(chunk, "chunk").shape
    if len(shape) <= len(batch) or not shape[len(batch)] or (len(shape) == len(batch) + 1 and system.n_u > 1):
        wanted = ", ".join(map(str, (*batch, "k", system.n_u)))
        raise InputError(f"The chunk has shape {shape}", f"Pass k actions, as an array of shape ({wanted}).")
    chunks = as_shaped(chunk, (*batch, shape[len(batch)], system.n_u), "chunk")
    system.actions.require(chunks)
    return chunks.reshape(-1, *chunks.shape[-2:])


def chunk_result(
    chunk: ArrayLike, decision: Decision, batch: tuple[int, ...], system: System, budget: Budget | None
) -> tuple[Array, dict[str, Array]]:
    """Return the actions, in the shape and the precision of the user's `chunk`, and the info."""
    info = decision.info(system, budget)
    info = {key: column.reshape(*batch, -1, *column.shape[1:]) for key, column in info.items()}
    given = as_floats(chunk, "chunk")
    actions = info["executed_action"].reshape(given.shape).copy()
    if actions.dtype == np.float32 and getattr(chunk, "dtype", None) == np.float64:  # A step rounds these alike.
        actions = np.where(given.astype(np.float32) == actions, given, actions)
    return actions, info
