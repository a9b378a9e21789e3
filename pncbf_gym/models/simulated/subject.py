"""What a survey has shown of an env. A brief one serves a filter with no training, and a full one a network."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, half_widths
from pncbf_gym.limits.limit import Limit
from pncbf_gym.models.aliases import Arguments, Function, StateFunction
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.constraints import h_at_each
from pncbf_gym.models.frame import Frame
from pncbf_gym.models.simulated.discovery import discover
from pncbf_gym.models.simulated.fidelity import repeats, scatter_of, typical_seed
from pncbf_gym.models.simulated.roles import frame_of
from pncbf_gym.models.simulated.survey import FULL, WITH_RESETS, Extent, Survey, on_whole_state, survey
from pncbf_gym.simulation.hidden import Hidden
from pncbf_gym.simulation.live_env import Rule
from pncbf_gym.simulation.template import Template

LEAST_SCALE = 1e-3  # In metres or radians. A body at rest moves by MuJoCo's rounding alone.


class Given(NamedTuple):
    """What the user has said of an env, or this package knows.

    Attributes:
        h: It takes the env's own state, and perhaps the step's info.
        limits: For each entry of h, the `Limit` that it is, or None.
        rule: The env's own verdict on a step, if h is meant to repeat that.
        known_error: By how much that verdict may differ from h.
        options: Arguments of `System`.
        episode_limit: The steps after which the env is certain to end, or None.
    """

    h: Function
    limits: tuple[Limit | None, ...]
    rule: Rule | None
    known_error: float
    options: Arguments
    episode_limit: int | None


@dataclass(frozen=True)
class Surveyed:
    """An env after a survey.

    Attributes:
        h: It takes the whole state, reports included.
        h_error: By how much a step from a bare state may miss each entry of h.
        scatter: The most by which a step's seed changed each state, or None if it never did.
        wrong: The survey's steps that a copy does not repeat from their states alone.
    """

    template: Template
    given: Given
    extent: Extent
    survey: Survey
    h: StateFunction
    frame: Frame
    h_error: Array
    scatter: Array | None
    wrong: Array

    def again(self, hidden: Hidden, extent: Extent, saved: Frame | None = None) -> "Surveyed":
        """Survey the same env again, with these hidden numbers in its state."""
        template, found = survey(self.template.changed(hidden=hidden), self.given.h, extent)
        return analysed(template, found, self.given, extent, saved)

    @cached_property
    def is_complete(self) -> bool:
        """Whether the state is all that a step was seen to read, over several resets."""
        if not self.extent.resets:
            return self.again(self.template.layout.hidden, WITH_RESETS).is_complete
        return not len(self.wrong)

    @cached_property
    def for_training(self) -> "Surveyed":
        """The env after a full survey, with whatever else a step is seen to read in its state."""
        subject = self
        if self.extent != FULL:
            subject = self.again(self.template.layout.hidden, FULL)
        if len(subject.wrong) and not subject.template.layout.hidden:
            hidden = discover(subject.template, subject.survey, subject.wrong)
            if hidden:
                return subject.again(hidden, FULL)
        return subject

    def in_frame(self, saved: Frame, extent: Extent) -> "Surveyed | None":
        """Return the env with the state and the frame that a barrier was trained with, or None if they do not fit."""
        layout = self.template.layout
        plain_size = layout.width - len(layout.hidden.names)
        if saved.hidden is None and len(saved.low) != plain_size:  # An older file does not name its hidden numbers.
            hidden = self.for_training.template.layout.hidden
        else:
            hidden = Hidden.named(self.template.env, saved.hidden or [])
        if len(saved.low) != plain_size + len(hidden.names):
            return None
        known = vars(self).get("for_training", self)  # A full survey is used again if one has been made.
        if hidden == known.template.layout.hidden and known.extent.steps >= extent.steps:
            return analysed(known.template, known.survey, self.given, known.extent, saved)
        return self.again(hidden, extent, saved)


def _new_frame(template: Template, found: Survey, h: StateFunction, given: Given, extent: Extent) -> Frame:
    frame = frame_of(template, h, found, with_roles=extent == FULL)
    scales = [size if limit is None else limit.scale for limit, size in zip_longest(given.limits, frame.h_scale)]
    return replace(frame, h_scale=scales)


def analysed(template: Template, found: Survey, given: Given, extent: Extent, saved: Frame | None = None) -> Surveyed:
    """Work out what a survey shows. A `saved` frame takes the place of the one that it would suggest."""
    layout = template.layout
    h = on_whole_state(given.h, layout)
    frame = saved or _new_frame(template, found, h, given, extent)
    scale = np.maximum(half_widths(frame.low, frame.high), LEAST_SCALE if layout.access.is_physics else 0.0)
    scale[layout.own :] = np.inf
    comparison = Comparison(partial(h_at_each, h), np.array(frame.h_scale), scale)
    result = repeats(template, found, comparison, extent)
    h_error = np.full(len(frame.h_scale), given.known_error)
    if not len(result.wrong):  # Errors of the state are left to the wrappers, which watch for them.
        errors = np.nan_to_num(result.errors) * np.isinf(scale)
        h_error += comparison.h_scale * comparison.h_errors(result.after, errors).max(axis=0)
    template = copy(template)
    if frame.hidden is not None:
        template.default_seed = frame.typical
    elif extent == FULL:
        template.default_seed = typical_seed(template, found)
    frame = replace(frame, hidden=layout.hidden.saved, typical=template.default_seed)
    if saved is None:
        frame = frame.with_options(given.options)
    scatter = scatter_of(template, found, extent)
    return Surveyed(template, given, extent, found, h, frame, h_error, scatter, result.wrong)
