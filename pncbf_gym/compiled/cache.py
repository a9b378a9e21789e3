"""Where machine code is kept between runs.

The folder is named after all the package's sources, and after the machine. Numba's own key covers only the file of
each kernel, so after an upgrade it would serve code built from the old version of a function in another file.
"""

import hashlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features
from platformdirs import user_cache_path

from pncbf_gym.errors import PncbfWarning

_PACKAGE = Path(__file__).parents[1]
_BESIDE_SOURCES = _PACKAGE / "__pycache__"


@cache
def source_version() -> str:
    """Return a name that changes with any of the package's sources."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"pncbf_gym-{digest.hexdigest()[:16]}"


@cache
def processor() -> dict[str, str]:
    return {"cpu": llvm.get_host_cpu_name(), "features": get_host_cpu_features()}


def _machine() -> str:
    """Return a name for all else that machine code depends on. A cache may be shared with WSL, or across a cluster."""
    digest = hashlib.sha256(f"{processor()} {numba.__version__} {llvm.llvm_version_info}".encode())
    return f"{llvm.get_process_triple()}-{processor()['cpu']}-{digest.hexdigest()[:8]}"


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _BESIDE_SOURCES
    yield user_cache_path("pncbf_gym", appauthor=False)


@cache
def cache_folder() -> Path | None:
    """Return a writable folder for this version's machine code, or None if there is none."""
    version = source_version()
    for root in _roots():
        folder = root / f"{version}-{_machine()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if root == _BESIDE_SOURCES:  # The other roots may serve several installations.
            for stale in set(root.glob("pncbf_gym-*")) - set(root.glob(f"{version}-*")):
                shutil.rmtree(stale, ignore_errors=True)
        return folder
    warnings.warn(
        "pncbf_gym found no writable folder for its compiled code, so every process will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to.",
        PncbfWarning,
        stacklevel=2,
    )
    return None
