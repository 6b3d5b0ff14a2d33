from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from graph_reference import ADMMS, awkward_graph, cvxpy_solution, incidence, total_variation

from tvdenoise import ConvergenceWarning
from tvdenoise.graph import Graph, clusters, solve

each_admm = pytest.mark.parametrize("method", ADMMS)


def noisy_steps(p=3, size=12):
    rng = np.random.default_rng(1)
    return (np.arange(size * size) % size >= size // 2)[:, None] + 0.3 * rng.normal(size=(size * size, p))


GRID = Graph.grid((12, 12))


@cache
def solved_by_cvxpy(p, latent):
    rng = np.random.default_rng(p)
    g, y, mu = awkward_graph(rng), rng.normal(size=(14, p)), rng.uniform(0.2, 3, 14)
    mu[[1, 2, 9]] *= not latent
    exact, value = cvxpy_solution(lambda i, x: mu[i] / 2 * cp.sum_squares(x - y[i]), g, 0.3, p)
    return g, y, mu, exact, value


@each_admm
@pytest.mark.parametrize("p", [1, 3, 7])
@pytest.mark.parametrize("latent", [False, True])
def test_agrees_with_cvxpy(method, p, latent):
    g, y, mu, exact, value = solved_by_cvxpy(p, latent)
    found = solve(np.where(mu[:, None] > 0, y, np.nan), g, 0.3, mu=mu, method=method, tol=1e-9)
    assert found.converged
    assert found.objective == pytest.approx(value, rel=1e-6)
    assert found.objective == pytest.approx(
        mu @ ((found.x - y) ** 2).sum(1) / 2 + 0.3 * total_variation(g, found.x)
    )
    np.testing.assert_allclose(found.x[mu > 0], exact[mu > 0], atol=2e-3)
    np.testing.assert_array_equal(found.x[-1], y[-1])


@each_admm
@pytest.mark.parametrize("seed", range(4))
def test_the_gap_is_the_primal_minus_the_dual_and_bounds_the_error(method, seed):
    rng = np.random.default_rng(seed)
    y, mu = noisy_steps() * 50 + 1000, rng.uniform(0.5, 5, 144)
    found = solve(y, GRID, 30, mu=mu, method=method, tol=1e-2)
    assert np.linalg.norm(found.dual, axis=1).max() <= 30 * (1 + 1e-12)
    pull, fit = incidence(GRID).T @ found.dual, mu @ ((found.x - y) ** 2).sum(1) / 2
    lower = (pull * y).sum() - (pull**2).sum(1) @ (0.5 / mu)
    assert found.gap == pytest.approx((fit + 30 * total_variation(GRID, found.x) - lower) / fit, rel=1e-5)
    exact = solve(y, GRID, 30, mu=mu, tol=1e-10).x
    assert mu @ ((found.x - exact) ** 2).sum(1) / 2 <= found.gap * fit <= 1e-2 * fit


@pytest.mark.parametrize("count", [3, 10, 30])
def test_the_gap_bounds_the_excess_objective_with_latent_nodes(count):
    y, mu = noisy_steps(), np.arange(144) % 3 == 0
    with pytest.warns(ConvergenceWarning, match=f"after {count} iterations at a gap of"):
        early = solve(y, GRID, 0.2, mu=mu, max_iter=count)
    assert (early.iterations, early.converged) == (count, False)
    excess = early.objective - solve(y, GRID, 0.2, mu=mu, tol=1e-8).objective
    assert 0 < excess <= early.gap * mu @ ((early.x - y) ** 2).sum(1) / 2


@each_admm
@pytest.mark.parametrize(("scale", "offset", "trust"), [(1e-200, 0, 1), (1e200, 0, 1e-250), (3, 1e9, 1e12)])
def test_scale_and_offset_change_nothing(method, scale, offset, trust):
    y = noisy_steps()
    plain = solve(y, GRID, 0.4, method=method)
    moved = solve(scale * y + offset, GRID, 0.4 * scale * trust, mu=trust, method=method)
    np.testing.assert_allclose((moved.x - offset) / scale, plain.x, atol=1e-5)
    assert moved.iterations == plain.iterations


@each_admm
@pytest.mark.parametrize("p", [1, 3])
def test_degenerate_problems_finish_at_once(method, p):
    y, flat = noisy_steps(p), np.full((144, p), 0.1)
    for data, g, lam, mu, expected in [
        (y, GRID, 0, None, y),
        (y, Graph(144, []), 1, None, y),
        (y, GRID, 1e-30, None, y),
        (flat, GRID, 1, None, flat),
        (flat, GRID, 1, np.arange(144) % 2, flat),
        (y, GRID, 1e4, None, np.tile(y.mean(0), (144, 1))),
        (y, GRID, 1e308, np.arange(144) % 2, np.tile(y[1::2].mean(0), (144, 1))),
    ]:
        found = solve(data, g, lam, mu=mu, method=method)
        np.testing.assert_allclose(found.x, expected, rtol=0, atol=1e-14)
        assert found.iterations <= 10
        assert found.gap <= 1e-4


@each_admm
@pytest.mark.parametrize("lam", [1e-16, 1e-13, 1e-10, 1e-6])
def test_a_tiny_weight_is_certified(method, lam):
    assert solve(noisy_steps(), GRID, lam, method=method).iterations <= 50


@each_admm
def test_one_huge_edge_fuses_its_ends(method):
    found = solve([0.0, 1.0, 5.0], Graph(3, [(0, 1), (1, 2)], [1e30, 1]), 0.5, method=method, tol=1e-10)
    np.testing.assert_allclose(found.x, [0.75, 0.75, 4.5], atol=1e-4)


def test_latent_nodes_take_their_parts_value_or_the_mean():
    g = Graph(7, [(0, 1), (2, 3), (4, 5)])
    found = solve([0.1, np.nan, np.inf, 0.7, 9, 8, 7], g, 1, mu=[1, 0, 0, 1, 0, 0, 0])
    np.testing.assert_allclose(found.x, [0.1, 0.1, 0.7, 0.7, 0.4, 0.4, 0.4])
    assert found.gap == 0


def test_workers_change_no_bit():
    y, g = noisy_steps(3, 200), Graph.grid((200, 200))
    one, three = (solve(y, g, 0.2, tol=1e-2, workers=workers) for workers in (1, 3))
    assert (one.gap, one.objective) == (three.gap, three.objective)
    np.testing.assert_array_equal(one.x, three.x)


@each_admm
def test_warm_starts_save_iterations_and_modify_nothing(method):
    y = noisy_steps()
    cold = solve(y, GRID, 0.4, method=method)
    before = y.copy(), cold.x.copy(), cold.dual.copy()
    assert solve(y, GRID, 0.4, method=method, start=cold).iterations == 0
    assert 0 < solve(y, GRID, 0.41, method=method, start=cold).iterations < cold.iterations
    assert solve(y, GRID, 0.1, method=method, start=cold).objective == pytest.approx(
        solve(y, GRID, 0.1).objective, 1e-4
    )
    np.testing.assert_array_equal(np.concatenate(before), np.concatenate([y, cold.x, cold.dual]))


@each_admm
def test_a_callback_sees_progress_and_can_cancel(method):
    seen = []
    found = solve(noisy_steps(), GRID, 0.4, method=method, callback=seen.append)
    assert (seen[0].iteration, seen[-1].fraction, seen[-1].gap) == (1, 1, found.gap)
    with pytest.raises(ZeroDivisionError):
        solve(noisy_steps(), GRID, 0.4, method=method, callback=lambda progress: 1 / 0)


def test_a_perfect_matching_of_all_edges_is_exact_in_one_iteration():
    g = Graph(4, [(0, 1), (3, 2)])
    found = solve([0, 4, 1, 2], g, 1, matching=[0, 1], max_iter=1)
    np.testing.assert_allclose(found.x, [1, 3, 1.5, 1.5])
    np.testing.assert_allclose(found.dual, [-1, 0.5])
    with pytest.warns(ConvergenceWarning):
        solve([0, 4, 1, 2], g, 1, matching=[], max_iter=1)


@each_admm
def test_clusters_are_the_flat_regions(method):
    found = solve(noisy_steps(), GRID, 2.5, method=method)
    np.testing.assert_array_equal(clusters(found, GRID), np.arange(144) % 12 >= 6)


def test_iterated_tree_agrees():
    rng = np.random.default_rng(0)
    g, y = awkward_graph(rng), rng.normal(size=14)
    by_trees = solve(y, g, 0.2, method="iterated-tree", tol=1e-10)
    np.testing.assert_allclose(by_trees.x, solve(y, g, 0.2, tol=1e-10).x, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y_or_loss": [1, 2]}, "3 nodes"),
        ({"y_or_loss": []}, "a row per node"),
        ({"y_or_loss": [1, np.nan, 2]}, r"y\[1\] is nan"),
        ({"y_or_loss": [1j, 2, 3]}, "two columns"),
        ({"y_or_loss": np.ones((3, 2, 2))}, r"shape \(n,\) or \(n, p\)"),
        ({"y_or_loss": np.ma.masked_equal([1, 2, 3], 2)}, "masked"),
        ({"g": np.eye(3)}, "must be a Graph"),
        ({"lam": -1}, "lam must be finite"),
        ({"lam": [1, 2]}, "lam must be a number"),
        ({"mu": [1, -1, 1]}, "negative"),
        ({"mu": [1, 1]}, "one per node"),
        ({"mu": 0}, "zero at every node"),
        ({"method": "newton"}, "one of admm"),
        ({"rho": 0}, "rho"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"workers": 0}, "workers"),
        ({"matching": [0, 1]}, "edges 0 and 1 share node 1"),
        ({"matching": [2]}, "range"),
        ({"matching": [[0, 1]]}, "indices into"),
        ({"matching": [0], "method": "network-lasso"}, "no meaning"),
        ({"rho": 1, "method": "iterated-tree"}, "no meaning"),
        ({"y_or_loss": np.eye(3), "method": "iterated-tree"}, "only scalar"),
        ({"start": np.ones(4)}, "start must come from"),
    ],
)
def test_bad_arguments_name_their_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        solve(**{"y_or_loss": [0, 1, 5], "g": Graph.grid(3), "lam": 1, **change})
