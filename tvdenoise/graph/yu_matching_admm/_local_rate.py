"""The local convergence rate c(ρ) of Yu, Yang and Zhang's Theorem 2.3."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ..._base import Array
from .. import _checks
from .._arguments import as_rows, network_of
from .._graph import Graph, check_graph
from ..core import Network
from ._matching import check_matching, greedy_matching

_LARGEST = 4000  # the matrices are dense


def local_rate(
    x: ArrayLike,
    g: Graph,
    lam: float,
    rho: float,
    *,
    mu: ArrayLike | None = None,
    matching: ArrayLike | None = None,
) -> float:
    """c(ρ): the largest real part among the eigenvalues of the matching-split ADMM near its solution `x`.

    The error falls about as c(ρ)ᵏ. Edges whose ends are equal in `x` count as fused. `lam`, `rho`, `mu` and
    `matching` are as for `solve`; an empty matching gives the network lasso's rate. Eigenvalues of 1, from
    duals that circulate without moving x, are left out. The cost is cubic in edges times p.
    """
    point, mu = _checks.observations(_checks.finite("x", x), mu)
    if len(point) != check_graph(g).n_nodes:
        raise ValueError(
            f"x must have a row for each of the graph's {g.n_nodes} nodes; got shape {point.shape}"
        )
    point, (network, kept) = as_rows(point), network_of(g, _checks.number("lam", lam))
    matched = greedy_matching(network) if matching is None else check_matching(matching, g)[kept]
    # The theorem is about the form with copies, whose penalty is twice ρ: Lemma 2.1.
    penalty = 2 * _checks.number("rho", rho, positive=True)
    (n, p), free = point.shape, network.select(~matched)
    if (size := p * max(n, free.edges.size)) > _LARGEST:
        raise ValueError(
            f"local_rate is for small problems: this needs matrices of order {size}, above {_LARGEST}"
        )
    if not len(free.edges):
        return 0.0
    ends = free.edges.ravel()
    copies = Network(len(ends), np.arange(len(ends), dtype=np.int32).reshape(-1, 2), free.bounds)
    on_nodes = _reflection(network.select(matched), point, mu, np.kron(np.eye(n)[ends], np.eye(p)), penalty)
    identity = np.eye(len(ends) * p)
    on_copies = _reflection(copies, point[ends], np.zeros(len(ends)), identity, penalty)
    real_parts = linalg.eigvals((on_copies @ on_nodes + identity) / 2).real
    return float(real_parts[real_parts < 1 - 1e-10].max(initial=0.0))


def _reflection(pairs: Network, x: Array, mu: Array, A: Array, penalty: float) -> Array:
    """I − 2(I + ρAC⁻¹Aᵀ)⁻¹, where the Hessian C may be singular, and is infinite across fused pairs."""
    n, p = x.shape
    hessian, leaders = np.kron(np.diag(mu), np.eye(p)), np.arange(n)
    for (s, t), bound in zip(pairs.edges, pairs.bounds, strict=True):
        difference = x[s] - x[t]
        if (length := np.linalg.norm(difference)) == 0:
            leaders[t] = s
            continue
        bend = bound / length * (np.eye(p) - np.outer(difference, difference) / length**2)
        block = np.r_[s * p : s * p + p, t * p : t * p + p]
        hessian[np.ix_(block, block)] += np.kron([[1, -1], [-1, 1]], bend)
    basis = np.kron(leaders[:, None] == np.unique(leaders), np.eye(p))
    moves = A @ basis
    inverse = linalg.pinvh(basis.T @ hessian @ basis + penalty * moves.T @ moves)
    return 2 * penalty * moves @ inverse @ moves.T - np.eye(len(A))
