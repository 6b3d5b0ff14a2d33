"""The tree solvers as users call them: check the arguments, then solve."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from .. import _checks
from .._graph import Graph, check_graph
from ._bisection import MOST_HALVINGS, bisect, halvings_for
from ._exact import solve_exactly
from ._forest import depth_first, leaves_first
from ._line import scan_line, solve_line
from ._spanning import MOST_NODES, Edges, random_forest, stream
from ._terms import arrange, measure, restore


def line(y: ArrayLike, lam: ArrayLike, mu: ArrayLike | None = None) -> Array:
    """Minimise ``½ Σ μ_i (x_i − y_i)² + Σ λ_i |x_i − x_(i+1)|`` exactly, in linear time.

    Parameters
    ----------
    y : (n,) array
    lam : float or (n − 1,) array
        Finite, zero or more.
    mu : float or (n,) array, optional
        1 by default. Zero makes a sample latent: it is filled in, whatever `y` holds there.

    Returns
    -------
    x : (n,) float64 array

    Examples
    --------
    >>> line([0.0, 0.0, 4.0, 4.0], 1.0)
    array([0.5, 0.5, 3.5, 3.5])
    """
    values = _signal(y)
    bounds = _weights("lam", lam, max(len(values) - 1, 0), "edge")
    if mu is None and len(bounds) == 1 and (x := scan_line(values, bounds[0])) is not None:
        return x
    masses = _masses(values, mu)
    return solve_line(values, masses, bounds) if len(values) > 1 else values.copy()


def tree_opt(y: ArrayLike, parent: ArrayLike, lam: ArrayLike, mu: ArrayLike | None = None) -> Array:
    """Minimise ``½ Σ μ_i (x_i − y_i)² + Σ λ_i |x_i − x_parent[i]|`` on a forest, exactly.

    Parameters
    ----------
    y : (n,) array
    parent : (n,) array of int
        ``parent[root] == root``. There may be any number of roots, and the nodes may come in any order.
    lam : float or (n,) array
        Finite, zero or more. ``lam[i]`` weighs the edge from i to its parent, so a root's may be NaN.
    mu : float or (n,) array, optional
        1 by default. Zero makes a node latent: it is filled in, whatever `y` holds there.

    Returns
    -------
    x : (n,) float64 array
        Where latent nodes leave a choice of minimisers, one within the range of the data.

    Examples
    --------
    >>> tree_opt([0.0, 4.0, 4.0], parent=[0, 0, 0], lam=1.0)
    array([2., 3., 3.])
    """
    return _exact(*_tree_problem(y, parent, lam, mu))


def tree_apx(
    y: ArrayLike, parent: ArrayLike, lam: ArrayLike, mu: ArrayLike | None = None, *, delta: float = 2**-20
) -> Array:
    """Solve the problem of `tree_opt` to within `delta` at every node, by bisection.

    The time is proportional to ``n·log(range of y / delta)``, whatever the shape of the trees.

    Parameters
    ----------
    y, parent, lam, mu
        As in `tree_opt`.
    delta : float
        The largest error allowed, in the units of `y`. If it is too fine for bisection in float64, the answer
        is that of `tree_opt`.

    Returns
    -------
    x : (n,) float64 array

    Examples
    --------
    >>> tree_apx([0.0, 4.0, 4.0], parent=[0, 0, 0], lam=1.0, delta=1e-3).round(2)
    array([2., 3., 3.])
    """
    delta = _checks.number("delta", delta, positive=True)
    values, parents, bounds, masses = _tree_problem(y, parent, lam, mu)
    if len(values):
        units = measure(values, masses)
        allowed = (delta - 2 * math.ulp(units.centre)) * units.scale  # adding the centre back rounds
        halvings = halvings_for(units.high - units.low, min(allowed, 8.0)) if allowed > 0 else math.inf
        if halvings <= MOST_HALVINGS:
            forest = leaves_first(parents)
            return restore(
                forest, bisect(forest, arrange(forest, values, masses, bounds), int(halvings)), units
            )
    return _exact(values, parents, bounds, masses)


def spanning_forest(g: Graph, seed: int = 0) -> tuple[Array, Array]:
    """A random spanning tree of each connected part of `g`, in the form that `tree_opt` takes.

    It is the maximum spanning forest on each edge's weight times a uniform random number, so it favours heavy
    edges. An edge of weight zero connects nothing.

    Parameters
    ----------
    g : Graph
    seed : int

    Returns
    -------
    parent : (n,) int32 array
    weights : (n,) float64 array
        The weight of each node's edge to its parent, and 0 at the roots.

    Examples
    --------
    >>> parent, weights = spanning_forest(Graph(2, [(0, 1)]))
    >>> tree_opt([0.0, 4.0], parent, 0.5 * weights)
    array([0.5, 3.5])
    """
    g, seed = check_graph(g), _checks.integer("seed", seed)
    shuffled = np.random.default_rng(seed).permutation(g.n_edges)  # or near ties would favour early edges
    edges = Edges.listed(g.n_nodes, g.edges[shuffled], g.weights[shuffled])
    parent, edge = random_forest(edges, stream(seed, 0))
    weights, hangs = np.zeros(g.n_nodes), parent != np.arange(g.n_nodes)
    weights[hangs] = edges.bounds[edge[hangs]]
    return parent, weights


def _exact(y: Array, parent: Array, lam: Array, mu: Array) -> Array:
    if not len(y):
        return y.copy()
    forest = depth_first(parent)
    terms = arrange(forest, y, mu, lam)
    return restore(forest, solve_exactly(forest, terms), terms.units)


def _tree_problem(
    y: ArrayLike, parent: ArrayLike, lam: ArrayLike, mu: ArrayLike | None
) -> tuple[Array, Array, Array, Array]:
    values = _signal(y)
    n = len(values)
    if np.shape(parent) != (n,):
        raise ValueError(f"parent must hold an index per node, shape ({n},); got shape {np.shape(parent)}")
    parents = _checks.indices("parent", parent, n, "nodes (a root is its own parent)")
    if np.shape(lam) == (n,):
        lam, roots = _checks.reals("lam", lam), parents == np.arange(n, dtype=np.int32)
        if not (np.isfinite(lam[roots]) & (lam[roots] >= 0)).all():  # a root has no edge to weigh
            lam = np.where(roots, 0.0, lam)
    return values, parents, _weights("lam", lam, n, "node"), _masses(values, mu)


def _signal(y: ArrayLike) -> Array:
    values = _checks.reals("y", y)
    if values.ndim != 1:
        raise ValueError(
            f"y must have shape (n,); got shape {values.shape}. Tree solvers cannot couple channels: "
            "solve each on its own, or use graph.solve"
        )
    if len(values) > MOST_NODES:
        raise ValueError(f"y must have at most {MOST_NODES} nodes; got {len(values)}. Solve it in parts")
    return values


def _weights(name: str, values: ArrayLike, count: int, each: str) -> Array:
    """A weight each, or just one if a number was given."""
    if values is None:
        raise TypeError(f"{name} must be a number or one per {each}; got None")
    return _checks.weights(name, values, count if np.ndim(values) else 1, each)


def _masses(y: Array, mu: ArrayLike | None) -> Array:
    """μ, once `y` is known to be finite wherever it is observed."""
    masses = _weights("mu", 1.0 if mu is None else mu, len(y), "node")
    if len(y) and not masses.any():
        raise ValueError("mu is zero everywhere, so nothing is observed; give some node a mu above zero")
    if not np.isfinite(y).all():
        _checks.observations(y, mu)
    return masses
