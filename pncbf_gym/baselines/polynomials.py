"""Polynomials as coefficient vectors over one basis of monomials, so that products and derivatives are matrices."""

import itertools
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array


class Basis:
    """The monomials in `n` variables up to `degree`, lowest degree first."""

    def __init__(self, n: int, degree: int) -> None:
        words = (w for d in range(degree + 1) for w in itertools.combinations_with_replacement(range(n), d))
        self.powers = np.array([np.bincount(np.array(word, dtype=int), minlength=n) for word in words])
        self.degrees = self.powers.sum(axis=1)
        self._index = {tuple(power): i for i, power in enumerate(self.powers)}

    def __len__(self) -> int:
        return len(self.powers)

    def count(self, degree: int) -> int:
        """Return how many monomials there are up to `degree`."""
        return int((self.degrees <= degree).sum())

    def at(self, z: Array, degree: int) -> Array:
        """Evaluate the monomials up to `degree` at points (N, n)."""
        return np.prod(z[:, None] ** self.powers[: self.count(degree)], axis=2)

    def pad(self, degree: int) -> Array:
        """Return the matrix that takes coefficients up to `degree` to the whole basis."""
        return np.eye(len(self), self.count(degree))

    def times(self, coefficients: Array) -> Array:
        """Return the matrix that multiplies by a fixed polynomial. Terms above the basis's degree must not arise."""
        matrix = np.zeros((len(self), len(self)))
        for i in np.flatnonzero(coefficients):
            for j, power in enumerate(self.powers):
                row = self._index.get(tuple(power + self.powers[i]))
                if row is not None:
                    matrix[row, j] += coefficients[i]
        return matrix

    def derivative(self, variable: int) -> Array:
        """Return the matrix that differentiates by one variable."""
        matrix = np.zeros((len(self), len(self)))
        for j, power in enumerate(self.powers):
            if power[variable]:
                matrix[self._index[tuple(power - (np.arange(len(power)) == variable))], j] = power[variable]
        return matrix

    def sum_of_squares(self, cvxpy: Any, degree: int) -> Any:
        """Return a CVXPY expression that ranges over the sums of squares of even degree up to `degree`."""
        size = self.count(degree // 2)
        gather = np.zeros((len(self), size * size))
        for i, j in itertools.product(range(size), repeat=2):
            gather[self._index[tuple(self.powers[i] + self.powers[j])], i * size + j] = 1
        return gather @ cvxpy.vec(cvxpy.Variable((size, size), PSD=True), order="C")
