"""An agent, a filter and a world, whose episodes are run in seeded batches that any process can take."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.episodes.agents import AGENT_NAMES, Agent
from pncbf_gym.episodes.failures import Failure, failures_in
from pncbf_gym.episodes.on_env import RealEnv, outcome_of
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import Outcome, run_episodes, vouched_starts
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.jobs import fingerprint
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

# The episodes of a batch: on a compiled model, and where steps are dear.
_MANY, _FEW = 1024, 32


def joined(outcomes: list[Outcome]) -> Outcome:
    """Of batches that were not recorded."""
    columns = {item.name: [getattr(outcome, item.name) for outcome in outcomes] for item in fields(Outcome)}
    seconds = sum(columns.pop("seconds"))
    return Outcome(seconds=seconds, **{name: np.concatenate(arrays) for name, arrays in columns.items()})


@dataclass
class Trial:
    """Episodes on the filter's model with `errors`, or else on the `real` env behind `wrapper`.

    `starts` is one of the kinds of `evaluate`. `agent` is a name, or is replaced by what it resolves to, so that no
    worker needs its file.
    """

    safety: SafetyFilter
    agent: Any
    vec_normalize: Any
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

    def _resolved(self, seed: int) -> Agent:
        if self.real is not None:
            return self.real.agent(self.agent, self.safety.barrier, seed, self.vec_normalize)
        return resolve_agent(self.agent, self.safety.system, self.safety.barrier, seed, self.vec_normalize)

    def _acting(self, seed: int) -> Agent:
        return self._resolved(seed) if self._named else self.agent  # type: ignore[no-any-return]

    def batches(self, count: int, seed: int) -> list[tuple[int, int]]:
        """The size and the seed of each batch. They do not depend on who runs them."""
        size = _FEW if self.safety.system.model.costly else _MANY
        size = size if self.real is None else max(_FEW, 8 * self.real.envs.num_envs)
        seeds = [seed, *np.random.default_rng([seed, 0xBA7C]).integers(2**31, size=count // size).tolist()]
        return [(min(size, count - first), own) for first, own in zip(range(0, count, size), seeds, strict=False)]

    def fingerprint(self) -> str:
        """It differs if the system, the barrier, the options, the agent or the env does, as far as probes show."""
        system, barrier, acting = self.safety.system, self.safety.barrier, self._acting(0)
        x, u = system.model.functions.examples
        probes: list[Any] = [barrier.evaluate(x), barrier.backup and barrier.backup.act(x)]
        if (correction := getattr(barrier, "correction", None)) is not None:
            probes += [network.packed for network in correction.networks]
        if self.real is None:
            probes += [acting(x.copy(), 0), system.sample(np.random.default_rng(0), 4), system.step_rows(x[:4], u[:4])]
        else:
            probes += [vars(episode) for episode in self.real.run(acting, 0, budget=3 * self.real.envs.num_envs)]
        settings = self.safety.options, self.starts, self.steps or system.episode_steps, self.errors
        return fingerprint(vars(Identity.of(system)), probes, settings, self._named and self.agent)

    def _starts(self, count: int, seed: int) -> Array:
        system, rng = self.safety.system, np.random.default_rng(seed)
        if self.starts == "box":
            return system.sample(rng, count)
        return vouched_starts(self.safety, system.sample_start if self.starts == "reset" else system.sample, rng, count)

    def outcome(self, count: int, seed: int, filtered: bool) -> Outcome:
        if self.real is not None:
            episodes = self.real.run(
                self._acting(seed), seed, self.wrapper, bypass=not filtered, episodes=count, steps=self.steps
            )
            return outcome_of(episodes, self.real.seconds)
        used, x = self.safety if filtered else None, self._starts(count, seed)
        outcome = run_episodes(
            self.safety.system, used, self._acting(seed), x, steps=self.steps, seed=seed, **self.errors
        )
        outcome.states = outcome.actions = outcome.statuses = np.empty(0)
        return outcome

    def failures(self, count: int, seed: int) -> list[Failure]:
        """The filtered episodes that broke a limit."""
        if self.real is not None:
            episodes = self.real.run(self._acting(seed), seed, self.wrapper, episodes=count)
            return [Failure(np.array(e.wanted), np.array(e.readings)) for e in episodes if e.peak > 0]
        system, x = self.safety.system, self._starts(count, seed)
        return failures_in(
            run_episodes(system, self.safety, self._acting(seed), x, seed=seed, record=True, **self.errors)
        )
