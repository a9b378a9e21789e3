"""Choose what to copy of an env, and refuse one whose copies would share a simulation with it."""

import contextlib
import pickle
from itertools import islice
from typing import Any

import numpy as np

from pncbf_gym.errors import InputError
from pncbf_gym.generators import Streams, borrowed_globals
from pncbf_gym.models.simulators.copies import LEARN_INSTEAD, Blueprint, Snapshot, own_wrappers, reached_by_code
from pncbf_gym.models.simulators.parts import users_parts
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import random_controls

_EPISODES, _STEPS = 3, 10


def _trial(simulator: Simulator, meddler: Any = None) -> bytes:
    """The course of some short episodes, before each step of which another copy may be reset."""
    env, course = simulator.blueprint.build(), list[Any]()
    for seed in range(_EPISODES):
        streams = Streams(generators := simulator.begin(env, seed))
        for u in islice(random_controls(simulator.actions, np.random.default_rng(seed)), _STEPS):
            if meddler is not None:
                simulator.begin(meddler, len(course) + _EPISODES)
            with borrowed_globals():
                *_, terminated, truncated, info = simulator.take_step(env, u, generators, 0)
            course.append((simulator.save(env).tolist(), len(info), streams.have_moved()))
            if terminated or truncated:
                break
    return pickle.dumps(course)


def _private(env: Any, wrappers: list[Any], get_state: Any, set_state: Any) -> tuple[Simulator, bytes]:
    blueprint, own = Blueprint(env, wrappers), users_parts(env)
    users, shared = Snapshot(own), Snapshot(users_parts(*reached_by_code(own)))
    try:
        simulator = Simulator(blueprint, get_state, set_state)
        course = _trial(simulator)
        apart = course == _trial(simulator, simulator.blueprint.build()) or course != _trial(simulator)
    finally:
        harmed = users.keep_changed()
        shared.keep_changed()
        shared.restore()
        users.restore()
    if harmed or not apart:
        cause = f"Copies of {type(env.unwrapped).__name__} share some of their state with it, or with each other"
        raise InputError(cause, f"{LEARN_INSTEAD}.")
    return simulator, course


def private_simulator(env: Any, get_state: Any, set_state: Any) -> Simulator:
    """Of the unwrapped env, and of the user's own wrappers too if they can be copied and make a difference."""
    simulator, course = _private(env, [], get_state, set_state)
    if wrappers := own_wrappers(env):
        with contextlib.suppress(Exception):  # If they do matter, the filter will see the env depart from its model.
            wrapped, other = _private(env, wrappers, get_state, set_state)
            return simulator if other == course else wrapped
    return simulator
