"""An agent, a filter and a world, whose episodes are run in seeded batches that any process can take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.agents.named import AGENT_NAMES
from pncbf_gym.agents.policies import resolve_agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.episodes.failures import Failure, failures_in
from pncbf_gym.episodes.jobs import fingerprint
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.model import COSTLY
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper


@dataclass
class Experiment:
    """Runs episodes on the filter's model with `errors`, or else on the `real` env behind `wrapper`.

    Attributes:
        agent: A named agent stays a name. Any other is resolved at once, so that no worker needs its file.
        starts: One of the kinds of start that `evaluate` takes.
    """

    safety: SafetyFilter
    agent: Any
    vec_normalize: object
    starts: str
    steps: int | None
    errors: dict[str, Any]
    real: RealEnv | None = None
    wrapper: VectorSafetyFilterWrapper | None = None

    def __post_init__(self) -> None:
        self._named = isinstance(self.agent, str) and self.agent in AGENT_NAMES
        if not self._named:
            self.agent = self._resolved(0)
        self.vec_normalize = None

    def _resolved(self, seed: int) -> Agent | Observer:
        envs = None if self.real is None else self.real.envs
        return resolve_agent(self.agent, self.safety.system, self.safety.barrier, seed, self.vec_normalize, envs)

    def batches(self, count: int, seed: int) -> list[tuple[int, int]]:
        """Split `count` episodes into batches, and return each one's size and seed. Workers play no part."""
        size = self.safety.system.model.effort.episodes
        if self.real is not None:
            size = max(COSTLY[1].episodes, 8 * self.real.envs.num_envs)
        seeds = [seed, *np.random.default_rng([seed, 0xBA7C]).integers(2**31, size=count // size).tolist()]
        return [(min(size, count - first), own) for first, own in zip(range(0, count, size), seeds, strict=False)]

    def fingerprint(self) -> str:
        """Return a digest of the system, the barrier and the settings. `run_resumably` checks the agent and the env."""
        system = self.safety.system
        barrier = self.safety.barrier
        x, u = system.examples
        probes = barrier.evaluate(x), barrier.backup and barrier.backup.act(x), system.step_rows(x, u)
        steps = self.steps or (self.real or system).episode_steps
        settings = (
            self.safety.options,
            self.safety.core.errors,
            self.starts,
            steps,
            self.errors,
            self._named and self.agent,
        )
        return fingerprint(Identity.of(system), probes, settings)

    def _starts(self, count: int, seed: int) -> Array:
        system = self.safety.system
        rng = np.random.default_rng(seed)
        if self.starts == "box":
            return system.sample(rng, count)
        sample = system.sample_start if self.starts == "reset" else system.sample
        return safe_starts(self.safety, sample, rng, count)

    def outcome(self, count: int, seed: int, filtered: bool, record: bool = False) -> Outcome:
        """Run one batch of episodes, with or without the filter."""
        agent = self._resolved(seed) if self._named else self.agent
        if self.real is not None:
            return self.real.run(
                agent, seed, self.wrapper, bypass=not filtered, episodes=count, steps=self.steps, record=record
            )
        safety = self.safety if filtered else None
        starts = self._starts(count, seed)
        options = {"steps": self.steps, "record": record, "explains": not record, **self.errors}
        return run_episodes(self.safety.system, safety, agent, starts, seed=seed, **options)

    def failures(self, count: int, seed: int) -> tuple[list[Failure], str]:
        """Run one filtered batch. Return the episodes that broke a limit, and a fingerprint of all the episodes."""
        outcome = self.outcome(count, seed, filtered=True, record=True)
        return failures_in(outcome), fingerprint(outcome.peak, outcome.steps, outcome.correction)
