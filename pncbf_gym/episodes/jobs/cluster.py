"""A joblib backend on a Ray cluster.

Ray's own is a pool of actors, which neither runs a lost node's jobs again nor hands back results as they come.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from joblib import ParallelBackendBase

from pncbf_gym.errors import InputError

_RETRIES = 5


class _Tasks(ParallelBackendBase):
    """Each job is a task, which Ray runs again elsewhere if its worker or its node is lost."""

    supports_retrieve_callback = True

    def __init__(self, ray: ModuleType) -> None:
        super().__init__(nesting_level=0)
        self._ray = ray
        self._tasks = list[Any]()
        self._call = ray.remote(num_cpus=1, max_retries=_RETRIES)(lambda function: function())

    def effective_n_jobs(self, n_jobs: int) -> int:
        return max(2, int(self._ray.cluster_resources().get("CPU", 0)))  # With one, joblib would run them here.

    def submit(self, func: Callable[[], object], callback: Any = None) -> Future[object]:
        self._tasks.append(self._call.remote(func))
        future: Future[object] = self._tasks[-1].future()
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future[object]) -> object:
        try:
            return out.result()
        except self._ray.exceptions.RayTaskError as error:
            raise error.cause from None

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for task in self._tasks:
            self._ray.cancel(task, force=True)


@contextmanager
def ray_backend(address: str) -> Iterator[ParallelBackendBase]:
    """Yield a backend on the cluster at `address`. A connection that the caller has made is used, and left open."""
    try:
        import ray
    except ImportError:
        raise InputError('A Ray cluster needs Ray. Install it with: pip install ".[ray]"') from None
    is_ours = not ray.is_initialized()
    if is_ours:
        try:
            ray.init(address, log_to_driver=False, logging_level="ERROR")
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Ray cluster at {address}: {error} Start one with `ray start --head`, and pass the "
                "address that it prints."
            ) from None
    try:
        yield _Tasks(ray)
    finally:
        if is_ours:
            ray.shutdown()
