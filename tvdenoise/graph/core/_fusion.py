"""Clusters: the nodes that a solution joins, and exact answers once they are known."""

from typing import Any

import numpy as np

from ..._base import Array
from ...runtime import kernel, reordering_kernel
from ._certificate import certify
from ._network import Network, lanes
from ._problem import Certificate, Problem

_INSIDE = 1 - 1e-9
_SAMPLED_EDGES = 64


def slack(dual: Array, bounds: Array) -> Array:
    """Where α lies strictly inside its ball, which at the optimum makes the edge's ends equal."""
    inside = np.empty(len(dual), np.bool_)
    _mark_inside(dual, bounds, inside, lanes(dual.shape[1]))
    return inside


def components(n_nodes: int, edges: Array, joined: Array) -> Array:
    """A label per node for the parts that `joined` edges connect, from 0 in order of first appearance."""
    labels = np.arange(n_nodes, dtype=np.int32)
    _label(np.require(edges, requirements="W"), joined, labels)
    return labels


def connected_parts(network: Network) -> Array:
    return components(network.n_nodes, network.edges, np.ones(len(network.edges), np.bool_))


def flatten(x: Array, labels: Array, weights: Array) -> Array:
    """x with each cluster at its weighted mean. A cluster that is flat already keeps its value to the bit."""
    count = int(labels.max()) + 1
    flat = np.empty_like(x)
    _spread_means(x, labels, weights, np.full(count, -1, np.int32), np.zeros(count), flat)
    return flat


def consensus(problem: Problem) -> tuple[Array, Array] | None:
    """x and α with every connected part at its mean, if a spanning forest alone can hold it there."""
    network, n = problem.network, len(problem.y)
    reach = np.bincount(network.edges.ravel(), np.repeat(network.bounds, 2), n)
    s, t = network.edges[:_SAMPLED_EDGES].T  # a few edges rule out most problems at no cost
    give = np.divide(reach, problem.mu, out=np.full(n, np.inf), where=problem.mu > 1e-100)
    if (np.linalg.norm(problem.y[s] - problem.y[t], axis=1) > give[s] + give[t]).any():
        return None
    labels = connected_parts(network)
    x = flatten(problem.y, labels, problem.mu)
    dual = forest_duals(network, labels, problem.mu[:, None] * (problem.y - x))
    return None if dual is None else (x, dual)


def forest_duals(network: Network, parts: Array, pull: Array) -> Array | None:
    """An α on a spanning forest with Dᵀα = `pull`, if that is within the bounds. `pull` is used up."""
    order, arrivals = breadth_first(network, np.unique(parts, return_index=True)[1])
    dual = np.zeros((len(network.edges), pull.shape[1]))
    _route(network.edges.reshape(-1), order, arrivals, pull, dual)
    return dual if slack(dual, network.bounds).all() else None


def polish(problem: Problem, x: Array, dual: Array, tol: float, workers: int) -> tuple[Array, Certificate]:
    """x with α's clusters made flat, and its certificate; or x itself, if flat misses `tol` by more.

    The gap is of first order in what differences remain inside clusters, and of second order in all else.
    """
    network = problem.network
    flat = flatten(x, components(len(x), network.edges, slack(dual, network.bounds)), problem.mu)
    polished = certify(problem, flat, dual, workers)
    if polished.gap > tol and (plain := certify(problem, x, dual, workers)).gap < polished.gap:
        return x, plain
    return flat, polished


def zero_rows(A: Any, held: Array, x: Array) -> Array:
    """x with exact zeros on the `held` rows of a CSR A that pick one entry, or the difference of two."""
    counts, first = np.diff(A.indptr), A.indptr[:-1]
    ties = first[held & (counts == 2) & (A.sum(axis=1) == 0)]
    edges = np.column_stack([A.indices[ties], A.indices[ties + 1]]).astype(np.int32)
    labels = components(len(x), edges, np.ones(len(edges), np.bool_))
    flat = flatten(x, labels, np.ones(len(x)))
    flat[np.isin(labels, labels[A.indices[first[held & (counts == 1)]]])] = 0
    return flat


def nearest_observed(network: Network, observed: Array) -> Array:
    """For each node, the observed node fewest edges away, or −1 if there is none."""
    order, arrivals = breadth_first(network, np.flatnonzero(observed))
    nearest = np.where(observed, np.arange(len(observed)), -1)
    _inherit(network.edges.reshape(-1), order, arrivals, nearest)
    return nearest


def breadth_first(network: Network, roots: Array) -> tuple[Array, Array]:
    """The other nodes that `roots` reach, nearest first, and the edge end at which each was reached."""
    order, arrivals = np.empty(network.n_nodes, np.int32), np.full(network.n_nodes, -1, np.int32)
    order[: len(roots)], arrivals[roots] = roots, 0
    count = _search(network.edges.reshape(-1), *network.incidence, len(roots), order, arrivals)
    return order[len(roots) : count], arrivals


@reordering_kernel
def _mark_inside(dual: Array, bounds: Array, inside: Array, lanes: tuple[int, ...]) -> None:
    p = len(lanes) or dual.shape[1]
    for e in range(len(dual)):
        square, scale = 0.0, 1 / bounds[e]  # in units of the bound, squares do not overflow
        for k in range(p):
            square += (scale * dual[e, k]) ** 2
        inside[e] = square < _INSIDE**2


@kernel
def _search(nodes: Array, first: Array, ends: Array, count: int, order: Array, arrivals: Array) -> int:
    done = 0
    while done < count:
        for slot in range(first[order[done]], first[order[done] + 1]):
            end = ends[slot] ^ 1
            if arrivals[nodes[end]] < 0:
                arrivals[nodes[end]], order[count] = end, nodes[end]
                count += 1
        done += 1
    return count


@kernel
def _inherit(nodes: Array, order: Array, arrivals: Array, values: Array) -> None:
    for i in order:
        values[i] = values[nodes[arrivals[i] ^ 1]]


@kernel
def _route(nodes: Array, order: Array, arrivals: Array, surplus: Array, dual: Array) -> None:
    """Solve Dᵀα = surplus on the search forest, from the leaves up."""
    for place in range(len(order) - 1, -1, -1):
        i = order[place]
        end = arrivals[i]
        for k in range(dual.shape[1]):
            dual[end >> 1, k] = (1 - 2 * (end & 1)) * surplus[i, k]
            surplus[nodes[end ^ 1], k] += surplus[i, k]


@kernel
def _label(edges: Array, joined: Array, parent: Array) -> None:
    """Union–find in which a parent always precedes its child, so that one sweep can number the roots."""
    for e in range(len(edges)):
        if joined[e]:
            s, t = edges[e, 0], edges[e, 1]
            while parent[s] != parent[t]:
                if parent[s] < parent[t]:
                    s, t = t, s
                above = parent[s]
                parent[s] = parent[t]
                s = above
    count = 0
    for i in range(len(parent)):
        if parent[i] == i:
            parent[i] = count
            count += 1
        else:
            parent[i] = parent[parent[i]]


@reordering_kernel
def _spread_means(
    x: Array, labels: Array, weights: Array, leaders: Array, totals: Array, flat: Array
) -> None:
    for i in range(len(x)):
        label = labels[i]
        if leaders[label] < 0:
            leaders[label] = i
        totals[label] += weights[i]
        leader, share = leaders[label], weights[i] / totals[label] if weights[i] > 0 else 0.0
        if leader == i or share == 1:
            for k in range(x.shape[1]):
                flat[leader, k] = x[i, k]
        else:
            for k in range(x.shape[1]):
                flat[leader, k] += share * (x[i, k] - flat[leader, k])
    for i in range(len(x)):
        leader = leaders[labels[i]]
        if leader != i:
            for k in range(x.shape[1]):
                flat[i, k] = flat[leader, k]
