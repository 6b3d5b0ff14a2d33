"""The regularisation path of Hallac, Leskovec and Boyd."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from .. import _checks
from .._arguments import as_rows
from .._graph import Graph, check_graph
from .._solution import Solution
from .._solve import check_loss, clusters, solve
from ..core import Network, norm
from ..losses import Oracle, probe
from ..yu_matching_admm import greedy_matching

if TYPE_CHECKING:
    from ..losses import Loss

_SAMPLED_EDGES = 10
_FIRST_SHARE = 0.01  # of the slopes: the paper's first λ
_STILL = 0.01  # x rests while it moves by less than this share of its whole way
_PLATEAU = 1000  # x must rest while λ grows this much: a loss with kinks rests for a while, then moves on


def path(
    y_or_loss: "ArrayLike | Loss",
    g: Graph,
    lams: ArrayLike | None = None,
    *,
    factor: float | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve for a sequence of λ, starting each run from the one before.

    Parameters
    ----------
    y_or_loss, g
        As for `solve`.
    lams : array, optional
        The values of λ, in the order to solve them. By default: 0; then one that hardly moves x, from the
        loss's slopes on a few edges; then `factor` times more each step, until every connected part is one
        cluster or, if constraints prevent that, until x has stopped changing.
    factor : float, optional
        Above 1; 1.5 by default.
    **options
        Those of `solve`. `start` is for the first run.

    Returns
    -------
    list of Solution
        Each holds its λ as `lam`.
    """
    loss = check_loss(y_or_loss, options.pop("mu", None), check_graph(g))
    start = options.pop("start", None)
    if lams is not None:
        if factor is not None:
            raise ValueError("factor spaces the automatic values of λ; give lams or factor, not both")
        solutions = []
        for lam in _checks.sequence("lams", lams):
            start = solve(loss, g, lam, start=start, **options)
            solutions.append(start)
        return solutions
    factor = 1.5 if factor is None else _checks.number("factor", factor)
    if factor <= 1:
        raise ValueError(f"factor must be above 1; got {factor}")
    solutions = [resting := solve(loss, g, 0.0, start=start, **options)]
    lam = _first_lam(Oracle(loss), g, resting, options.get("seed", 0))
    give_up = _PLATEAU * (_PLATEAU * lam)
    while not _at_consensus(solutions[-1], g) and lam <= give_up:
        solutions.append(latest := solve(loss, g, lam, start=solutions[-1], **options))
        if norm(latest.x - resting.x) > _STILL * norm(latest.x - solutions[0].x):
            resting, give_up = latest, _PLATEAU * lam
        lam *= factor
    return solutions


def _at_consensus(solution: Solution, g: Graph) -> bool:
    s, t = clusters(solution, g)[g.edges[g.weights > 0]].T
    return bool((s == t).all())


def _first_lam(loss: Oracle, g: Graph, local: Solution, seed: int) -> float:
    """The least of 0.01 (‖∇f_s‖ + ‖∇f_t‖)/(2w) at the midpoints of a few random edges."""
    assert local.fused is not None
    apart = np.random.default_rng(seed).permutation(np.flatnonzero(~local.fused & (g.weights > 0)))
    if not len(apart):
        return 0.0
    # Edges that share no node can all be probed at once.
    sample = apart[greedy_matching(Network(g.n_nodes, g.edges[apart], g.weights[apart]))][:_SAMPLED_EDGES]
    ends, points = g.edges[sample], as_rows(local.x).copy()
    spans = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
    points[ends] = points[ends].mean(axis=1, keepdims=True)
    lams = _FIRST_SHARE * _slopes(loss, points, ends, spans).mean(axis=1) / g.weights[sample]
    return float(lams[lams > 0].min() if lams.any() else _FIRST_SHARE * (spans / g.weights[sample]).min())


def _slopes(loss: Oracle, points: Array, ends: Array, spans: Array) -> Array:
    """‖∇f‖ at `ends`, as c‖x − prox(x, c)‖ for a c that moves x little. 0 where x is infeasible."""
    prox, slopes, pending = loss.stepper(), np.zeros(ends.shape), np.ones(ends.shape, np.bool_)
    for c in probe(loss)[0] * np.array([1e0, 1e2, 1e4, 1e6]):
        moves = np.linalg.norm((points - prox(points, np.full(len(points), c)))[ends], axis=2)
        found = pending & (moves <= 1e-2 * spans[:, None])
        slopes[found], pending = c * moves[found], pending & ~found
        if not pending.any():
            break
    return slopes
