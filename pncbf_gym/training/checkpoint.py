"""The last finished round of a run, kept beside its output so that the run can resume."""

import contextlib
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pncbf_gym.barriers.file import Record, read_record, write_record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.errors import InputError, warn
from pncbf_gym.files import PathLike, require_writable, write_atomically
from pncbf_gym.models.aliases import Json
from pncbf_gym.models.system import System

Result = TypeVar("Result")


class Checkpoint:
    """The file OUTPUT.checkpoint, which is itself a barrier file. With no output, nothing is kept."""

    def __init__(self, output: PathLike | None) -> None:
        self.path: Path | None = None
        if output is not None:
            self.path = require_writable(f"{require_writable(output)}.checkpoint")

    def resume(self, system: System, recipe: Json) -> Record | None:
        """Return the saved round, if there is one. Raise, and keep the file, if its run had another `recipe`."""
        if self.path is None or not self.path.exists():
            return None
        record = read_record(self.path)
        changed = [key for key, value in recipe.items() if record.report.get(key) != value]
        if changed or record.identity.difference(system):
            raise InputError(
                f"{self.path} is from an unfinished run that differs in its {', '.join(changed) or 'system'}. "
                "Repeat that run's arguments to resume it, or delete the file to start again."
            )
        return record

    def save(self, record: Record) -> None:
        self.write(lambda path: write_record(record, path))

    def write(self, write: Callable[[Path], object]) -> None:
        """Call `write` with the path. If that fails, warn and keep no more checkpoints, so that the run goes on."""
        try:
            if self.path is not None:
                write(self.path)
        except (InputError, OSError) as error:
            warn(f"Training goes on with no checkpoint, so it could not resume. {error}")
            self.path = None

    def remove(self, journal: bool = False) -> None:
        """Delete the checkpoint, and with `journal` also the journal beside it."""
        if self.path is None:
            return
        with contextlib.suppress(OSError):
            self.path.unlink()
        if journal:
            with contextlib.suppress(OSError):
                _journal_at(self.path).unlink()


def _journal_at(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}-stages")


class Journal:
    """The pickled results of the finished stages of a run on an env, whose episodes cannot be repeated."""

    def __init__(self, checkpoint: Checkpoint, recipe: object, say: Callable[[str], None]) -> None:
        self.say = say
        self._checkpoint = checkpoint
        self._entries: list[Any] = [recipe]
        self._done = 1
        if checkpoint.path is not None and (path := _journal_at(checkpoint.path)).exists():
            self._entries = pickle.loads(path.read_bytes())
            if self._entries[0] != recipe:
                raise InputError(
                    f"{path} is from an unfinished run with another env, seed or settings. Repeat that run's arguments "
                    "to resume it, or delete the file to start again."
                )
            say(f"Resuming after {len(self._entries) - 1} stages, from {path}")

    def once(self, stage: Callable[[], Result]) -> Result:
        """Return the result of the next stage. The stage runs only if the journal does not have its result yet."""
        if self._done == len(self._entries):
            self._entries.append(stage())
            self._checkpoint.write(lambda path: write_atomically(_journal_at(path), pickle.dumps(self._entries)))
        self._done += 1
        return self._entries[self._done - 1]


def save_somewhere(barrier: NeuralBarrier, output: PathLike) -> None:
    """Save the barrier at `output`. If that fails, save it in a temporary folder, and name that file in its report."""
    try:
        barrier.save(output)
    except (InputError, OSError) as error:
        other = Path(tempfile.mkdtemp(prefix="pncbf_gym-")) / Path(output).name
        barrier.save(other)
        barrier.report["output"] = str(other)
        warn(f"The barrier is saved as {other} instead. {error}")
