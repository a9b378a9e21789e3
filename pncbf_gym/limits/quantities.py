"""What h can ask of a MuJoCo model by name, besides a limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError


@dataclass(frozen=True)
class Named:
    """What `info.KIND(name)` gives. The kind is "body", "site", "geom", "sensor" or "contact_force"."""

    kind: str
    name: str

    def view(self, data: Any) -> Array:
        try:
            found = getattr(data, "body" if self.kind == "contact_force" else self.kind)(self.name)
        except KeyError as error:
            cause = f"h reads info.{self.kind}({self.name!r}), which the env's model lacks"
            raise InputError(cause, error.args[0]) from None
        if self.kind == "contact_force":
            return np.asarray(found.cfrc_ext[3:])
        return np.asarray(found.data if self.kind == "sensor" else found.xpos)
