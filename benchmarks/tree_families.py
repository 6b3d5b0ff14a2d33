"""Seeded trees for the benchmarks. Each function takes about how many nodes, and returns a parent array."""

import math

import numpy as np
from numpy.typing import NDArray

from tvdenoise import graph

Parents = NDArray[np.int32]


def binary(n: int) -> Parents:
    return ((np.arange(n, dtype=np.int32) - 1) // 2).clip(0)


def high_low_degree(n: int) -> Parents:
    """From a Prüfer sequence that is uniform but for one entry in a hundred, which names a hub."""
    rng = np.random.default_rng(0)
    hubs = np.abs(rng.normal(0, 1, n - 2)).round().astype(int)
    sequence = np.where(rng.random(n - 2) < 0.01, hubs, rng.integers(0, n, n - 2))
    waiting, parent = np.bincount(sequence, minlength=n).tolist(), [n - 1] * n
    leaf = scanned = waiting.index(0)
    for node in sequence.tolist():
        parent[leaf] = node
        waiting[node] -= 1
        if waiting[node] == 0 and node < scanned:
            leaf = node
        else:
            leaf = scanned = waiting.index(0, scanned + 1)
    return np.array(parent, np.int32)


def grid(n: int) -> Parents:
    side = math.isqrt(n)
    return graph.spanning_forest(graph.Graph.grid((side, side)))[0]


def road_stand_in(n: int) -> Parents:
    """A spanning tree of a lattice of streets, each of four nodes between two crossings."""
    side = math.isqrt(n // 9)
    streets = graph.Graph.grid((side, side)).edges
    along = side**2 + np.arange(4 * len(streets)).reshape(-1, 4)
    stops = np.column_stack([streets[:, 0], along, streets[:, 1]])
    edges = np.column_stack([stops[:, :-1].ravel(), stops[:, 1:].ravel()])
    return graph.spanning_forest(graph.Graph(side**2 + along.size, edges))[0]


def social_stand_in(n: int) -> Parents:
    """A spanning tree of a graph whose degrees follow a power law, with shuffled labels."""
    rng = np.random.default_rng(0)
    popular = (n * rng.random(5 * n) ** 2).astype(int)
    edges = rng.permutation(n)[np.column_stack([np.arange(5 * n) // 5, popular])]
    return graph.spanning_forest(graph.Graph(n, edges))[0]


def star(n: int) -> Parents:
    return np.zeros(n, np.int32)


def comb(n: int) -> Parents:
    """Even nodes are the spine, and each has a tooth."""
    index = np.arange(n, dtype=np.int32)
    return (index - 2 + index % 2).clip(0)


def path(n: int) -> Parents:
    return (np.arange(n, dtype=np.int32) - 1).clip(0)


PAPER = {
    "binary": binary,
    "high/low degree (Prüfer)": high_low_degree,
    "phantom's spanning tree": grid,
    "roads (generated stand-in)": road_stand_in,
    "social (generated stand-in)": social_stand_in,
}
AWKWARD = {"star": star, "comb": comb, "path": path}
