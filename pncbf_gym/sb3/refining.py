"""A barrier that grows with a Stable-Baselines3 learner."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import is_endless
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.inputs import require_count
from pncbf_gym.training.checkpoint import save_somewhere
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.visits import with_wishes

# A refinement starts from this many of the learner's latest steps.
_REMEMBERED = 30_000
# Each wait is twice the last, since a learner changes ever more slowly, up to this multiple of the first.
_LONGEST_WAIT = 8
# A filter that changes less than this share of the actions is left as it is.
_HELD_BACK = 0.01


def _refined(barrier: NeuralBarrier, states: Array, settings: Settings, seed: int, progress: bool) -> NeuralBarrier:
    """Return the barrier trained further on its own model, from these states too. It keeps its alpha and margin."""
    from pncbf_gym.training.run import Run  # It imports SciPy, which the other callbacks never need.

    system = barrier.system.uncorrected
    old = barrier.record
    with single_threaded_algebra():
        new = Run(
            system, settings, seed, barrier, states, progress=progress, residual=old.residual, interim=True
        ).learn()
    return revised(new, **{key: getattr(old, key) for key in ("alpha", "margin", "shielded_alpha", "shielded_margin")})


class RefineCallback(BaseCallback):
    """Trains the barrier further from the states at which the filter holds the learner back. Learning waits meanwhile.

    Each env goes over to a new barrier at the first state that this one certifies. A backup policy that is worse
    than the last is dropped, and so is a barrier that the shield could no longer rely on. It logs
    `safety/refinements` and `safety/refining_seconds`.

    Args:
        after: The learner's steps before the first refinement. Each wait is twice the last, up to eight times this.
        output: Where to save each new barrier. The learner will need the last one, wherever it runs.
        settings: The settings of `train`, for each refinement.

    Attributes:
        barrier: The latest barrier, once learning has begun.
        refinements: How many refinements there have been.
    """

    def __init__(self, after: int = 32_000, output: PathLike | None = None, verbose: int = 0, **settings: Any) -> None:
        super().__init__(verbose)
        self._wait = self._first_wait = require_count("after", after)
        self._output = None if output is None else require_writable(output)
        self._overrides = settings
        self.refinements = 0
        self._seconds = 0.0
        self._since = 0
        self._steps = list[tuple[Array, Array, Array]]()

    def _of_wrappers(self, method: str, *arguments: object) -> list[Any]:
        """Call a method of the filters. Return the one result of a vector wrapper, or that of each single wrapper."""
        results = self.training_env.env_method(method, *arguments)
        return results[:1] if all(result is results[0] for result in results) else results

    def _on_training_start(self) -> None:
        if not self.training_env.has_attr("replace_barrier"):
            raise InputError("RefineCallback needs a filtered env. Use make_filtered_vec_env or SafetyFilterWrapper.")
        self.barrier: NeuralBarrier = self.training_env.env_method("_barrier")[0]
        if not isinstance(self.barrier, NeuralBarrier):
            raise InputError(f"A {type(self.barrier).__name__} cannot be refined. Use a barrier from train.")
        self._settings = Settings.for_refining(self.barrier.system, **self._overrides)
        self._x = np.concatenate(self._of_wrappers("_states"))

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        wanted, changed = (np.array([info[key] for info in infos]) for key in ("nominal_action", "intervened"))
        self._steps.append((self._x, wanted.reshape(len(infos), -1).astype(float), changed))
        del self._steps[: -max(1, _REMEMBERED // len(infos))]
        self._x = np.concatenate(self._of_wrappers("_states"))
        self._since = self._since + len(infos)
        if self._since >= self._wait:
            self._since = 0
            self._wait = min(2 * self._wait, _LONGEST_WAIT * self._first_wait)
            x, wanted, changed = map(np.concatenate, zip(*self._steps, strict=True))
            if changed.mean() >= _HELD_BACK:
                self._refine(with_wishes(self.barrier.system, x, wanted, changed))
        self.logger.record("safety/refinements", self.refinements)
        self.logger.record("safety/refining_seconds", self._seconds)
        return True

    def _refine(self, states: Array) -> None:
        """Train the barrier further from these states, and hand it to the filters if the shield can rely on it."""
        began = time.perf_counter()
        seed = (self.model.seed or 0) + self.refinements
        settings = replace(self._settings, disturbance=self.barrier.disturbance)
        barrier = _refined(self.barrier, states, settings, seed, progress=self.verbose > 0)
        judges = barrier.record.visited.astype(float)
        new_is_endless = is_endless(barrier.backup, barrier.terminal_set, judges)
        old_is_endless = is_endless(self.barrier.backup, self.barrier.terminal_set, judges)
        if old_is_endless or not new_is_endless:
            self._of_wrappers("replace_barrier", barrier)
            self.barrier = barrier
        self.refinements += 1
        if self._output is not None:
            save_somewhere(self.barrier, self._output)
        self._seconds += time.perf_counter() - began
