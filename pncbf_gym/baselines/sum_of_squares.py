"""Sum-of-squares synthesis (Zhao, Ghabcheloo, Cheng, Abdi and Hovakimyan, 2023)."""

import warnings
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.regulators import equilibrium
from pncbf_gym.baselines.polynomials import Basis
from pncbf_gym.errors import BarrierError, InputError, ModelError
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.system import System

_MAX_DEGREE = 3  # f, g and h may be of this degree.
_MAX_STATES = 4
_CONTROL_DEGREE = 3


class SumOfSquaresCBF(Barrier):
    """B = -b, for a polynomial b whose set b >= 0 is certified, to the solver's tolerance, to lie within the
    limits and to be invariant in continuous time under a polynomial control within the input limits.

    It needs f, g and h to be polynomials, at most four states, and the extra `pncbf_gym[sos]`.

    Args:
        degree: The degree of b: 2, 4 or 6.
        iterations: The most alternations between the control and the barrier.
        alpha: The rate in the certificate db/dt + alpha b >= 0, and the filter's default.
    """

    condition = "continuous"

    def __init__(self, system: System, *, degree: int = 4, iterations: int = 30, alpha: float = 5.0) -> None:
        super().__init__(system)
        if degree not in (2, 4, 6):
            raise InputError(f"degree is {degree!r}. Pass 2, 4 or 6.")
        self.alpha = require_number("alpha", alpha, positive=True)
        self._degree = degree
        self._centre = equilibrium(system)[0]
        synthesis = _Synthesis(system, self._centre, degree, alpha)
        self._basis = synthesis.basis
        self._b = synthesis.run(require_count("iterations", iterations, least=0))[: self._basis.count(degree)]

    def evaluate(self, x: Array) -> Array:
        return -(self._basis.at((x - self._centre) / self.system.state_scale, self._degree) @ self._b)[:, None]

    def constraint_levels(self, x: Array) -> Array:
        """B has no units of h, so only the sign is promised."""
        return np.where(self.system.h(x) > 0, 1e-9, -np.inf)


def _polynomial_model(system: System, centre: Array) -> dict[str, Array]:
    """Fit the coefficients of f, g and h in the scaled state, for controls scaled to [-1, 1]."""
    basis = Basis(system.n_x, _MAX_DEGREE)
    scale = system.state_scale
    z = np.random.default_rng(0).uniform(-1.5, 1.5, (2 * len(basis) + 50, system.n_x))
    x = centre + scale * z
    monomials = basis.at(z, _MAX_DEGREE)
    samples = {
        "f": (system.f(x) + system.g(x) @ system.control_centre) / scale,
        "g": system.g(x) * system.control_radius / scale[:, None],
        "h": system.h(x) / system.h_scale,
    }
    model = {}
    for name, values in samples.items():
        flat = np.nan_to_num(values.reshape(len(z), -1))
        fitted = np.linalg.lstsq(monomials, flat)[0]
        if np.abs(monomials @ fitted - flat).max() > 1e-8 * (1 + np.abs(flat).max()):
            raise ModelError(
                f"Sum of squares needs polynomials of degree at most {_MAX_DEGREE}, and {system.name}'s {name} is "
                "not one. Use another method on this system."
            )
        model[name] = np.where(np.abs(fitted) < 1e-9, 0.0, fitted).T.reshape(*values.shape[1:], -1)
    if system.n_x > _MAX_STATES:
        raise ModelError(f"Sum of squares is too slow above {_MAX_STATES} states. Use another method on {system.name}.")
    return model


class _Synthesis:
    """The semidefinite programs. Polynomials are coefficient vectors over `basis`."""

    def __init__(self, system: System, centre: Array, degree: int, alpha: float) -> None:
        model = _polynomial_model(system, centre)
        try:
            import cvxpy
        except ImportError:
            raise BarrierError('Sum of squares needs CVXPY and Clarabel. Run: pip install "pncbf_gym[sos]"') from None
        self.cvxpy: Any = cvxpy
        self.system = system
        self.degree = degree
        self.alpha = alpha
        small = Basis(system.n_x, _MAX_DEGREE)
        orders = {name: int(small.degrees[np.nonzero(array)[-1]].max(initial=0)) for name, array in model.items()}
        # The degree of db/dt, rounded up to be even.
        self.top = 2 * -(-(degree - 1 + max(orders["f"], orders["g"] + _CONTROL_DEGREE)) // 2)
        self.basis = basis = Basis(system.n_x, self.top)
        self.h_degree = orders["h"]
        self.f, self.g, self.h = (model[name] @ basis.pad(_MAX_DEGREE).T for name in "fgh")
        derivatives = [basis.derivative(i) for i in range(system.n_x)]
        self.along_f = sum(basis.times(self.f[i]) @ derivatives[i] for i in range(system.n_x))
        self.along_g = [
            sum(basis.times(self.g[i, j]) @ d for i, d in enumerate(derivatives)) for j in range(system.n_u)
        ]
        self.one = basis.pad(0)[:, 0]

    def _solve(self, objective: Any, constraints: list[Any]) -> bool:
        """Maximise an objective, and return whether the solver found the optimum."""
        problem = self.cvxpy.Problem(self.cvxpy.Maximize(objective), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver="CLARABEL")
        except self.cvxpy.SolverError:
            return False
        return bool(problem.status == "optimal")

    def _squares(self, degree: int) -> Any:
        return self.basis.sum_of_squares(self.cvxpy, degree)

    def _ellipsoid(self) -> Array | None:
        """Return zᵀX⁻¹z for the largest invariant ellipsoid of the linearised system under u = hold + Y X⁻¹ z."""
        cvxpy = self.cvxpy
        n = self.system.n_x
        m = self.system.n_u
        hold = np.clip(np.linalg.lstsq(self.g[:, :, 0], -self.f[:, 0])[0], -0.99, 0.99)
        a = self.f[:, 1 : n + 1] + np.einsum("ijk,j->ik", self.g[:, :, 1 : n + 1], hold)
        shape = cvxpy.Variable((n, n), PSD=True)
        gain = cvxpy.Variable((m, n))
        flow = a @ shape + self.g[:, :, 0] @ gain
        constraints = [flow + flow.T << -0.02 * self.alpha * shape, cvxpy.diag(shape) <= 4]
        constraints += [row[1 : n + 1] @ shape @ row[1 : n + 1] <= row[0] ** 2 for row in self.h]
        for j in range(m):
            room = np.array([[(1 - abs(hold[j])) ** 2]])
            constraints.append(cvxpy.bmat([[room, gain[j : j + 1]], [gain[j : j + 1].T, shape]]) >> 0)
        if not self._solve(cvxpy.log_det(shape), constraints):
            return None
        linear = self.basis.pad(1)[:, 1:]
        return np.asarray(
            sum(self.basis.times(linear[:, i]) @ linear @ row for i, row in enumerate(np.linalg.inv(shape.value)))
        )

    def _within_limits(self, b: Any) -> list[Any]:
        """Return the constraints under which the set b >= 0 lies within the limits."""
        spare = max(0, self.degree - self.h_degree + 1)
        return [
            -b - self.basis.times(h) @ self._squares(min(spare, self.top - self.h_degree)) == self._squares(self.top)
            for h in self.h
        ]

    def _controller(self, b: Array) -> tuple[list[Array], list[Array]] | None:
        """With b fixed, find the control and the multipliers that meet every condition with the most room."""
        cvxpy = self.cvxpy
        basis = self.basis
        by_b = self.basis.times(b)
        room = cvxpy.Variable()
        u = [basis.pad(_CONTROL_DEGREE) @ cvxpy.Variable(basis.count(_CONTROL_DEGREE)) for _ in self.along_g]
        multipliers = [self._squares(self.top - self.degree) for _ in range(1 + 2 * len(u))]
        rate = self.along_f @ b + sum(
            basis.times(along @ b) @ control for along, control in zip(self.along_g, u, strict=True)
        )
        slacks = [rate + self.alpha * b, *(self.one - sign * control for control in u for sign in (1, -1))]
        constraints = [
            slack - by_b @ multiplier - room * self.one == self._squares(self.top)
            for slack, multiplier in zip(slacks, multipliers, strict=True)
        ]
        if not self._solve(room, constraints + self._within_limits(b)) or room.value < -1e-7:
            return None
        return [control.value for control in u], [multiplier.value for multiplier in multipliers]

    def _enlarge(self, old: Array, u: list[Array], multipliers: list[Array]) -> tuple[Array, float] | None:
        """With the control and multipliers fixed, find the b that is highest all over the old set, and its gain."""
        cvxpy = self.cvxpy
        basis = self.basis
        gain = cvxpy.Variable()
        b = basis.pad(self.degree) @ cvxpy.Variable(basis.count(self.degree))
        flow = self.along_f + sum(basis.times(control) @ along for along, control in zip(self.along_g, u, strict=True))
        slacks = [flow @ b + self.alpha * b, *(self.one - sign * control for control in u for sign in (1, -1))]
        constraints = [
            slack - basis.times(multiplier) @ b == self._squares(self.top)
            for slack, multiplier in zip(slacks, multipliers, strict=True)
        ]
        contains = b - gain * self.one - basis.times(old) @ self._squares(self.top - self.degree) == self._squares(
            self.top
        )
        if not self._solve(gain, [*constraints, contains, b[0] == 1, *self._within_limits(b)]):
            return None
        return b.value, float(gain.value)

    def run(self, iterations: int) -> Array:
        """Return the coefficients of b. It begins as an ellipsoid, and then it and its control are improved in turn."""
        quadratic = self._ellipsoid()
        certificate = None
        if quadratic is not None:
            # The ellipsoid is invariant for the linearised system, and may have to shrink for the real one.
            for shrink in 1.1 * 1.5 ** np.arange(10):
                b = self.one - shrink * quadratic
                certificate = self._controller(b)
                if certificate is not None:
                    break
        if certificate is None:
            raise BarrierError(f"Sum of squares found no invariant set about the centre of {self.system.name}'s box.")
        for _ in range(iterations):
            larger = self._enlarge(b, *certificate)
            if larger is None or larger[1] < 1e-5:
                break
            b = larger[0]
            certificate = self._controller(b)
            if certificate is None:
                break
        return np.asarray(b)
