"""The duality gap of ½ Σ μ‖x − y‖² + Σ bound·‖(Ax)_e‖, and a way to close it where the ADMM crawls."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._base import Array
from ..core import ROUNDING, Certificate, norm, slack, zero_rows
from ._interior_point import interior_points

_PATIENCE = 20  # checks of the gap: by then the ADMM has cost about as much as the Newton steps will
_WELL_PAST = 1e-6  # of `tol`: there the knots are plain


class Certifier:
    """With `finish`, which needs a banded A and scalar rows, a slow run is ended by Newton steps.

    On second and higher differences, the ADMM takes tens of thousands of iterations to place the last knots.
    """

    def __init__(self, A: Any, y: Array, mu: Array, bounds: Array, tol: float, finish: bool) -> None:
        self.A, self.sizes, self.y, self.bounds, self.tol = A, abs(A), y, bounds, tol
        self.mu, self.root, self.finish, self.calls = mu[:, None], np.sqrt(mu)[:, None], finish, 0

    def __call__(self, x: Array, dual: Array) -> tuple[Array, Certificate]:
        """The x to report and its certificate. If the finish reaches `tol`, its α is written to `dual`."""
        alpha, candidates = dual, (zero_rows(self.A, slack(dual, self.bounds), x), x)
        best, certificate = min(
            ((x, self._certify(x, dual)) for x in candidates), key=lambda pair: pair[1].gap
        )
        self.calls += 1
        if self.finish and self.calls == _PATIENCE and certificate.gap > self.tol:
            X = sparse.diags_array(self.root[:, 0], format="csr")
            for point, pull in interior_points(self.A, X, self.root * self.y, self.bounds, self.y):
                if (found := self._certify(point, pull)).gap <= min(self.tol, certificate.gap):
                    best, alpha, certificate = point, pull, found
                if certificate.gap <= _WELL_PAST * self.tol:
                    break
            dual[:] = alpha
        return best, certificate

    def _certify(self, x: Array, dual: Array) -> Certificate:
        mapped, noise = self.A @ x, ROUNDING * (self.sizes @ np.linalg.norm(x, axis=1))
        terms = self.bounds * (np.linalg.norm(mapped, axis=1) - noise) - np.einsum("ek,ek->e", dual, mapped)
        errors = np.maximum(np.abs(x - self.y + self.A.T @ dual / self.mu) - ROUNDING * np.abs(x), 0)
        excess = float(np.maximum(terms, 0).sum()) + norm(self.root * errors) ** 2 / 2
        return Certificate(excess, norm(self.root * (x - self.y)) ** 2 / 2)
