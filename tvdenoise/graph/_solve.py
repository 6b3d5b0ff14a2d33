"""`solve`: arguments → problem → method → Solution."""

import warnings
from typing import Any

import numpy as np

from .._base import ConvergenceWarning
from . import _checks
from ._graph import Graph
from ._methods import METHODS
from ._network import Network
from ._problem import Problem, Settings
from ._solution import Solution


def solve(
    y_or_loss: Any,
    g: Graph,
    lam: float,
    *,
    method: str = "admm",
    mu: Any = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    seed: int = 0,
) -> Solution:
    """Minimise ``½ Σ μ‖x − y‖² + λ Σ w‖x_s − x_t‖``."""
    data, mu = _checks.observations(y_or_loss, mu)
    y = data.reshape(g.n_nodes, -1).copy()
    y[mu == 0] = y[mu > 0].mean(axis=0)
    bounds = _checks.number("lam", lam) * g.weights
    keep = (bounds > 0) & (g.edges[:, 0] != g.edges[:, 1])
    problem = Problem(y, mu, Network(g.n_nodes, g.edges[keep], bounds[keep]))
    x, dual = y.copy(), np.zeros((g.n_edges, y.shape[1]))
    kept = dual[keep]
    run = METHODS[method].load()(problem, Settings(tol, max_iter, seed=seed), x, kept)
    dual[keep] = kept
    assert run.certificate is not None
    gap = run.certificate.gap
    if not run.converged:
        warnings.warn(f"stopped at a gap of {gap:.2g}; raise max_iter", ConvergenceWarning, stacklevel=2)
    penalty = bounds @ np.linalg.norm(x[g.edges[:, 0]] - x[g.edges[:, 1]], axis=1)
    dual = dual.reshape(g.n_edges, *data.shape[1:])
    return Solution(
        x.reshape(data.shape), dual, run.certificate.fit + penalty, gap, run.iterations, run.converged, lam
    )
