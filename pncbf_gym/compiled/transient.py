"""Objects that hold addresses, which mean nothing in another process."""

from functools import cached_property
from typing import Any

import cloudpickle


class Transient:
    """Its cached properties are left out of pickles and copies, and are made again when they are needed."""

    def __getstate__(self) -> Any:
        kind = type(self)
        return {
            key: value for key, value in vars(self).items() if not isinstance(getattr(kind, key, None), cached_property)
        }


class TransientWithClosures(Transient):
    """A `Transient` that may hold a user's lambdas and closures, which plain pickle cannot carry."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(super().__getstate__())

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
