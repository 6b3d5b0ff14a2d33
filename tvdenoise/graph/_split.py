"""One iteration of the matching-split ADMM on the squared loss, in two threaded passes.

With d_i the degree in E1, the edges outside the matching E0:

1. on E1, α⁺ = project(α + ρ Dx), and ᾱ = 2α⁺ − α;
2. c_i = μ_i + 2ρ d_i, and a = x + (μ(y − x) − Dᵀᾱ)/c;
3. on E0, α = project((a_s − a_t)/(1/c_s + 1/c_t)), and x = a − Dᵀα/c.

This is Algorithm 1 of Yu, Yang and Zhang. With E0 empty it is the network lasso's ADMM at a penalty of 2ρ.
"""

import math

import numpy as np

from .._base import Array
from .._jit import reordering_kernel
from ._network import in_chunks, lanes
from ._problem import Problem


class Split:
    """The iteration's state. It works on `x` in place; `problem` and `dual` list E1 first, then E0."""

    def __init__(
        self,
        problem: Problem,
        matching: Array,
        x: Array,
        dual: Array,
        workers: int,
        degrees: Array | None = None,
    ) -> None:
        self.order = np.argsort(matching, kind="stable") if matching.any() else None
        if self.order is not None:
            problem, dual = (
                Problem(problem.y, problem.mu, problem.network.select(self.order)),
                dual[self.order],
            )
        self.problem, self.x, self.dual, self.workers = problem, x, dual, workers
        network = problem.network
        self.pairs = int(matching.sum())
        self.free = len(matching) - self.pairs
        paired = network.edges[self.free :].ravel()
        single = np.ones(len(x), np.bool_)
        single[paired] = False
        self.nodes = np.concatenate([paired, np.flatnonzero(single)]).astype(np.uint32)
        if degrees is None:  # a latent node needs c > 0, and any bound on the degree will do
            degrees = np.maximum(network.degrees - ~single, problem.mu == 0)
        self.degrees = degrees
        self.pull = np.zeros_like(x)  # Dᵀα over E1: ᾱ is extrapolated on the nodes, which are fewer
        if dual.any():
            self.pull += network.select(slice(self.free)).operator.T @ dual[: self.free]

    def step(self, rho: float) -> None:
        problem, network, (n, p) = self.problem, self.problem.network, self.x.shape
        shared = (network.edges, network.bounds, self.x, self.dual, rho, lanes(p))
        in_chunks(_edge_step, self.free, p, self.workers, *shared)
        in_chunks(
            _node_step, n - self.pairs, 2 * p, self.workers, *shared,
            *network.incidence, self.nodes, self.pairs, problem.y, problem.mu, self.degrees, self.pull,
        )  # fmt: skip

    def store_dual(self, dual: Array) -> None:
        """Write α to `dual` in the caller's order of edges."""
        if self.order is not None:
            dual[self.order] = self.dual


@reordering_kernel
def _edge_step(
    start: int,
    stop: int,
    edges: Array,
    bounds: Array,
    x: Array,
    dual: Array,
    rho: float,
    lanes: tuple[int, ...],
) -> None:
    p = len(lanes) or x.shape[1]
    for e in range(np.uint32(start), np.uint32(stop)):
        s, t, bound = np.uint32(edges[e, 0]), np.uint32(edges[e, 1]), bounds[e]
        if p == 1:
            dual[e, 0] = min(max(dual[e, 0] + rho * (x[s, 0] - x[t, 0]), -bound), bound)
            continue
        square = 0.0
        for k in range(p):
            value = dual[e, k] + rho * (x[s, k] - x[t, k])
            dual[e, k] = value
            square += value * value
        shrink = bound / max(math.sqrt(square), bound)
        for k in range(p):
            dual[e, k] *= shrink


@reordering_kernel
def _node_step(
    start: int, stop: int, edges: Array, bounds: Array, x: Array, dual: Array, rho: float, lanes: tuple[int, ...],
    first: Array, ends: Array, nodes: Array, pairs: int, y: Array, mu: Array, degrees: Array, pull: Array,
) -> None:  # fmt: skip
    """Steps 2 and 3 on units: first the matched pairs, then the single nodes."""
    p = len(lanes) or x.shape[1]
    for unit in range(start, stop):
        paired = int(unit < pairs)
        place = unit + min(unit, pairs)
        step = other_step = 0.0
        for member in range(place, place + 1 + paired):
            i = nodes[member]
            weight = mu[i]
            other_step, step = step, 1 / (weight + 2 * rho * degrees[i])
            for k in range(p):
                x[i, k] += step * (weight * (y[i, k] - x[i, k]) + pull[i, k])
                pull[i, k] = 0.0
            for slot in range(first[i], np.uint32(first[i + 1] - paired)):  # a node's edge in E0 is its last
                edge, sign = np.uint32(ends[slot] >> 1), 1.0 - 2.0 * (ends[slot] & 1)
                for k in range(p):
                    pull[i, k] += sign * dual[edge, k]
            for k in range(p):
                x[i, k] -= 2 * step * pull[i, k]
        if paired:
            e, s, t = np.uint32(len(edges) - pairs + unit), nodes[place], nodes[place + 1]
            square = 0.0
            for k in range(p):
                square += (x[s, k] - x[t, k]) ** 2
            gain = min(1 / (step + other_step), bounds[e] / math.sqrt(square))
            for k in range(p):
                force = gain * (x[s, k] - x[t, k])
                dual[e, k] = force
                x[s, k] -= other_step * force
                x[t, k] += step * force
