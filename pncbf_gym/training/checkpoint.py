"""The last finished round of a run, kept beside its output so that the run can resume."""

import contextlib
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pncbf_gym.barriers.file import Record, read_record, write_record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.errors import InputError, warn
from pncbf_gym.files import PathLike, require_writable, write_atomically
from pncbf_gym.models.system import System


class Checkpoint:
    """OUTPUT.checkpoint, itself a barrier file. With no output, nothing is kept."""

    def __init__(self, output: PathLike | None) -> None:
        self.path: Path | None = None
        if output is not None:
            self.path = require_writable(f"{require_writable(output)}.checkpoint")

    def resume(self, system: System, recipe: dict[str, Any]) -> Record | None:
        """The saved round, if there is one. One from a run with another `recipe` is refused and left alone."""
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
        """A run is worth more than its checkpoint, so it goes on where that cannot be kept."""
        try:
            if self.path is not None:
                write(self.path)
        except (InputError, OSError) as error:
            warn(f"Training goes on with no checkpoint, so it could not resume. {error}")
            self.path = None

    def remove(self, journal: bool = False) -> None:
        for path in [self.path, *[_journal_at(self.path)] * journal] if self.path is not None else ():
            with contextlib.suppress(OSError):
                path.unlink()


def _journal_at(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}-stages")


class Journal:
    """The results of the finished stages of a run on an env, whose episodes cannot be had again, as pickles."""

    def __init__(self, checkpoint: Checkpoint, recipe: Any, say: Callable[[str], None]) -> None:
        self._checkpoint, self._entries, self._done, self.say = checkpoint, [recipe], 1, say
        if checkpoint.path is not None and (path := _journal_at(checkpoint.path)).exists():
            self._entries = pickle.loads(path.read_bytes())
            if self._entries[0] != recipe:
                raise InputError(
                    f"{path} is from an unfinished run with another env, seed or settings. Repeat that run's arguments "
                    "to resume it, or delete the file to start again."
                )
            say(f"Resuming after {len(self._entries) - 1} stages, from {path}")

    def once(self, stage: Callable[[], Any]) -> Any:
        if self._done == len(self._entries):
            self._entries.append(stage())
            self._checkpoint.write(lambda path: write_atomically(_journal_at(path), pickle.dumps(self._entries)))
        self._done += 1
        return self._entries[self._done - 1]


def save_somewhere(barrier: NeuralBarrier, output: PathLike) -> None:
    """At `output` if that can still be written. Its report then says where it is, if that is elsewhere."""
    try:
        barrier.save(output)
    except (InputError, OSError) as error:
        barrier.save(other := Path(tempfile.mkdtemp(prefix="pncbf_gym-")) / Path(output).name)
        barrier.report["output"] = str(other)
        warn(f"The barrier is saved as {other} instead. {error}")
