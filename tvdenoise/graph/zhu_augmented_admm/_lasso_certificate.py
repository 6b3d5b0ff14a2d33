"""The duality gap of ½‖x − y‖² + Σ bound·‖(Ax)_e‖, and a way to close it where the ADMM crawls."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._base import Array
from ..core import ROUNDING, Certificate, norm, slack, zero_rows

_PATIENCE = 20  # checks of the gap: by then the ADMM has cost about as much as the Newton steps will
_NEWTON_STEPS = 300
_BALANCE = 1e-6  # scales the identity block, so that pivoting does not square A's condition number


class Certifier:
    """With `finish`, which needs a banded A and scalar rows, a slow run is ended by Newton steps.

    On second and higher differences, the ADMM takes tens of thousands of iterations to place the last knots.
    """

    def __init__(self, A: Any, y: Array, bounds: Array, tol: float, finish: bool) -> None:
        self.A, self.sizes, self.y, self.bounds, self.tol = A, abs(A), y, bounds, tol
        self.finish, self.calls = finish, 0

    def __call__(self, x: Array, dual: Array) -> tuple[Array, Certificate]:
        """The x to report and its certificate. If the finish reaches `tol`, its α is written to `dual`."""
        alpha, candidates = dual, (zero_rows(self.A, slack(dual, self.bounds), x), x)
        best, certificate = min(
            ((x, self._certify(x, dual)) for x in candidates), key=lambda pair: pair[1].gap
        )
        self.calls += 1
        if self.finish and self.calls == _PATIENCE and certificate.gap > self.tol:
            for point, pull in _interior_points(self.A, self.y, self.bounds):
                if (found := self._certify(point, pull)).gap <= min(self.tol, certificate.gap):
                    best, alpha, certificate = point, pull, found
                if certificate.gap <= 1e-6 * self.tol:  # well past `tol`, where the knots are plain
                    break
            dual[:] = alpha
        return best, certificate

    def _certify(self, x: Array, dual: Array) -> Certificate:
        mapped, noise = self.A @ x, ROUNDING * (self.sizes @ np.linalg.norm(x, axis=1))
        terms = self.bounds * (np.linalg.norm(mapped, axis=1) - noise) - np.einsum("ek,ek->e", dual, mapped)
        errors = np.maximum(np.abs(x - self.y + self.A.T @ dual) - ROUNDING * np.abs(x), 0)
        return Certificate(
            float(np.maximum(terms, 0).sum()) + norm(errors) ** 2 / 2, norm(x - self.y) ** 2 / 2
        )


def _interior_points(A: Any, y: Array, bounds: Array) -> Iterator[tuple[Array, Array]]:
    """Newton steps on x = y − Aᵀα and Ax = u − v, with u(bound − α) and v(bound + α) led to zero."""
    live = bounds > 0
    rows, bound, n = A[live], bounds[live], len(y)
    x, alpha, sides = y[:, 0], np.zeros(len(bound)), np.array([[1.0], [-1.0]])
    room, parts = np.stack([bound, bound]), np.maximum(sides * (rows @ x), 0) + np.abs(rows @ x).mean()
    for _ in range(_NEWTON_STEPS):
        goal = 0.1 * (room * parts).mean()
        if goal * len(bound) < 1e-18 * norm(x - y[:, 0]) ** 2:
            return
        give = sparse.diags_array((parts / room).sum(axis=0) / _BALANCE)
        system = sparse.block_array([[_BALANCE * sparse.eye_array(n), rows.T], [rows, -give]], format="csc")
        target = np.r_[
            _BALANCE * (y[:, 0] - x - rows.T @ alpha), (sides * goal / room).sum(axis=0) - rows @ x
        ]
        try:
            answer = splu(system).solve(target)
        except RuntimeError:  # singular to working precision: there is no further to go
            return
        pull = answer[n:] / _BALANCE
        growth = (goal + sides * parts * pull) / room - parts
        step = 0.99 / max(0.99, (sides * pull / room).max(), (-growth / parts).max())
        x, alpha = x + step * answer[:n], alpha + step * pull
        room, parts = room - step * sides * pull, parts + step * growth
        knots = room.min(axis=0) / bound < np.minimum(parts.max(axis=0) / parts.max(), 1e-6)
        dual = np.zeros((len(bounds), 1))
        dual[live, 0] = np.where(knots, np.sign(alpha) * bound, np.clip(alpha, -bound, bound))
        yield x[:, None], dual
