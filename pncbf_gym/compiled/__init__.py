"""Machine code: formulas turned into vector instructions, and the Numba loops that call them by address."""

from pncbf_gym.compiled import symbol_arrays  # noqa: F401  It teaches symbols to work with NumPy.
