"""The grid problem written out for CVXPY, sharing no code with the solvers."""

from itertools import combinations_with_replacement

import cvxpy as cp
import numpy as np
from scipy import sparse


def difference_matrix(shape, axes, inside=None):
    """The rows of a first or second difference that lie wholly inside, and each row's first pixel."""
    matrix = sparse.eye(int(np.prod(shape)), format="csr")
    first = np.arange(matrix.shape[0]).reshape(shape)
    rows = first
    for axis in axes:
        here, beyond = np.delete(rows, -1, axis), np.delete(rows, 0, axis)
        matrix = matrix[here.ravel()] - matrix[beyond.ravel()]
        first, rows = np.delete(first, -1, axis), np.arange(here.size).reshape(here.shape)
        if not here.size:
            break
    keep = np.ones(first.size, bool) if inside is None else abs(matrix) @ ~inside.ravel() == 0
    return matrix[keep], first.ravel()[keep]


def kinds(ndim, curvature):
    seconds = combinations_with_replacement(range(ndim), 2) if curvature else ()
    return [*((axis,) for axis in range(ndim)), *seconds]


class Oracle:
    """Values have shape (p, *shape)."""

    def __init__(self, values, bounds, mask=None, confidence=None, curvature=None, isotropic=False):
        shape = values.shape[1:]
        self.inside = np.ones(shape, bool) if mask is None else mask
        self.mu = np.where(self.inside, 1.0 if confidence is None else confidence, 0.0).ravel()
        self.y = np.where(self.mu > 0, values.reshape(len(values), -1), 0).T.astype(float)
        self.terms = []  # each a list of matrices whose rows share a norm
        for bound, axes in zip([*bounds, *(curvature or ())], kinds(len(shape), curvature), strict=True):
            matrix, first = difference_matrix(shape, axes, self.inside)
            if isotropic:
                matrix = sparse.eye(len(self.mu), format="csc")[:, first] @ matrix
            if matrix.shape[0]:
                self.terms.append([bound * matrix])
        if isotropic:
            self.terms = [[matrix for (matrix,) in self.terms]]
        x = cp.Variable(self.y.shape)
        cost = 0.5 * cp.sum_squares(cp.multiply(np.sqrt(self.mu)[:, None], x - self.y))
        cost += sum(cp.sum(cp.norm(cp.hstack([m @ x for m in term]), axis=1)) for term in self.terms)
        seen, latent = self.y[self.mu > 0], np.flatnonzero(self.mu == 0)
        in_range = [x[latent] >= seen.min(0)[None], x[latent] <= seen.max(0)[None]] if len(latent) else []
        cp.Problem(cp.Minimize(cost), in_range).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        self.x = x.value.T.reshape(values.shape)

    def _flat(self, x):
        return np.where(self.inside, x, 0).reshape(len(x), -1).T.astype(float)

    def distance(self, x, other):
        return np.sqrt(self.mu @ ((self._flat(x) - self._flat(other)) ** 2).sum(1))

    def fit(self, x):
        return 0.5 * self.mu @ ((self._flat(x) - self.y) ** 2).sum(1)

    def objective(self, x):
        flat = self._flat(x)
        jumps = (np.hstack([matrix @ flat for matrix in term]) for term in self.terms)
        return self.fit(x) + sum(np.linalg.norm(jump, axis=1).sum() for jump in jumps)

    def assert_certified(self, x, gap):
        """The gap bounds both the objective's excess and the distance, up to CVXPY's own accuracy."""
        best = self.objective(self.x)
        assert self.objective(x) - best <= gap * self.fit(x) + 1e-8 * (1 + best)
        assert self.distance(x, self.x) <= np.sqrt(2 * gap * self.fit(x)) + 2e-4
