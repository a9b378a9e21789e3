"""The last finished round of a run, kept beside its output so that the run can resume."""

from pathlib import Path
from typing import Any

from pncbf_gym.barriers.file import Record, read_record, write_record
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike, require_writable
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
        if self.path is not None:
            write_record(record, self.path)

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)
