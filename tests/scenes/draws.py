"""Random draws of parameters."""

import numpy as np


def log_uniform(rng, low, high):
    """Draw a number whose order of magnitude is uniform between those of `low` and `high`."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng, options):
    """Draw one of the options, and keep its Python type."""
    return options[rng.integers(len(options))]


def coin(rng):
    """Draw True or False."""
    return one_of(rng, (True, False))
