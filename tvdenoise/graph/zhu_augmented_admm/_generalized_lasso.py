"""`generalized_lasso`: least squares with a penalty on Aβ, by the augmented ADMM."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._base import Array
from .. import _checks
from .._arguments import Callback, as_rows, check_settings, check_start, conclude, project
from .._graph import Graph
from .._solution import Solution
from ..core import incidence_matrix, norm, power_of_two, slack, zero_rows
from ._iteration import minimise
from ._lasso_certificate import Certifier
from ._least_squares import LeastSquaresStep
from ._operators import check_matrix, majorant

_BAND = 16  # a system this narrow is solved in about the time that A is applied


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
    sparsity: float = 0.0,
    D: str = "auto",
    rho: float | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    start: Solution | ArrayLike | None = None,
    callback: Callback | None = None,
) -> Solution | list[Solution]:
    """Minimise ``½ ‖y − Xβ‖² + λ ‖Aβ‖₁ + sparsity·λ ‖β‖₁``.

    Parameters
    ----------
    y : (n,) or (n, q) array
        With q columns, the penalties add up the Euclidean norms of rows.
    A : (m, p) matrix, or Graph
        A graph stands for its weighted differences: the fused lasso. `differences` gives trend filtering.
    lam : float, or a sequence for a path
        On a path each run starts from the one before, and reuses its factors.
    X : (n, p) matrix, optional
        Dense or sparse; the identity by default, and only then is there a `gap`.
    sparsity : float
        Above 0, `dual` and `fused` gain p last rows, one for each coefficient.
    D : {"auto", "diagonal", "scalar", "gram"}
        As for `augmented_admm`. With a diagonal D and p > n, only an n × n matrix is factored. ``"auto"`` is
        ``"diagonal"`` unless there is no X and A is banded. Then it is ``"gram"``, and for a 1-D y a slow
        run is ended by interior-point steps.
    rho, tol, max_iter, start, callback
        As for `augmented_admm`.

    Returns
    -------
    Solution, or a list with one for each λ
        `x` is β, and `fused` marks the rows of Aβ that are zero.
    """
    controls = check_settings(rho, tol, max_iter, callback)
    lams = [_checks.number("lam", lam)] if np.ndim(lam) == 0 else _checks.sequence("lam", lam)
    lasso = _Lasso(y, A, X, _checks.number("sparsity", sparsity), D)
    x, dual = lasso.first_iterate(start)
    solutions, penalty = [], None
    for value in lams:
        lasso.bounds = min(value / lasso.size, 1e150) * lasso.weights
        dual = project(dual, lasso.bounds)
        certify = Certifier(lasso.A, lasso.y, lasso.bounds, controls.tol, lasso.finish) if X is None else None
        run = minimise(
            lasso, controls, x, dual, penalty or lasso.first_rho(), period=lasso.period, certify=certify
        )
        penalty = run.rho if value else None
        beta, alpha, objective, fused = lasso.results(x, dual)
        solutions.append(
            conclude(
                Solution(beta, alpha, objective, run.gap, run.iterations, run.converged, value, fused),
                controls,
            )
        )
    return solutions[0] if np.ndim(lam) == 0 else solutions


class _Lasso:
    """The problem with y and each row of A scaled to about 1; `size` and `weights` hold what was taken out."""

    def __init__(self, y: Any, A: Any, X: Any, sparsity: float, D: Any) -> None:
        data = _checks.observations(_checks.finite("y", y), None)[0]
        self.A, self.weights = _unit_rows(A, sparsity)
        self.size = power_of_two(np.abs(data).max())
        self.y, self.columns, self.transpose = as_rows(data) / self.size, data.shape[1:], self.A.T.tocsr()
        self.identity, self.bounds = X is None, self.weights
        self.X = sparse.eye_array(len(data), format="csr") if X is None else check_matrix("X", X)
        if self.X.shape != (len(data), self.A.shape[1]):
            raise ValueError(
                f"y has {len(data)} rows and A has {self.A.shape[1]} columns, so X must have shape "
                f"{(len(data), self.A.shape[1])}; got {'no X' if X is None else self.X.shape}"
            )
        if not isinstance(D, str):
            raise TypeError(f"D must be auto, diagonal, scalar or gram; got {D!r}")
        banded = D == "auto" and X is None and _bandwidth(self.A) <= _BAND
        self.finish = banded and self.y.shape[1] == 1
        if D == "auto":
            D = "gram" if banded else "diagonal"
        self.step = LeastSquaresStep(self.X, self.y, majorant(self.A, D), full_rank=X is None)
        self.diagonal = self.step.diagonal
        self.period = 1 if X is None else 5

    def first_iterate(self, start: Any) -> tuple[Array, Array]:
        shape = (self.A.shape[1], *self.columns)
        if start is None:
            start = self.size * self.y.reshape(shape) if self.identity else np.zeros(shape)
        x, dual = check_start(start, shape, len(self.weights))
        return x / self.size, dual * self.weights[:, None] / self.size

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
        if not self.identity:  # else the certifier has chosen already
            beta = min(zero_rows(self.A, fused, x), beta, key=self._objective)
        alpha = dual * self.size / np.where(self.weights > 0, self.weights, 1)[:, None]
        objective = self._objective(beta) * self.size * self.size
        beta, alpha = beta.reshape(len(x), *self.columns), alpha.reshape(len(dual), *self.columns)
        return beta * self.size, alpha, objective, fused

    def _objective(self, x: Array) -> float:
        return norm(self.X @ x - self.y) ** 2 / 2 + float(
            (self.bounds * np.linalg.norm(self.A @ x, axis=1)).sum()
        )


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
