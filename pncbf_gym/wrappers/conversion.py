"""Let Gymnasium's array conversions, such as NumpyToTorch, pass `filter_status` on. They fail on any text."""

import sys
from typing import Any

import numpy as np

# The converter moved in Gymnasium 1.2.
_CONVERTERS = {
    "gymnasium.wrappers.array_conversion": "array_conversion",
    "gymnasium.wrappers.numpy_to_torch": "numpy_to_torch",
}


def allow_text_in_conversions() -> None:
    """Register text with the converters that are in use. This changes only what would have raised."""
    for module, name in _CONVERTERS.items():
        convert: Any = getattr(sys.modules.get(module), name, None)
        if hasattr(convert, "registry") and str not in convert.registry:
            convert.register(str, lambda value, *args, **options: value)
            convert.register(np.ndarray, _unless_objects(convert.dispatch(np.ndarray)))


def _unless_objects(convert: Any) -> Any:
    return lambda value, *args, **options: value if value.dtype == object else convert(value, *args, **options)
