"""Measure `SafetyFilter` in a control loop that loses readings, misses cycles and starts with commands in flight.

    python benchmarks/control_loops.py [--missed-steps N] [--seed N]

Writes control_loops_faults.md. Repeat the command to resume.
"""

from typing import Any

import numpy as np
from contenders import Subject
from jobs import parser_for, write_tables

from pncbf_gym import SafetyFilter
from pncbf_gym.agents.named import AGENT_NAMES, mixed
from pncbf_gym.arrays import Array
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.systems.catalogue import BUILT_IN

LOST, MISSED, DELAY = 0.1, 0.1, 2
_TOGETHER = 10  # Episodes that are filtered as a batch, and so lose and miss the same cycles.


def _start(safety: SafetyFilter, rng: np.random.Generator) -> tuple[Array, Array]:
    """Vouched states, and the full commands that are in flight at each, (DELAY, N, n_u)."""
    system, found = safety.system, list[tuple[Array, Array]]()
    while len(found) < _TOGETHER:
        x = system.sample(rng, 2 * _TOGETHER)
        pending = np.where(rng.random((DELAY, len(x), system.n_u)) < 0.5, system.control_low, system.control_high)
        safety.reset(pending=pending)
        found += [(x[row], pending[:, row]) for row in np.flatnonzero(safety.in_safe_set(x))]
    states, commands = zip(*found[:_TOGETHER], strict=True)
    return np.array(states), np.stack(commands, axis=1)


def run_batch(safety: SafetyFilter, rng: np.random.Generator, in_a_row: int, first: int = 0) -> tuple[Array, float]:
    """Which episodes broke a limit, and the share of actions that were changed."""
    system, (x, pending) = safety.system, _start(safety, rng)
    agent = mixed(AGENT_NAMES[first:] + AGENT_NAMES[:first], system, rng, safety.barrier)
    safety.reset(pending=pending)
    queue, broke, missed, changed = list(pending), np.zeros(len(x), bool), 0, []
    for step in range(system.episode_steps):
        wanted = agent(x, step)
        missed = (missed + 1) * (step > 0 and missed < in_a_row and rng.random() < MISSED)
        if missed:
            safety.skip()
            queue.append(queue[-1])
        else:
            action, info = safety(None if step and rng.random() < LOST else x, wanted)
            queue.append(action.astype(float))
            changed.append(info["intervened"].mean())
        x = system.step(x, queue.pop(0))
        broke |= ~(system.h(x).max(axis=1) <= 0)
    return broke, float(np.mean(changed))


def faults(name: str, episodes: int, missed_steps: int, seed: int, _: str) -> dict[str, Any]:
    safety, rng = SafetyFilter(name, action_delay=DELAY, missed_steps=missed_steps), np.random.default_rng(seed)
    x = safety.system.sample(rng, 1000)
    share = safety.in_safe_set(x).sum() / SafetyFilter(name, action_delay=DELAY).in_safe_set(x).sum()
    runs = [run_batch(safety, rng, missed_steps, batch % len(AGENT_NAMES)) for batch in range(episodes // _TOGETHER)]
    return {
        "system": name,
        "violations": f"{sum(broke.sum() for broke, _ in runs)} of {len(runs) * _TOGETHER}",
        "room": safety.core.errors.room,
        "of the safe set with the delay alone": f"{share:.0%}",
        "steps changed": f"{np.mean([changed for _, changed in runs]):.0%}",
    }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--missed-steps", type=int, default=2, help="the most cycles in a row that are missed")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    settings = options.episodes, options.missed_steps, options.seed
    jobs = [Job(name, faults, (name, *settings, Subject(name).fingerprint())) for name in reversed(BUILT_IN)]
    write_tables("control_loops", {"faults": jobs}, options)


if __name__ == "__main__":
    main()
