"""Edge duals α, with (Dx)_e = x[s] − x[t] and μ(y − x) = Dᵀα at the optimum."""

import math

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ._forest import Forest
from ._spanning import Edges, ends
from ._terms import entry


def outflow(edges: Edges, dual: Array) -> Array:
    """Dᵀα."""
    out = np.zeros(edges.n)
    _add_outflow(edges.n, edges.pairs, edges.strides, dual, out)
    return out


def add_tree_duals(
    edges: Edges, forest: Forest, edge: Array, y: Array, mu: Array, x: Array, dual: Array
) -> None:
    """Add to `dual` the α of the forest's own solution x. `edge`, y, μ and x are by label."""
    flow, mass, error = np.zeros((3, edges.n))
    _sum_residuals(forest.node, forest.parent, edge, edges.bounds, y, mu, x, flow, mass, error)
    _add_flows(*edges, forest.node, forest.parent, edge, flow, mass, error, dual)


@kernel
def _add_outflow(n: int, pairs: Array, strides: Array, dual: Array, out: Array) -> None:
    for e in range(len(dual)):
        s, t = ends(n, pairs, strides, e)
        out[s] += dual[e]
        out[t] -= dual[e]


@kernel
def _sum_residuals(
    node: Array,
    parent: Array,
    edge: Array,
    bounds: Array,
    y: Array,
    mu: Array,
    x: Array,
    flow: Array,
    mass: Array,
    error: Array,
) -> None:
    """A subtree's residuals all leave by its edge, except that across a jump the flow is the bound itself.

    There, at the top of a flat region, the two differ by the region's `mass` times the `error` in its value.
    Elsewhere `mass` is that of the region's part below the node, and `error` is NaN.
    """
    for k in range(len(node)):
        i, above = node[k], parent[k]
        jump = x[i] - x[node[above]]
        flow[k] += entry(mu, i) * (y[i] - x[i])
        mass[k] += entry(mu, i)
        if jump == 0 and above != k:
            error[k] = math.nan
            mass[above] += mass[k]
        else:
            leaving = math.copysign(bounds[edge[i]], jump) if above != k else 0.0
            error[k] = (flow[k] - leaving) / mass[k] if mass[k] > 1e-300 else 0.0
            flow[k], mass[k] = leaving, 0.0
        flow[above] += flow[k]


@kernel
def _add_flows(
    n: int,
    pairs: Array,
    strides: Array,
    bounds: Array,
    node: Array,
    parent: Array,
    edge: Array,
    flow: Array,
    mass: Array,
    error: Array,
    dual: Array,
) -> None:
    """Share each region's error by mass. Left on a latent node, it would inflate the gap."""
    for k in range(n - 1, -1, -1):
        if parent[k] != k:
            own, inherited, e = error[k], error[parent[k]], edge[node[k]]
            error[k] = inherited if math.isnan(own) else own
            alpha = min(max(flow[k] - error[k] * mass[k], -bounds[e]), bounds[e])
            dual[e] += alpha * (2 * (ends(n, pairs, strides, e)[0] == node[k]) - 1)
