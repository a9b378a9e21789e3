"""Let Gymnasium's array conversions, such as NumpyToTorch, pass `filter_status` on. They fail on any text."""

import sys
from collections.abc import Callable

import numpy as np

# The converter moved in Gymnasium 1.2.
_CONVERTERS = {
    "gymnasium.wrappers.array_conversion": "array_conversion",
    "gymnasium.wrappers.numpy_to_torch": "numpy_to_torch",
}


def allow_text_in_conversions() -> None:
    """Register text with the converters that are in use. This changes only what would have raised."""
    for module, name in _CONVERTERS.items():
        convert = getattr(sys.modules.get(module), name, None)
        if convert is not None and hasattr(convert, "registry") and str not in convert.registry:
            convert.register(str, lambda value, *args, **options: value)
            convert.register(np.ndarray, _unless_objects(convert.dispatch(np.ndarray)))


def _unless_objects(convert: Callable[..., object]) -> Callable[..., object]:
    """Return a converter that leaves arrays of objects as they are, such as a vector env's `filter_status`."""
    return lambda value, *args, **options: value if value.dtype == object else convert(value, *args, **options)
