"""A run of training on a model: its rounds, the calibration and the trial, with a checkpoint and a progress bar."""

import hashlib
import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from gymnasium.vector import VectorEnv
from tqdm.auto import tqdm

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.file import NOTHING_VISITED, UNTRUSTED, Record
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.models.aliases import Json
from pncbf_gym.models.reframing import around
from pncbf_gym.models.system import System
from pncbf_gym.training.calibration import alpha_at, calibrate
from pncbf_gym.training.checkpoint import Checkpoint
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import EDGE
from pncbf_gym.training.improvers.by_gradients import BY_GRADIENTS
from pncbf_gym.training.improvers.by_search import BY_SEARCH
from pncbf_gym.training.labels import future
from pncbf_gym.training.learner import Device, random_network
from pncbf_gym.training.processes import on_every_core
from pncbf_gym.training.rounds import Improver, Round, remaining, run_round
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.trial import chosen_row, trial
from pncbf_gym.training.visits import of_learners

_MOST_ENVS = 2048
_MOST_PROBES = 4096
# These are the filter's settings until they are calibrated.
_FIRST_RATE = 12  # This is alpha, per horizon.
_FIRST_MARGIN = 0.05  # In levels.
# The microseconds between two checks of the shield's rollouts. The longer it is, the less rests on the network.
_INTERVAL_COST = 200.0
_KEPT_STATES = 4096  # A finished barrier keeps this many of its visited states.
_KNOWN_SHARE = 0.5  # A run that goes on from that barrier repeats them until they are this share of its new states.
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


def improver_for(system: System) -> Improver:
    return BY_GRADIENTS if system.model.smooth else BY_SEARCH


@dataclass(frozen=True)
class Run:
    """One run of training on a model. Most fields are the checked arguments of `train`.

    Attributes:
        given: States to train from, (N, n_x): the user's failures, and the states that their agent visits.
        savable: The states from which that agent went on safely.
        widens: Whether the barrier's state box grows to hold all the states that were visited.
        interim: Whether the barrier is only a step on the way, and so is neither tuned nor tried.
    """

    system: System
    settings: Settings
    seed: int
    initial: NeuralBarrier | None
    given: Array
    savable: Array = field(default_factory=lambda: np.empty((0, 0)))
    widens: bool = False
    policy: Policy | None = None
    device: Device = "cpu"
    progress: bool = True
    on_round: Callable[[NeuralBarrier], object] | None = None
    checkpoint: Checkpoint = field(default_factory=lambda: Checkpoint(None))
    envs: VectorEnv | None = None
    residual: Residual | None = None
    interim: bool = False

    @property
    def improver(self) -> Improver:
        return improver_for(self.system)

    @property
    def _hides_bars(self) -> bool | None:
        return None if self.progress else True  # With None, tqdm draws only on a terminal.

    def say(self, line: str) -> None:
        if self.progress:
            tqdm.write(line, sys.stderr)

    def _first_record(self, context: Context) -> Record:
        record = replace(untrained(context), visited=self.given.astype(np.float32))
        if self.initial is None:
            return record
        old = self.initial.record
        new = record.visited
        known = old.visited
        if known.shape[1] != self.system.n_x:  # They were visited among another number of obstacles.
            known = new[:0]
        known = known.repeat(max(1, round(_KNOWN_SHARE * len(new) / max(len(known), 1))), axis=0)
        return replace(record, value=old.value, backup=old.backup, alpha=old.alpha, visited=np.vstack([known, new]))

    def _with_learners(self, record: Record) -> Record:
        """Return the record with the states that agents visit while they learn, and keep it as a checkpoint."""
        bar = {"desc": "Training learners", "disable": self._hides_bars}
        found = of_learners(self.system, self.settings.learners, self.settings.learner_steps, self.seed, **bar)
        record = replace(record, visited=np.vstack([record.visited, found], dtype=np.float32))
        self.checkpoint.save(record)
        return record

    def _begin(self, context: Context, probes: Array) -> NeuralBarrier:
        """Return the barrier of the last finished round, if there is a checkpoint, or else an untrained one."""
        record = self._first_record(context)
        first = probes[:0] if self.policy is None else self.policy(probes[:64])
        inputs = _digest(first.round(4), record.value.packed, record.visited)
        recipe = json.loads(json.dumps({"seed": self.seed, "settings": asdict(self.settings), "inputs": inputs}))
        if resumed := self.checkpoint.resume(context.system, recipe):
            self.say(f"Resuming after round {len(resumed.report['rounds'])}, from {self.checkpoint.path}")
            return NeuralBarrier(resumed, context.system)
        self.say(_describe_controls(context.system))
        record = replace(record, report=recipe | {"rounds": []})
        if self.settings.learners:
            record = self._with_learners(record)
        return NeuralBarrier(record, context.system)

    def _next_round(self, context: Context, barrier: NeuralBarrier, plans: list[Round], probes: Array) -> NeuralBarrier:
        began = time.perf_counter()
        done = barrier.report["rounds"]
        barrier, metrics = run_round(context, plans[0], barrier, probes)
        metrics = {"kind": plans[0].kind, **metrics, **_measured(context, barrier, probes)}
        metrics["seconds"] = round(time.perf_counter() - began, 2)
        barrier = revised(barrier, report=barrier.report | {"rounds": [*done, metrics]})
        self.checkpoint.save(barrier.record)
        self.say(f"Round {len(done) + 1}/{len(done) + len(plans)}  {_describe(metrics)}")
        if self.on_round is not None:
            self.on_round(revised(barrier, visited=NOTHING_VISITED))
        return barrier

    def _finish(self, context: Context, barrier: NeuralBarrier) -> NeuralBarrier:
        """Calibrate the barrier, try it, and complete its report."""
        began = time.perf_counter()
        barrier, tuning = calibrate(context, barrier, self.initial, tunes=not self.interim)
        visited = barrier.record.visited.reshape(-1, self.system.n_x)
        barrier = revised(barrier, visited=context.rng.permutation(visited)[:_KEPT_STATES])
        if self.interim:
            return barrier
        verdict = trial(context, self.improver, barrier, tuning)
        seconds = sum(metrics["seconds"] for metrics in barrier.report["rounds"]) + time.perf_counter() - began
        on, off = ("alpha {:.3g}, margin {:.3g}".format(*barrier.tuning(shield)) for shield in (True, False))
        chosen = chosen_row(barrier, tuning)
        off += " without"
        if chosen:
            off += f", where {chosen['leaked']:.1%} of hostile episodes broke a limit"
        self.say(f"Chose {on} with the shield, and {off}.\n{verdict} {seconds:.0f} s in all.")
        summary = {"tuning": tuning, "trial": vars(verdict), "seconds": round(seconds, 1), "cores": available_cores()}
        barrier = revised(barrier, report=barrier.report | summary)
        return _around(barrier, visited) if self.widens else barrier

    def learn(self) -> NeuralBarrier:
        """Run the rounds that are still to do, and return the finished barrier."""
        system = self.system if self.residual is None else self.residual.applied_to(self.system)
        settings = self.settings
        rng = np.random.default_rng([self.seed, 0])
        envs = self.envs or SystemVectorEnv(system, min(max(1, settings.episodes // 6), _MOST_ENVS), -1)
        context = Context(
            system, envs, settings, self.device, rng, residual=self.residual, given=self.given, savable=self.savable
        )
        probes = system.sample(context.rng, min(settings.episodes, _MOST_PROBES))
        barrier = self._begin(context, probes)
        plans = self.improver.rounds(settings, self.policy, self.initial is None)
        steps = min(settings.labels * system.horizon, settings.value_steps)  # No run takes much fewer.
        bar = tqdm(desc=f"Training {system.name}", disable=self._hides_bars, bar_format=_BAR)
        with bar, on_every_core(system, steps):
            context.tick = lambda share: bar.update(min(share, bar.total - bar.n))
            while True:
                done = len(barrier.report["rounds"])
                left = remaining(plans, barrier.report["rounds"])
                bar.n = 2 * done
                bar.total = 2 * (done + len(left) + 1)
                # Each round has its own generator, so that a resumed run ends exactly as an unbroken one.
                context.rng = np.random.default_rng([self.seed, done + 1])
                if not left:
                    return self._finish(context, barrier)
                barrier = self._next_round(context, barrier, left, probes)


def _around(barrier: NeuralBarrier, x: Array) -> NeuralBarrier:
    """Return the barrier with a box that holds the states x, if its box was taken from episodes."""
    system = around(barrier.system, x)
    if system is barrier.system:
        return barrier
    return NeuralBarrier(replace(barrier.record, identity=Identity.of(system)), system)


def untrained(context: Context) -> Record:
    """Return the record of a barrier whose networks are random."""
    system = context.system
    settings = context.settings
    rng = context.rng
    alpha = alpha_at(system, _FIRST_RATE)
    return Record(
        Identity.of(system),
        value=random_network(rng, (system.n_features, *settings.hidden, system.n_h), settings.activation, -2.0),
        backup=random_network(rng, (system.n_features, *settings.backup_hidden, system.actions.n_outputs), "relu"),
        h_scale=system.h_scale.tolist(),
        alpha=alpha,
        margin=_FIRST_MARGIN,
        shielded_alpha=alpha,
        shielded_margin=_FIRST_MARGIN,
        disturbance=settings.disturbance,
        horizon=system.horizon,
        depth=UNTRUSTED,
        residual=context.residual,
        interval=int(np.clip(_INTERVAL_COST / system.model.stepper.cost, 1, system.horizon)),
    )


def _measured(context: Context, barrier: NeuralBarrier, probes: Array) -> dict[str, float]:
    values = barrier(probes)
    peaks = future(context, barrier.backup, probes).max(axis=1)
    errors = np.abs(values - peaks)[np.abs(peaks) < EDGE]
    metrics = {"unsafe_fraction": float((peaks > 0).mean()), "safe_set": float((values <= 0).mean())}
    return metrics | {"fit_error": float(errors.mean()) if len(errors) else 0.0}


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def _describe(metrics: Json) -> str:
    line = (
        f"{metrics['kind']:7}  policy unsafe {metrics['unsafe_fraction']:6.1%}  safe set {metrics['safe_set']:6.1%}"
        f"  fit error {metrics['fit_error']:.3f}  {metrics['seconds']:4.0f} s"
    )
    if metrics.get("improved") is False:
        line += "  (no better, so undone)"
    if "hostile_violations" in metrics:
        line += f"  (hostile agents broke the last barrier in {metrics['hostile_violations']:.1%})"
    return line


def _describe_controls(system: System) -> str:
    """List each control's range, since (low, high) is easily mistaken for a pair for each control."""
    limits = enumerate(zip(system.control_low, system.control_high, strict=True))
    return f"{system.name}'s controls: " + ", ".join(
        f"u[{j}] from {low:.6g} to {high:.6g}" for j, (low, high) in limits
    )
