"""Edge duals α, with (Dx)_e = x[s] − x[t] and μ(y − x) = Dᵀα at the optimum."""

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ._forest import Forest
from ._spanning import Edges, ends
from ._terms import entry, flow_limits


def outflow(edges: Edges, dual: Array) -> Array:
    """Dᵀα."""
    out = np.zeros(edges.n)
    _add_outflow(edges.n, edges.pairs, edges.strides, dual, out)
    return out


def add_tree_duals(
    edges: Edges, forest: Forest, edge: Array, y: Array, mu: Array, x: Array, dual: Array
) -> None:
    """Add to `dual` the α of the forest's own solution x. `edge`, y, μ and x are by label."""
    _add_tree_duals(*edges, forest.node, forest.parent, edge, y, mu, x, np.zeros(edges.n), dual)


@kernel
def _add_outflow(n: int, pairs: Array, strides: Array, dual: Array, out: Array) -> None:
    for e in range(len(dual)):
        s, t = ends(n, pairs, strides, e)
        out[s] += dual[e]
        out[t] -= dual[e]


@kernel
def _add_tree_duals(
    n: int,
    pairs: Array,
    strides: Array,
    bounds: Array,
    node: Array,
    parent: Array,
    edge: Array,
    y: Array,
    mu: Array,
    x: Array,
    inflow: Array,
    dual: Array,
) -> None:
    """A subtree's residuals all leave by its edge. Across a jump that is the bound itself, free of rounding."""
    for k in range(n):
        above = parent[k]
        if above != k:
            i = node[k]
            e = edge[i]
            least, most = flow_limits(bounds[e], x[i], x[node[above]])
            flow = min(max(inflow[k] + entry(mu, i) * (y[i] - x[i]), least), most)
            inflow[above] += flow
            dual[e] += flow * (2 * (ends(n, pairs, strides, e)[0] == i) - 1)
