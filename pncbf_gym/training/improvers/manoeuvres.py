"""Search among opening manoeuvres for a way out that no small change of the policy would find.

Turning left or right round an obstacle is such a choice: the gradient only ever says to turn harder.
"""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.models.system import System
from pncbf_gym.plans.detours import Manoeuvres
from pncbf_gym.plans.terminal import TerminalSet


def random_manoeuvres(system: System, rng: np.random.Generator, count: int) -> Manoeuvres:
    """Draw manoeuvres of one step to a third of the horizon. Each control is forced to a limit, shifted or left."""
    shape = (count, system.n_u)
    sizes = np.choose(rng.choice(3, shape, p=[0.6, 0.25, 0.15]), [2.0, rng.random(shape), 0.0])
    holds = np.ceil((system.horizon / 3) ** np.sqrt(rng.random(count))).astype(np.int64)
    return Manoeuvres(sizes * rng.choice([-1.0, 1.0], shape) * system.control_radius, holds)


def best_manoeuvres(
    policy: BackupPolicy, x: Array, terminal: TerminalSet, pushes: Array, rng: np.random.Generator, tries: int
) -> tuple[Manoeuvres, Array]:
    """Return the best of `tries` random manoeuvres from each state, and the largest h / h_scale of its rollout."""
    tried = random_manoeuvres(policy.system, rng, len(x) * tries)
    worst = policy.roll_out(x.repeat(tries, 0), terminal, pushes.repeat(tries, 0), tried).worst
    # Of two manoeuvres that do equally well, the shorter is preferred, since less of it is needless.
    scores = np.maximum(worst, -0.3) + 0.1 * tried.holds / policy.system.horizon
    best = scores.reshape(len(x), tries).argmin(axis=1) + tries * np.arange(len(x))
    return Manoeuvres(tried.nudges[best], tried.holds[best]), worst[best]
