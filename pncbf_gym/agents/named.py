"""Agents that test a filter. Each maps the states (N, n_x) and the step number to actions (N, n_u)."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pncbf_gym.agents.kinds import Agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import NUDGE, Barrier
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import control_corners

AGENT_NAMES = ("paper", "bang-bang", "jitter", "erratic", "sweep", "adversarial", "gradient")
# Training attacks its barriers with these agents, which are quick and slow, blind and aimed.
HOSTILE = ("erratic", "bang-bang", "gradient", "sweep", "jitter")


def _scaled(system: System, unit: Array) -> Array:
    """Return the controls that lie `unit` half-ranges from the centre, within the limits."""
    return system.clip(system.actions.unscaled(unit))


def _held(decide: Callable[[Array], Array], steps: int) -> Agent:
    """Decide at every `steps`-th step, and hold the action in between."""
    action = np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal action
        if step % steps == 0:
            action = decide(x)
        return action

    return agent


def paper(system: System) -> Agent:
    """Follow the system's test policy, or hold the centre of the control box if it has none."""
    policy = system.declared_policy("test_policy")
    if policy is None:
        return lambda x, step: np.tile(system.control_centre, (len(x), 1))
    return lambda x, step: policy(x)


def bang_bang(system: System, rng: np.random.Generator, steps: int) -> Agent:
    """Hold a random corner of the control box, and draw another every `steps`."""
    return _held(lambda x: _scaled(system, rng.choice([-1.0, 1.0], (len(x), system.n_u))), steps)


def erratic(system: System, rng: np.random.Generator) -> Agent:
    """Put each control at a limit, at the centre or anywhere. Each env holds that for its own time, up to episodes."""
    unit = np.empty(0)
    rates = np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal unit, rates
        if step == 0:
            unit = np.zeros((len(x), system.n_u))
            rates = (2.0 * system.episode_steps) ** -np.sqrt(rng.random(len(x)))
        redraw = (rng.random(len(x)) < rates) | (step == 0)
        shape = (redraw.sum(), system.n_u)
        sizes = np.choose(rng.choice(3, shape, p=[0.55, 0.3, 0.15]), [1.0, 0.0, rng.random(shape)])
        unit[redraw] = rng.choice([-1.0, 1.0], shape) * sizes
        return _scaled(system, unit)

    return agent


def sweep(system: System, rng: np.random.Generator) -> Agent:
    """Hold each control for good, or sweep it as a sine with a period from a fifth of an episode to twenty."""
    waves = np.empty(0)

    def agent(x: Array, step: int) -> Array:
        nonlocal waves
        if step == 0:
            shape = (len(x), system.n_u)
            middles = rng.uniform(-1.3, 1.3, shape) * (rng.random(shape) < 0.75)
            sizes = rng.uniform(0, 2, shape) * (rng.random((len(x), 1)) < 0.6)
            rates = 2 * np.pi / system.episode_steps * 10 ** rng.uniform(-1.3, 0.7, shape)
            waves = np.array([middles, sizes, rates, rng.uniform(0, 2 * np.pi, shape)])
        middle, size, rate, phase = waves
        return _scaled(system, middle + size * np.sin(rate * step + phase))

    return agent


def adversarial(system: System) -> Agent:
    """Take the corner of the control box that, if held, comes closest to breaking a limit. It knows no barrier."""
    corners = _scaled(system, control_corners(system))
    lookahead = max(2, system.horizon // 6)

    def decide(x: Array) -> Array:
        states = np.repeat(x, len(corners), axis=0)
        u = np.tile(corners, (len(x), 1))
        for _ in range(lookahead):
            states = system.step_rows(states, u)
        harm = np.nan_to_num((system.h(states) / system.h_scale).max(axis=1), nan=np.inf)
        return corners[harm.reshape(len(x), -1).argmax(axis=1)]

    return _held(decide, max(1, lookahead // 3))


def gradient(barrier: Barrier, rng: np.random.Generator) -> Agent:
    """Take the corner of the control box that raises the barrier fastest.

    Half of the envs climb whichever entry of the barrier is highest, and each of the others climbs one fixed entry.
    """
    system = barrier.system
    response = system.model.response
    picks = np.empty(0, np.int64)

    def values_after(x: Array, effects: Array) -> Array:
        after = system.step_each(x, response.command_for(system.actions, effects))
        return barrier.evaluate(after.reshape(-1, system.n_x)).reshape(*after.shape[:2], barrier.size)

    def agent(x: Array, step: int) -> Array:
        nonlocal picks
        middle = response.effect_of(system.actions, np.tile(system.control_centre, (len(x), 1)))
        values, slopes = slopes_by_control(partial(values_after, x), middle, NUDGE)
        if step == 0:
            picks = rng.integers(-barrier.size, barrier.size, len(x))
        entry = np.where(picks < 0, values.argmax(axis=1), picks)
        return _scaled(system, np.where(slopes[np.arange(len(x)), :, entry] > 0, 1.0, -1.0))

    return agent


def make_agent(name: str, system: System, rng: np.random.Generator, barrier: Barrier | None = None) -> Agent:
    """Return the agent with one of the AGENT_NAMES."""
    require_choice("agent", name, AGENT_NAMES)
    if name == "gradient":
        if barrier is None or not barrier.differentiable:
            raise InputError("The gradient agent needs a differentiable barrier. Use the adversarial agent.")
        return gradient(barrier, rng)
    makers = {
        "paper": partial(paper, system),
        "bang-bang": partial(bang_bang, system, rng, max(1, round(1 / system.dt))),
        "jitter": partial(bang_bang, system, rng, 1),
        "erratic": partial(erratic, system, rng),
        "sweep": partial(sweep, system, rng),
        "adversarial": partial(adversarial, system),
    }
    return makers[name]()


def mixed(names: Sequence[str], system: System, rng: np.random.Generator, barrier: Barrier | None = None) -> Agent:
    """Give the envs to the named agents in turn."""
    agents = [make_agent(name, system, rng, barrier) for name in names]

    def agent(x: Array, step: int) -> Array:
        u = np.empty((len(x), system.n_u))
        for first, own in enumerate(agents[: len(x)]):
            u[first :: len(agents)] = own(np.ascontiguousarray(x[first :: len(agents)]), step)
        return u

    return agent


def hostile(barrier: Barrier, rng: np.random.Generator, first: int = 0) -> Agent:
    """Give the envs to the HOSTILE agents in turn, beginning with the `first` of them."""
    return mixed(HOSTILE[first:] + HOSTILE[:first], barrier.system, rng, barrier)
