"""Machine code: formulas turned into vector instructions, and the Numba loops that call them by address."""
