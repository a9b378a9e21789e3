"""Work out the arguments of an env's `System` from the env and its limits."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import ModelError
from pncbf_gym.models.aliases import Arguments
from pncbf_gym.models.constraints import Constraints
from pncbf_gym.models.frame import options_of
from pncbf_gym.models.known import limits_for
from pncbf_gym.models.obstacles import no_limits
from pncbf_gym.models.simulated.advice import suited_to
from pncbf_gym.models.simulated.fidelity import require_pure
from pncbf_gym.models.simulated.model import ModelKind, SimulatedModel, system_arguments
from pncbf_gym.models.simulated.subject import Given, Surveyed, analysed
from pncbf_gym.models.simulated.survey import BRIEF, limit_values, on_whole_state, read_once, survey
from pncbf_gym.readers.reader import Envs
from pncbf_gym.simulation.layers import core_of, one_env, without_action_wrappers
from pncbf_gym.simulation.reports import REWARD, Info, Source, Unforeseen
from pncbf_gym.simulation.snapshot import Uncopyable
from pncbf_gym.simulation.template import Template, template_of
from pncbf_gym.sub_envs import episode_limit

_RESETS = 10
_LEAST_ROOM = 0.2  # A start must leave this share of a limit's `room`, or it could not be certified.


def _with_reports(template: Template, h: object) -> tuple[Template, Constraints]:
    """Try h after one step of the template. Return the template with the reports that h has read, and h's names."""
    layout = template.layout
    reports = layout.reports
    simulator = template.simulator()

    def read(source: Source) -> Array:
        nonlocal reports
        source = next((known for known in reports.places if known == source), source)
        values = read_once(source, simulator.copy.env, layout, simulator.result)
        reports = reports.with_source(source, len(values))
        return values

    with simulator.start():
        x = simulator.step(None, layout.actions.neutral)[-1, : layout.access.size].copy()
        constraints = Constraints.of(h, x, Info([*simulator.result[-1], REWARD], read))
    return template.changed(reports=reports), constraints


def _from_safe_start(template: Template, constraints: Constraints) -> Template:
    """Return the template after a reset that is within the limits. One of the first few must be."""
    layout = template.layout
    h = on_whole_state(constraints.h, layout)
    rooms = [_LEAST_ROOM * limit.room if limit else 0.0 for limit in constraints.limits]
    for seed in range(1, _RESETS + 1):
        simulator = template.simulator()
        with simulator.start():
            x = template.state_of(simulator.recorder)
        try:
            values = limit_values(h, x, layout.access.size)
        except Unforeseen:  # The survey finds what h reads here.
            return template
        bounds = np.zeros(len(values))
        bounds[: len(rooms)] -= rooms
        if (values <= bounds).all():
            return template
        broken = template
        template = template.after_reset(seed)
    limits = [limit for limit, holds in zip(constraints.limits, values <= bounds, strict=False) if limit and not holds]
    reasons = " ".join(broken.why_broken(limit, x) for limit in limits) or (
        f"At the last, x = {x[: layout.access.size]} and h = {values}. Safe means h(x) <= 0 in every entry: check "
        "the signs, or let episodes start elsewhere."
    )
    raise ModelError(f"None of {_RESETS} resets of {template.kind.__name__} is within the limits. {reasons}")


def _surveyed(env: Envs, h: object, get_state: object, set_state: object, options: Arguments) -> Surveyed:
    """Copy an env, check its limits, and survey it briefly."""
    single = one_env(env)
    core = core_of(single)
    if h is None:  # The known limits come with barriers, which are for the env's own actions.
        single = without_action_wrappers(single)
    h, rule, known_options, known_error = limits_for(core, h)
    options = options_of(env, core, known_options, options)
    template = template_of(single, get_state, set_state)
    if rule is not None:  # The env applies its own limits at the end of a step.
        template = template.changed(by_frame=False)
    template, constraints = _with_reports(template, h)
    template = _from_safe_start(template, constraints)
    options = {"constraint_names": constraints.names} | options
    given = Given(constraints.h, constraints.limits, rule, known_error, options, episode_limit(env))
    template, found = survey(template, given.h, BRIEF)
    if given.h is not no_limits:
        require_pure(template, found, on_whole_state(given.h, template.layout), core)
    return analysed(template, found, given, BRIEF)


def simulator_arguments(
    env: Envs, h: object, get_state: object, set_state: object, options: Arguments, kind: ModelKind = SimulatedModel
) -> Arguments:
    """Return what `System.from_env` passes to `System`."""
    try:
        return system_arguments(_surveyed(env, h, get_state, set_state, options), kind)
    except Uncopyable as error:
        raise suited_to(h, one_env(env), error) from error.__cause__
