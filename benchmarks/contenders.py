"""The methods under comparison, as jobs that the table and the figures share."""

import hashlib
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from pncbf_gym import ModelError, NeuralBarrier, SafetyFilter, System
from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.agents.policies import resolve_agent
from pncbf_gym.barriers.loading import resolve_barrier, shipped_for_errors
from pncbf_gym.baselines.predictive import PredictiveFilter
from pncbf_gym.baselines.tuning import AGENTS, METHODS, Search, Tuned, grid, tune
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.episodes.jobs import Job

NO_FILTER, OURS, SHIELDED = "no filter", "PNCBF", "PNCBF + shield"
ALL_METHODS = (NO_FILTER, *METHODS, OURS, SHIELDED)
ERRORS: dict[str, Any] = {"disturbance": 0.1, "sensor_noise": 0.005, "action_delay": 2}
_MOST_BUSY = 1.5  # The cores that `train` keeps busy on an idle machine, at most.


def _file_digest(path: str | None) -> str:
    """Part of a job's key, so that a file that has changed is not served from the cache."""
    files = [file for file in (Path(str(path)), Path(f"{path}.zip")) if file.is_file()]
    return hashlib.sha256(files[0].read_bytes()).hexdigest()[:12] if files else ""


@dataclass(frozen=True)
class Subject:
    """An env id and the file of its barrier, or None for the shipped one."""

    env: str
    barrier_file: str | None = None

    def __post_init__(self) -> None:
        # Both are loaded here and travel with the jobs, since a worker may lack their files.
        system = resolve_system(self.env)
        vars(self).update(_system=system, _barrier=resolve_barrier(self.barrier_file, system))

    def system(self) -> System:
        return cast(System, vars(self)["_system"])

    def barrier(self) -> NeuralBarrier:
        return cast(NeuralBarrier, vars(self)["_barrier"])

    def robust(self) -> "Subject":
        """With the barrier that is used under model error: the shipped robust one, unless a file was named."""
        return Subject(self.env, shipped_for_errors(self.barrier_file, self.system()))

    def fingerprint(self) -> str:
        record = self.barrier().record
        return hashlib.sha256(record.value.packed.tobytes() + record.backup.packed.tobytes()).hexdigest()[:12]


@dataclass(frozen=True)
class Actor:
    """An agent's name, or the files of an SB3 model, which is loaded here and travels with the jobs."""

    subject: Subject
    agent: str
    normalize: str | None = None

    def __post_init__(self) -> None:
        vars(self)["_model"] = None if self.agent in AGENTS else self._resolved(0)

    def _resolved(self, seed: int) -> Agent | Observer:
        return resolve_agent(self.agent, self.subject.system(), None, seed, self.normalize)

    def fresh(self, seed: int) -> Agent | Observer:
        return cast(Agent | Observer, vars(self)["_model"] or self._resolved(seed))

    def fingerprint(self) -> str:
        return _file_digest(self.agent) + _file_digest(self.normalize)


def _tune(system: System, method: str, seconds: float, starts: int, seed: int) -> Tuned | str:
    """The tuned baseline, or why the method does not apply."""
    try:
        return tune(method, system, seconds=seconds, starts=starts, seed=seed)
    except ModelError as error:
        return str(error)


def tuning_jobs(subject: Subject, methods: list[str], seed: int, quick: bool) -> dict[str, Job]:
    """A job for each baseline. Learned ones get the processor time that our barrier can have taken."""
    report, name = subject.barrier().report, subject.system().name
    seconds = 2.0 if quick else report.get("seconds", 60.0) * min(report.get("cores", 1), _MOST_BUSY)
    return {
        method: Job(
            f"tune {name} {method}",
            _tune,
            (subject.system(), method, seconds * method.startswith("N"), 8 if quick else 100, seed),
        )
        for method in methods
        if method in METHODS
    }


def _retuned(tuned: Tuned, errors: dict[str, Any], *, starts: int = 100, seed: int = 0) -> Tuned:
    """The same barrier with the room that suits these model errors best, when its filter is told of them."""
    barrier = copy(tuned.barrier)
    system = barrier.system
    search = Search(system, starts, seed, isinstance(barrier, PredictiveFilter), errors)
    if isinstance(barrier, PredictiveFilter):
        for tightening in (0.15, 0.3, 0.6, 1.0):
            search.attempt(PredictiveFilter(system, barrier.steps, tightening), {"tightening": tightening}, {})
    else:
        margins = [round(barrier.margin + more, 3) for more in (0, 0.15, 0.4)]
        for options in grid(alpha=(barrier.alpha, round(barrier.alpha / 4, 3)), margin=margins):
            search.attempt(barrier, {}, options)
    return search.result()


def _retune(starts: int, seed: int, tuned: Tuned | str) -> Tuned | str:
    return tuned if isinstance(tuned, str) else _retuned(tuned, ERRORS, starts=starts, seed=seed)


def retuning_jobs(tunings: dict[str, Job], seed: int, quick: bool) -> dict[str, Job]:
    """For each of `tuning_jobs`, one that tunes its result for ERRORS."""
    return {key: Job(f"re{job.name}", _retune, (8 if quick else 100, seed), (job,)) for key, job in tunings.items()}


def make_filter(subject: Subject, method: str, tuned: Tuned | None = None, **errors: Any) -> SafetyFilter | None:
    if tuned is not None:
        return SafetyFilter(tuned.barrier, shield=False, **errors)
    return None if method == NO_FILTER else SafetyFilter(subject.barrier(), shield=method == SHIELDED, **errors)
