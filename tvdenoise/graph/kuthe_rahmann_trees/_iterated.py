"""Iterated trees: block ascent on the dual, where each block is a spanning forest and is solved exactly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ..core import Certificate, Controls, Problem, Run, certify
from ._duals import add_tree_duals, outflow
from ._exact import solve_exactly
from ._forest import depth_first
from ._polling import Poll
from ._spanning import Edges, best_forest, ends, rank, stream, uniforms
from ._terms import arrange, entry, restore

WARM_ITERATIONS = 5000

_PATIENCE = 500  # without max_iter, the trees that may pass before the gap halves
_ANCHOR = 0.1


def iterated_tree(problem: Problem, controls: Controls, x: Array, dual: Array, warm: bool = True) -> Run:
    """A `Method` for one column. If `warm`, the ADMM goes first."""
    network = problem.network
    certificate = partial(certify, problem, x, dual, controls.workers)
    tol = handover_gap(controls.tol)
    if warm and len(dual) and certificate().gap > tol:
        from ..yu_matching_admm import matching_split

        first = replace(
            controls, tol=tol, max_iter=WARM_ITERATIONS, report=lambda _, gap: controls.report(0, gap)
        )
        matching_split(problem, first, x, dual)
    edges = Edges.listed(network.n_nodes, network.edges, network.bounds)
    return Ascent(edges, problem.y[:, 0], problem.mu, x[:, 0], dual[:, 0]).run(certificate, controls)


def handover_gap(tol: float) -> float:
    """Where trees take over. The ADMM gains its first digits far more cheaply, and trees the last."""
    return max(10 * tol, 1e-6)


@dataclass(frozen=True, eq=False)
class Ascent:
    """Improves `x` and a feasible `dual` in place. y is finite everywhere, and `mu` may be of length 1."""

    edges: Edges
    y: Array
    mu: Array
    x: Array
    dual: Array

    def run(self, certify: Callable[[], Certificate], controls: Controls) -> Run:
        limit = controls.max_iter or _PATIENCE
        trees, certificate, masses = 0, certify(), self._masses()
        milestone = certificate.gap
        while certificate.gap > controls.tol and trees < limit and self.edges.bounds.any():
            poll = partial(controls.report, trees, certificate.gap)
            self._solve_tree(masses, stream(controls.seed, trees), poll)
            trees, certificate = trees + 1, certify()
            if controls.max_iter is None and certificate.gap < milestone / 2:
                limit, milestone = trees + _PATIENCE, certificate.gap
        controls.report(trees, certificate.gap)
        return Run(certificate, trees, certificate.gap <= controls.tol)

    def _masses(self) -> Array:
        """μ, raised where it is zero or nearly by a term that ties the node to its last value.

        Without that, a tree's problem may have no minimum, or many of which the graph's is just one. The
        tie is weak enough for a typical edge to drag the node across the data's spread in a step.
        """
        observed, bounds = self.mu > 0, self.edges.bounds
        if len(self.mu) == 1 or not bounds.any():
            return self.mu
        typical, spread = np.median(self.mu[observed]) * observed.mean(), np.std(self.y[observed])
        if (bound := np.median(bounds[bounds > 0])) < typical * spread:
            typical = bound / spread
        return np.where(self.mu < _ANCHOR * typical, max(_ANCHOR * typical, 1e-200), self.mu)

    def _solve_tree(self, masses: Array, stream: np.uint64, poll: Poll) -> None:
        edges = self.edges
        ranks = np.empty(len(self.dual), np.uint16)
        _rank_by_promise(*edges, self.x, self.dual, stream, ranks)
        parent, edge = best_forest(edges, ranks, poll)
        _release(parent, edge, self.dual)
        shifted = outflow(edges, self.dual)
        _shift(self.y, self.mu, masses, self.x, shifted)
        forest = depth_first(parent)
        terms = arrange(forest, shifted, masses, edges.bounds[edge])
        self.x[:] = restore(forest, solve_exactly(forest, terms, poll), terms.units)
        add_tree_duals(edges, forest, edge, shifted, masses, self.x, self.dual)


@kernel
def _rank_by_promise(
    n: int,
    pairs: Array,
    strides: Array,
    bounds: Array,
    x: Array,
    dual: Array,
    stream: np.uint64,
    ranks: Array,
) -> None:
    """Favour edges whose α has room to move, and those that add to the gap. Chance keeps the trees varied."""
    for e in range(len(bounds)):
        s, t = ends(n, pairs, strides, e)
        jump, bound = x[s] - x[t], bounds[e]
        unsettled = bound * abs(jump) > dual[e] * jump
        first, second = uniforms(stream, e)
        room = max(bound - abs(dual[e]), 0.0)
        ranks[e] = rank(room * (1 + first) + 0.6 * bound * second * unsettled, bound)


@kernel
def _release(parent: Array, edge: Array, dual: Array) -> None:
    for i in range(len(parent)):
        if parent[i] != i:
            dual[edge[i]] = 0.0


@kernel
def _shift(y: Array, mu: Array, masses: Array, x: Array, outflow: Array) -> None:
    """Turn what flows out by the edges off the tree into the data that the tree sees."""
    for i in range(len(y)):
        mass = entry(masses, i)
        outflow[i] = y[i] + ((mass - entry(mu, i)) * (x[i] - y[i]) - outflow[i]) / mass
