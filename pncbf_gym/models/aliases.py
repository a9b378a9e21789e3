"""The types that the modules of this package share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array

# A user's function may return a number, a sequence, an array or a dict. While it is traced, those hold symbols.
StateFunction = Callable[[Array], Any]
PairFunction = Callable[[Array, Array], Any]  # It takes a state, and then a control or an obstacle's state.
Function = Callable[..., Any]  # It is either of those, or an h that also takes a step's info.
Sampler = Callable[[np.random.Generator, int], Array]  # It draws a number of states, (count, n_x).
Arguments = dict[str, Any]  # These are keyword arguments of `System`.
Json = dict[str, Any]  # This is a part of the description in a barrier file.
