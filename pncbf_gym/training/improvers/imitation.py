"""A first policy from an agent that cannot be asked at any state, since it needs observations or its memory."""

import numpy as np

from pncbf_gym.agents.kinds import Observer, Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.network import feature_bounds
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import World
from pncbf_gym.models.system import System
from pncbf_gym.training.improvers.iteration import imitation_loss
from pncbf_gym.training.learner import Learner, random_network
from pncbf_gym.training.settings import Settings

_PASSES = 3
_SHARE = 0.5  # All the passes together take this share of `env_steps`.
_NOISE = 0.3  # Noise of up to this many half-ranges is added to the actions, so that the agent shows how it recovers.


def imitated(agent: Observer, system: System, real: RealEnv | None, settings: Settings, seed: int) -> Policy:
    """Return a function of the state that imitates the agent, learned by DAgger (Ross et al., 2011).

    In the first pass the agent drives `real`, or else the model. Then its student drives, and the agent only says what
    it would do.
    """
    rng = np.random.default_rng([seed, 0x1A17])
    sizes = (system.n_features, *settings.backup_hidden, system.actions.n_outputs)
    network = random_network(rng, sizes, "relu", 0.0, feature_bounds(system, lenient=True))
    learner = Learner(network, settings.learning_rate, _PASSES * settings.updates)
    steps = _SHARE * settings.env_steps / _PASSES
    seen: list[Array] = []
    wanted: list[Array] = []
    student: BackupPolicy | None = None

    def drive(world: World, fresh: Array) -> Array:
        x = world.readings()
        u = system.clip(agent.act(world, fresh))
        seen.append(x)
        wanted.append(u)
        noise = _NOISE * rng.random((len(x), 1)) * rng.normal(size=u.shape)
        u = (u if student is None else student.act(x)) + system.control_radius * noise
        system.actions.admit(u)
        return u

    for _ in range(_PASSES):
        if real is None:
            starts = system.sample(rng, max(1, int(steps) // system.horizon))
            run_episodes(system, None, Observer(drive), starts, steps=system.horizon)
        else:
            real.run(Observer(drive), int(rng.integers(2**31)), budget=steps)
        goals = system.actions.outputs_for(np.concatenate(wanted))
        examples = learner.examples(system.features(np.concatenate(seen)), goals)
        for _ in range(settings.updates):
            batch = rng.integers(len(goals), size=settings.batch_size)
            learner.descend(learner.gradients(imitation_loss, examples, batch))
        student = BackupPolicy(system, learner.network())
    return BackupPolicy(system, learner.network()).act
