"""Objects that hold addresses, which mean nothing in another process."""

from functools import cached_property
from typing import Any


class Transient:
    """Its cached properties are left out of pickles and copies, and are made again when they are needed."""

    def __getstate__(self) -> Any:
        kind = type(self)
        return {
            key: value for key, value in vars(self).items() if not isinstance(getattr(kind, key, None), cached_property)
        }
