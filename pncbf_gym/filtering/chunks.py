"""Filter several actions ahead at once. Nothing is stepped: those before each are its queue."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.proposal import BEST_EFFORT, PASSED, Request
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.candidates import PATIENCE
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import FAILED, Plan


def _one_by_one(core: FilterCore, request: Request, chunks: Array) -> tuple[Plan, Array, Array, Array]:
    """The last plan, which holds all the chunks, and their actions, status and reasons, each (N, k, ...)."""
    steps, plans, stored = [], None, None if request.stored is None else request.stored.of(request.places)
    request = request._replace(places=np.arange(len(chunks)), last=None)
    for nominal in chunks.swapaxes(0, 1):
        decision = core.decide(request._replace(nominal=nominal.copy(), stored=stored), explains=True)
        plans = decision.plan
        assert plans is not None
        plans.taken[:] -= 1
        steps.append((decision.action, decision.status, decision.reasons))
        before = plans.states[request.places, plans.taken + request.queue.shape[1]]
        memory = None if request.memory is None else np.hstack([decision.action, before])
        request = request._replace(queue=np.hstack([request.queue, decision.action[:, None]]), memory=memory)
        stored = plans
    assert plans is not None
    action, status, reasons = (np.stack(column, axis=1) for column in zip(*steps, strict=True))
    plans.chosen[:] = np.maximum(plans.chosen, plans.taken + request.queue.shape[1])
    plans.ending[(status == BEST_EFFORT).any(axis=1)] = FAILED
    return plans, action, status, reasons


def decide_chunks(core: FilterCore, request: Request, chunks: Array) -> Decision:
    """For the agent's actions (N, k, n_u), which are clipped in place. It has N × k rows, and a plan for each env."""
    system, (count, length, n_u) = core.system, chunks.shape
    system.actions.admit(nominal := chunks.reshape(-1, n_u))
    action, status, reasons = chunks.copy(), np.full((count, length), PASSED, np.int8), np.zeros((count, length, 2))
    plans = core.planner.plan(request, chunks, PATIENCE)
    if len(rows := core.planner.refused(plans)):
        found, action[rows], status[rows], reasons[rows] = _one_by_one(core, request.of(rows), chunks[rows])
        plans = plans.with_rows(rows, found)
    steps = plans.taken[:, None] + request.queue.shape[1] + np.arange(length)
    after = plans.states[np.arange(count)[:, None], steps + 1].reshape(-1, system.n_x)
    values = core.barrier.along(plans.of(np.arange(count).repeat(length)), after)
    return core.conclude(nominal, action.reshape(-1, n_u), status.ravel(), after, values, reasons.reshape(-1, 2), plans)


def as_chunks(chunk: Any, batch: tuple[int, ...], system: System) -> Array:
    """A user's chunk for one env, or those for a `batch`, as (N, k, n_u)."""
    shape = as_floats(chunk, "chunk").shape
    if len(shape) <= len(batch) or not shape[len(batch)] or (len(shape) == len(batch) + 1 and system.n_u > 1):
        wanted = ", ".join(map(str, (*batch, "k", system.n_u)))
        raise InputError(f"The chunk has shape {shape}", f"Pass k actions, as an array of shape ({wanted}).")
    chunks = as_shaped(chunk, (*batch, shape[len(batch)], system.n_u), "chunk")
    system.actions.require(chunks)
    return chunks.reshape(-1, *chunks.shape[-2:])


def chunk_result(
    chunk: Any, decision: Decision, batch: tuple[int, ...], system: System, budget: Budget | None
) -> tuple[Array, dict[str, Any]]:
    """The actions, in the shape and the precision of the user's `chunk`, and the info."""
    info = decision.info(system, budget)
    info = {key: column.reshape(*batch, -1, *column.shape[1:]) for key, column in info.items()}
    given = as_floats(chunk, "chunk")
    actions = info["executed_action"].reshape(given.shape).copy()
    # A step rounds these in the same way.
    if actions.dtype == np.float32 and getattr(chunk, "dtype", None) == np.float64:
        actions = np.where(given.astype(np.float32) == actions, given, actions)
    return actions, info
