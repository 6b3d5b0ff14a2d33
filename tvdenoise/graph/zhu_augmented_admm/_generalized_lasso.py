"""`generalized_lasso`: least squares with a penalty on Aβ, by the augmented ADMM."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._base import Array
from .. import _checks
from .._arguments import Callback, as_rows, check_settings, check_start, conclude, project
from .._graph import Graph
from .._solution import Solution
from ..core import Controls, Run, incidence_matrix, norm, power_of_two, slack, zero_rows
from ._interior_point import interior_points
from ._iteration import MAX_ITER, minimise
from ._lasso_certificate import Certifier
from ._least_squares import LeastSquaresStep
from ._operators import check_matrix, majorant

_BAND = 16  # a system this narrow is solved in about the time that A is applied
_LARGEST_DENSE = 2000  # coefficients, up to which a dense system is worth factoring
_LARGEST_BOUND = 1e150  # its square is finite
_PERIOD = 5  # of Zhu's rule, where each new ρ costs a factor
_PATIENCE = 60  # iterations before the interior-point steps


@overload
def generalized_lasso(y: ArrayLike, A: Any, lam: float, **options: Any) -> Solution: ...
@overload
def generalized_lasso(
    y: ArrayLike, A: Any, lam: Sequence[float] | Array, **options: Any
) -> list[Solution]: ...
def generalized_lasso(  # type: ignore[misc]
    y: ArrayLike,
    A: Any,
    lam: ArrayLike,
    *,
    X: Any = None,
    mu: ArrayLike | None = None,
    sparsity: float = 0.0,
    D: str = "auto",
    rho: float | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    start: Solution | ArrayLike | None = None,
    callback: Callback | None = None,
) -> Solution | list[Solution]:
    """Minimise ``½ Σ μ_i ‖y_i − (Xβ)_i‖² + λ ‖Aβ‖₁ + sparsity·λ ‖β‖₁``.

    Parameters
    ----------
    y : (n,) or (n, q) array
        With q columns, the penalties add up the Euclidean norms of rows.
    A : (m, p) matrix, or Graph
        A graph stands for its weighted differences: the fused lasso. `differences` gives trend filtering.
    lam : float, or a sequence for a path
        On a path each run starts from the one before, and reuses its factors.
    X : (n, p) matrix, optional
        Dense or sparse; the identity by default.
    mu : float or (n,) array, optional
        The weights of the observations. Where one is 0, y may be NaN. There is a `gap` only without X, and if
        all are above 0.
    sparsity : float
        Above 0, `dual` and `fused` gain p last rows, one for each coefficient.
    D : {"auto", "diagonal", "scalar", "gram"}
        As for `augmented_admm`. With a diagonal D and p > n, only an n × n matrix is factored. ``"auto"`` is
        ``"gram"`` for a banded A, unless X makes that costly, and else ``"diagonal"``. With ``"gram"`` so chosen
        and a 1-D y, a slow run is ended by interior-point steps.
    rho, tol, max_iter, start, callback
        As for `augmented_admm`.

    Returns
    -------
    Solution, or a list with one for each λ
        `x` is β, and `fused` marks the rows of Aβ that are zero.
    """
    controls = check_settings(rho, tol, max_iter, callback)
    lams = [_checks.number("lam", lam)] if np.ndim(lam) == 0 else _checks.sequence("lam", lam)
    lasso = _Lasso(y, A, X, mu, _checks.number("sparsity", sparsity), D)
    x, dual = lasso.first_iterate(start)
    if controls.rho is not None:
        controls = replace(controls, rho=controls.rho / lasso.trust)
    solutions, penalty = [], None
    for value in lams:
        lasso.bounds = min(value / lasso.size / lasso.trust, _LARGEST_BOUND) * lasso.weights
        dual = project(dual, lasso.bounds)
        run = lasso.improve(x, dual, penalty or lasso.first_rho(), controls)
        penalty = run.rho if value else None
        beta, alpha, objective, fused = lasso.results(x, dual)
        solution = Solution(beta, alpha, objective, run.gap, run.iterations, run.converged, value, fused)
        solutions.append(conclude(solution, controls))
    return solutions[0] if np.ndim(lam) == 0 else solutions


class _Lasso:
    """The problem with y, μ and each row of A scaled to about 1, and with √μ multiplied into y and X.

    `size`, `trust` and `weights` hold what was taken out.
    """

    def __init__(self, y: Any, A: Any, X: Any, mu: Any, sparsity: float, D: Any) -> None:
        data, mu = _checks.observations(y, mu)
        if not mu.any():
            raise ValueError("mu is zero everywhere, which leaves nothing to fit; make it positive somewhere")
        self.A, self.weights = _unit_rows(A, sparsity)
        self.columns, self.transpose, self.bounds = data.shape[1:], self.A.T.tocsr(), self.weights
        data = np.where(mu[:, None] > 0, as_rows(data), 0.0)
        self.size, self.trust = power_of_two(np.abs(data).max()), float(mu.max())
        self.data, self.mu = data / self.size, mu / self.trust
        self.certified = X is None and bool(self.mu.all())
        self.X, self.y = _design(X, len(data), self.A.shape[1]), self.data
        if (self.mu != 1).any():
            root = sparse.diags_array(np.sqrt(self.mu), format="csr")
            self.X, self.y = root @ self.X, root @ self.y
        if not isinstance(D, str):
            raise TypeError(f"D must be auto, diagonal, scalar or gram; got {D!r}")
        chosen = self._choose_majorant() if D == "auto" else D
        self.finish = D == "auto" and chosen == "gram" and self.y.shape[1] == 1
        self.step = LeastSquaresStep(self.X, self.y, majorant(self.A, chosen), full_rank=self.certified)
        self.diagonal = self.step.diagonal

    def _choose_majorant(self) -> str:
        """A diagonal D is cheap, but the ADMM crawls with it on long chains, and stalls on higher differences."""
        if _bandwidth(self.A) > _BAND:
            return "diagonal"
        if _bandwidth(rows := sparse.csr_array(self.X)) <= _BAND:
            self.X = rows
            return "gram"
        higher = np.diff(self.A.indptr).max(initial=0) > 2
        return "gram" if higher and self.A.shape[1] <= _LARGEST_DENSE else "diagonal"

    def first_iterate(self, start: Any) -> tuple[Array, Array]:
        shape = (self.A.shape[1], *self.columns)
        if start is None:
            start = self.size * self.data.reshape(shape) if self.certified else np.zeros(shape)
        x, dual = check_start(start, shape, len(self.weights))
        return x / self.size, dual * self.weights[:, None] / self.size / self.trust

    def improve(self, x: Array, dual: Array, rho: float, controls: Controls) -> Run:
        """Solve for the present bounds, in place."""
        if self.certified:
            certify = Certifier(self.A, self.data, self.mu, self.bounds, controls.tol, self.finish)
            return minimise(self, controls, x, dual, rho, period=1, certify=certify)
        limit = controls.max_iter or MAX_ITER
        if not (self.finish and self.bounds.any()) or limit <= _PATIENCE:
            return minimise(self, controls, x, dual, rho, period=_PERIOD)
        first = minimise(self, replace(controls, max_iter=_PATIENCE), x, dual, rho, period=_PERIOD)
        if first.converged:
            return first
        for point, alpha in interior_points(self.A, self.X, self.y, self.bounds, x.copy()):
            x[:], dual[:] = point, alpha
        rest = replace(
            controls,
            max_iter=limit - _PATIENCE,
            report=lambda done, gap: controls.report(_PATIENCE + done, gap),
        )
        last = minimise(
            self, rest, x, dual, first.rho or rho, period=_PERIOD
        )  # its residuals judge the steps
        return replace(last, iterations=_PATIENCE + last.iterations)

    def first_rho(self) -> float:
        """The size of XᵀX over that of D."""
        return float((self.X * self.X).sum() / (self.diagonal.sum() or 1.0)) or 1.0

    def descend(self, x: Array, extrapolated: Array, rho: float) -> tuple[Array, Array]:
        return self.step(x, self.transpose @ extrapolated, rho)

    def ascend(self, x: Array, dual: Array, rho: float) -> Array:
        return project(dual + rho * (self.A @ x), self.bounds)

    def results(self, x: Array, dual: Array) -> tuple[Array, Array, float, Array]:
        """β, α, the objective and the fused rows."""
        fused = slack(dual, self.bounds)
        beta = x
        if not self.certified:  # else the certifier has chosen already
            beta = min(zero_rows(self.A, fused, x), beta, key=self._objective)
        alpha = dual * self.size * self.trust / np.where(self.weights > 0, self.weights, 1)[:, None]
        objective = self._objective(beta) * self.size * self.trust * self.size
        beta, alpha = beta.reshape(len(x), *self.columns), alpha.reshape(len(dual), *self.columns)
        return beta * self.size, alpha, objective, fused

    def _objective(self, x: Array) -> float:
        lengths = np.linalg.norm(self.A @ x, axis=1)
        return norm(self.X @ x - self.y) ** 2 / 2 + float((self.bounds * lengths).sum())


def _design(X: Any, n: int, p: int) -> Any:
    matrix = sparse.eye_array(n, format="csr") if X is None else check_matrix("X", X)
    if matrix.shape != (n, p):
        raise ValueError(
            f"y has {n} rows and A has {p} columns, so X must have shape {(n, p)}; "
            f"got {'no X' if X is None else matrix.shape}"
        )
    return matrix


def _unit_rows(A: Any, sparsity: float) -> tuple[Any, Array]:
    if isinstance(A, Graph):
        A = sparse.diags_array(A.weights) @ incidence_matrix(A.n_nodes, A.edges)
    A = sparse.csr_array(check_matrix("A", A))
    if sparsity:
        A = sparse.vstack([A, sparsity * sparse.eye_array(A.shape[1])], "csr")
    A.eliminate_zeros()
    rows, weights = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), np.zeros(A.shape[0])
    np.maximum.at(weights, rows, np.abs(A.data))
    A.data /= weights[rows]
    return A, weights


def _bandwidth(A: Any) -> int:
    """That of AᵀA: the widest span of columns in a row."""
    starts = A.indptr[:-1][np.diff(A.indptr) > 0]
    return int(
        (np.maximum.reduceat(A.indices, starts) - np.minimum.reduceat(A.indices, starts)).max(initial=0)
    )
