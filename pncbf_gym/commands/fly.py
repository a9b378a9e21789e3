"""Fly the two quadcopters in RotorPy, with wind, noise and delay, without and with the filter, and save a GIF."""

import argparse

import gymnasium as gym

from pncbf_gym.agents.named import AGENT_NAMES
from pncbf_gym.agents.policies import resolve_agent
from pncbf_gym.commands.shared import Result, comparison_table
from pncbf_gym.envs.registration import ROTORPY_ID, resolve_system
from pncbf_gym.episodes.metrics import summarise
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.inputs import require_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", default="flight.gif", help="the animation (default: %(default)s)")
    parser.add_argument("--agent", choices=AGENT_NAMES, default="paper", help="default: paper, which circles")
    parser.add_argument("--seconds", type=float, default=20.0, help="default: %(default)s")
    parser.add_argument("--barrier", default="TwoQuadcopters-robust", help="default: %(default)s")


def run(arguments: argparse.Namespace) -> Result:
    from pncbf_gym.commands.reporting.plots import require_animation_path, save_animation

    require_animation_path(arguments.output)
    system = resolve_system("TwoQuadcopters")
    steps = max(1, round(require_number("seconds", arguments.seconds, positive=True) / system.dt))
    real = RealEnv(gym.make(ROTORPY_ID, max_episode_steps=steps), system, None)
    flights = []
    results = {}
    safety = real.filtered(arguments.barrier)
    for name in ("unfiltered", "filtered"):
        agent = resolve_agent(arguments.agent, system, safety.filter.barrier, arguments.seed)
        flights.append(real.run(agent, arguments.seed, safety, bypass=name == "unfiltered", episodes=1, record=True))
        results[name] = summarise(flights[-1])
    bare, filtered = (flight.states[:, 0] for flight in flights)
    save_animation(system, bare, filtered, flights[1].statuses[:, 0], steps, arguments.output)
    return Result(results | {"picture": arguments.output}, f"{comparison_table(results)}\nSaved {arguments.output}")
