"""Work out how the engine would have to step to repeat an env that only sets MuJoCo's controls, and perhaps a force."""

import copy
from collections.abc import Iterable

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.simulated.survey import Survey, draws_numbers
from pncbf_gym.simulation.engine import StatesOnEngine, Stepping, Term, thread_count
from pncbf_gym.simulation.frames import addresses_of
from pncbf_gym.simulation.physics import body_positions
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.parts import reached
from pncbf_gym.simulation.template import Template

_RECORDED_SEEDS = 2**15  # A random push is one of this many that the env itself has drawn.
_TRIED_SEEDS = 257  # These show which forces are random.
_FITTED_STEPS = 512  # A `Term` must give a number of the info in this many steps.


def _data(template: Template) -> mujoco.MjData:
    """Return the MjData as the template's last step has left it."""
    return template.layout.data(template.rewinding.copy.env)


def _frames(template: Template, found: Survey) -> int:
    """Return how many frames of the physics one of the env's steps runs."""
    template.step(found.x[0], found.u[0])
    data = _data(template)
    seconds = data.time - template.layout.data(template.env).time
    return max(1, round(seconds / data.model.opt.timestep))


def _readings(template: Template, found: Survey) -> tuple[Array, Array, Array]:
    """Return the readings of a `Term` before and after some steps, and the whole states that those reached."""
    layout = template.layout
    rows = []
    for row in found.spaced_rows(min(_FITTED_STEPS, len(found.x))):
        state = template.step(found.x[row], found.u[row])
        after = np.concatenate([state[: layout.own], *body_positions(_data(template))])
        layout.access.restore(template.rewinding.copy.env, found.x[row])
        before = np.concatenate([found.x[row, : layout.own], *body_positions(_data(template))])
        rows.append((before, after, state))
    return tuple(map(np.array, zip(*rows, strict=True)))  # type: ignore[return-value]


def _term(column: int, before: Array, after: Array, report: Array) -> Term | None:
    """Return the reading, or its change over a step, of which a report is a multiple. Most numbers in an info are."""
    if not np.ptp(report):  # What was constant in a survey is not known to be constant.
        return None
    candidates = np.stack([after, after - before], axis=2).reshape(len(report), -1)
    factors = candidates.T @ report / np.maximum((candidates**2).sum(axis=0), 1e-300)
    fits = np.abs(candidates * factors - report[:, None]).max(axis=0) <= 1e-6 * np.abs(report).max()
    if not fits.any():
        return None
    first = int(fits.argmax())
    reading, is_change = divmod(first, 2)
    if is_change:
        return Term(column, reading, weight=0.0, rate=factors[first])
    return Term(column, reading, weight=factors[first], rate=0.0)


def plain_stepping(template: Template, found: Survey) -> Stepping | None:
    """Return the stepping with no pushes, or None if h reads something in the info that the engine cannot compute."""
    columns = [template.layout.columns(key).start for key in template.layout.reports.keys]
    terms: list[Term] = []
    if columns:
        before, after, states = _readings(template, found)
        for column in columns:
            term = _term(column, before, after, states[:, column])
            if term is None:
                return None
            terms.append(term)
    return Stepping(_frames(template, found), terms=terms)


def _forces(template: Template, found: Survey, seeds: Iterable[int]) -> Array:
    """Return the forces that the env has applied in a step with each seed."""
    rows = []
    for seed in seeds:
        template.step(found.x[0], found.u[0], seed)
        rows.append(np.append(_data(template).qfrc_applied, _data(template).xfrc_applied))
    return np.array(rows)


def with_pushes(stepping: Stepping, template: Template, found: Survey, takes_seed: bool) -> Stepping | None:
    """Return the stepping with the env's random forces: those of many seeds, or those of its default seed.

    Returns None if the step takes a seed, and what is random is no force.
    """
    if not draws_numbers(template):
        return stepping
    pushed = np.flatnonzero(np.ptp(_forces(template, found, range(_TRIED_SEEDS)), axis=0))
    if takes_seed and not len(pushed):
        return None
    seeds = range(_RECORDED_SEEDS) if takes_seed else [template.default_seed]
    return stepping._replace(pushed=pushed.tolist(), pushes=_forces(template, found, seeds)[:, pushed])


def actuation_of(template: Template, found: Survey) -> Actuation | None:
    """Return how the actions set the model's controls, or None if that is not the same affine map at every state."""
    actions = template.layout.actions

    def ctrl_for(x: Array, u: Array) -> Array:
        template.step(x, u)
        return _data(template).ctrl.copy()

    middle = actions.centre.astype(np.float32).astype(float)
    nudged = (middle + np.diag(actions.radius / 4)).astype(np.float32).astype(float)
    base = ctrl_for(found.x[0], middle)
    matrix = np.column_stack([ctrl_for(found.x[0], u) - base for u in nudged]) / np.diag(nudged - middle)
    offset = base - matrix @ middle
    tolerance = 1e-4 * (np.abs(matrix) @ actions.radius) + 1e-9
    for row in (len(found.x) // 2, -1):
        u = middle + (found.u[row] - middle) / 4
        if not (np.abs(ctrl_for(found.after[row], u) - offset - matrix @ u) <= tolerance).all():
            return None
    if not matrix.any():
        return None
    data = copy.copy(template.layout.data(template.env))
    mujoco.mj_fwdPosition(data.model, data)
    moments = np.zeros((data.model.nu, data.model.nv))
    mujoco.mju_sparse2dense(moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind)
    return Actuation(data.model, offset, matrix, moments)


def on_engine(template: Template, stepping: Stepping) -> StatesOnEngine:
    """Return the engine as a program from bare states. Each thread has a copy of the env, whose model it may change."""
    envs = [Copy(template.snapshot).env for _ in range(1 + thread_count())]
    datas = []
    for env in envs:
        hidden: list[int] = []
        for path, places in template.layout.hidden:
            array = reached(env.get_wrapper_attr, path)
            is_addressed = isinstance(array, np.ndarray) and array.dtype == float and array.flags.c_contiguous
            if is_addressed:
                hidden += [addresses_of(array)[place] for place in places]
            else:
                hidden += [0] * len(places)
        datas.append((template.layout.data(env), hidden))
    return StatesOnEngine(template.layout, stepping, datas, envs)
