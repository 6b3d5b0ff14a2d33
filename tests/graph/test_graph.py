import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from tvdenoise.graph import Graph


def weighted_edges(g):
    return {tuple(edge): weight for edge, weight in zip(g.edges.tolist(), g.weights, strict=True)}


def test_a_graph_is_an_immutable_copy():
    edges, weights = np.array([[0, 1]], np.int32), np.array([2.0])
    g = Graph(2, edges, weights)
    edges[0, 0] = weights[0] = 1
    assert weighted_edges(g) == {(0, 1): 2}
    for array in (g.edges, g.weights, pickle.loads(pickle.dumps(g)).edges):
        assert not array.flags.writeable
    with pytest.raises(AttributeError):
        g.n_nodes = 3


def test_grid_weighs_edges_by_spacing():
    assert weighted_edges(Graph.grid((2, 2), (4, 1))) == {(0, 2): 0.25, (1, 3): 0.25, (0, 1): 1, (2, 3): 1}
    assert Graph.grid(1).n_edges == 0


@pytest.mark.parametrize("form", [np.triu, np.tril, np.asarray, sparse.coo_matrix, sparse.csc_array])
def test_from_sparse_takes_either_triangle_or_both(form):
    A = np.array([[5, 2, 0], [2, 0, 3], [0, 3, 0]])
    assert weighted_edges(Graph.from_sparse(form(A))) == {(0, 1): 2, (1, 2): 3}


def test_knn_agrees_with_brute_force():
    points = np.random.default_rng(0).random((40, 3))
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    pairs = {(min(i, j), max(i, j)) for i in range(40) for j in np.argsort(distance[i])[1:5]}
    g = Graph.knn(points, 4, lambda d: 1 / d)
    assert weighted_edges(g) == pytest.approx({pair: 1 / distance[pair] for pair in pairs})


def test_knn_of_coincident_points_has_no_loops():
    g = Graph.knn(np.zeros(9), 2)
    assert (g.edges[:, 0] != g.edges[:, 1]).all()
    assert np.bincount(g.edges.ravel()).min() >= 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Graph(3, [(0, 3)]), r"range for 3 nodes.*edges\[0, 1\] is 3"),
        (lambda: Graph(3, [(-1, 2)]), "range"),
        (lambda: Graph(3, [(0, 2**32)]), "range"),
        (lambda: Graph(3, [(0.5, 1)]), "whole numbers"),
        (lambda: Graph(3, [0, 1]), r"shape \(m, 2\)"),
        (lambda: Graph(3, [(0, 1), (1,)]), "edges must be a rectangular"),
        (lambda: Graph(3, [(0, 1)], [-1]), "negative"),
        (lambda: Graph(3, [(0, 1)], [np.nan]), "finite"),
        (lambda: Graph(3, [(0, 1)], [1, 2]), "one per edge"),
        (lambda: Graph(0, []), "at least 1"),
        (lambda: Graph.grid((2, 2), (1, 0)), "above zero"),
        (lambda: Graph.grid((2, 2), (1,)), "a spacing for each"),
        (lambda: Graph.from_sparse([[0, 1], [2, 0]]), "symmetric"),
        (lambda: Graph.from_sparse([[0, -1], [-1, 0]]), "negative"),
        (lambda: Graph.from_sparse(np.ones((2, 3))), "square"),
        (lambda: Graph.knn([1, 2], 2), "below the number"),
    ],
)
def test_bad_graphs_are_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_making_a_graph_loads_no_solver():
    code = "import sys; from tvdenoise.graph import Graph; Graph.grid(3); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
