import tracemalloc

import numpy as np
import pytest
from tree_oracles import SHAPES, cvxpy_solution, objective, random_parents, random_terms, violation

from tvdenoise import graph
from tvdenoise.graph.kuthe_rahmann_trees import _line, _polling

SOLVERS = [graph.tree_opt, graph.tree_apx]


def path_parents(n):
    return np.minimum(np.arange(n) + 1, n - 1)


def tree_edges(parent):
    return np.column_stack([np.arange(len(parent)), parent])


@pytest.mark.parametrize("shape", SHAPES)
def test_tree_opt_meets_the_optimality_conditions(shape):
    rng = np.random.default_rng(1)
    for n in [*range(1, 40), *rng.integers(40, 900, 20)]:
        parent, (y, lam, mu) = random_parents(shape, n, rng), random_terms(n, rng)
        x = graph.tree_opt(np.where(mu > 0, y, np.nan), parent, lam, mu)
        assert violation(x, y, parent, lam, mu) < 1e-11
        assert y[mu > 0].min() <= x.min() <= x.max() <= y[mu > 0].max()


@pytest.mark.parametrize("shape", SHAPES)
def test_tree_opt_agrees_with_cvxpy(shape):
    rng = np.random.default_rng(2)
    for _ in range(2):
        parent, (y, lam, mu) = random_parents(shape, 60, rng), random_terms(60, rng)
        terms = (y, tree_edges(parent), lam, mu)
        x, expected = graph.tree_opt(y, parent, lam, mu), cvxpy_solution(*terms)
        assert objective(x, *terms) == pytest.approx(objective(expected, *terms), rel=1e-8, abs=1e-8)
        np.testing.assert_allclose(x[mu > 0], expected[mu > 0], atol=1e-4)


@pytest.mark.parametrize("shape", ["path", "star", "comb", "broom", "random"])
@pytest.mark.parametrize("lam", [0.01, 30.0, 1e300, "stiff"])
def test_large_trees_with_long_queues_stay_accurate(shape, lam):
    n, rng = 30_000, np.random.default_rng(3)
    parent = random_parents(shape, n, rng, shuffle=False)
    if lam == "stiff":  # the inner edges clip nothing, so the leaves' knots pile up
        lam = np.where(np.bincount(parent, minlength=n) > 0, 1e4, rng.random(n))
    y, mu = rng.standard_normal(n) + np.linspace(0, 3, n), rng.random(n) + 0.1
    assert violation(graph.tree_opt(y, parent, lam, mu), y, parent, lam, mu) < 1e-10


def test_solving_in_pieces_changes_nothing(monkeypatch):
    rng = np.random.default_rng(4)
    parent, (y, lam, mu) = random_parents("random", 500, rng), random_terms(500, rng)
    whole = graph.tree_opt(y, parent, lam, mu)
    monkeypatch.setattr(_polling, "_PIECE", 7)
    np.testing.assert_array_equal(graph.tree_opt(y, parent, lam, mu), whole)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("delta", [10.0, 0.25, 2**-20, 1e-10, 1e-300])
def test_tree_apx_stays_within_delta(shape, delta):
    rng = np.random.default_rng(5)
    for n in rng.integers(1, 300, 12):
        parent, (y, lam, mu) = random_parents(shape, n, rng), random_terms(n, rng)
        x = graph.tree_apx(np.where(mu > 0, y, np.inf), parent, lam, mu, delta=delta)
        exact = graph.tree_opt(y, parent, lam, mu)
        assert abs(x - exact)[mu > 0].max() <= delta
        # Latent values are not unique, so they are judged by the objective.
        terms = (y, tree_edges(parent), lam, mu)
        steepest = 2 * lam.sum() + mu.sum() * np.ptp(y)
        assert objective(x, *terms) <= objective(exact, *terms) + delta * steepest


def test_line_meets_the_optimality_conditions():
    rng = np.random.default_rng(6)
    for n in [*range(1, 40), *rng.integers(40, 900, 20)]:
        y, lam, mu = random_terms(n, rng)
        x = graph.line(np.where(mu > 0, y, np.nan), lam[:-1], mu)
        assert violation(x, y, path_parents(n), lam, mu) < 1e-11
        for scalar in (0.0, 0.1, 0.5, 1.0, 7.0, 1e300):
            assert violation(graph.line(y, scalar), y, path_parents(n), scalar, 1.0) < 1e-11


def test_line_gives_up_scanning_where_that_is_quadratic():
    n = 20_000
    ramp, noise = np.linspace(0, 1, n) ** 2, np.random.default_rng(7).standard_normal(n)
    assert _line.scan_line(ramp, 10.0) is None
    assert all(_line.scan_line(noise, lam) is not None for lam in (0.01, 1.0, 10.0, 1e3))
    assert violation(graph.line(ramp, 10.0), ramp, path_parents(n), 10.0, 1.0) < 1e-11


@pytest.mark.parametrize(("scale", "offset"), [(1e-300, 0), (1e-6, 0), (4e307, 0), (1, 1e6), (1, -1e6)])
def test_scale_and_offset_carry_through(scale, offset):
    rng = np.random.default_rng(8)
    y, parent = rng.uniform(-4, 4, 300), random_parents("random", 300, rng)
    for solve in (
        lambda y, unit: graph.line(y, unit),
        lambda y, unit: graph.tree_opt(y, parent, unit),
        lambda y, unit: graph.tree_apx(y, parent, unit, delta=1e-9 * unit),
    ):
        np.testing.assert_allclose(
            (solve(y * scale + offset, scale) - offset) / scale, solve(y, 1), atol=3e-9
        )


def test_zero_lam_and_constant_data_come_back_exactly():
    rng = np.random.default_rng(9)
    y, parent = rng.random(50) + 0.3, random_parents("random", 50, rng)
    np.testing.assert_array_equal(graph.line(y, 0), y)
    np.testing.assert_allclose(graph.tree_opt(y, parent, 0), y, rtol=1e-15)
    for solve in SOLVERS:
        np.testing.assert_array_equal(solve(np.full(50, 0.1), parent, 1.0), 0.1)


def test_extreme_numbers_give_finite_answers_in_range():
    rng = np.random.default_rng(10)
    extremes = np.array([0, 5e-324, 1e-300, 1e-20, 1, 1e20, 1e300, 1.7e308])
    for trial in range(700):
        n = rng.integers(1, 90)
        y, lam, mu = (rng.choice(rng.choice(extremes, 3), n) for _ in range(3))
        y, mu[0] = y * rng.choice([-1, 1], n), mu[0] or 1
        parent = random_parents(SHAPES[trial % len(SHAPES)], n, rng)
        answers = [solve(y, parent, lam, mu) for solve in SOLVERS]
        for x in (*answers, graph.line(y, lam[1:], mu), graph.line(y, lam[0])):
            assert np.isfinite(x).all()
        for x in answers:
            assert y.min() <= x.min() <= x.max() <= y.max()


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("unused", [np.nan, np.inf, -1])
def test_a_roots_lam_may_be_anything(solve, unused):
    np.testing.assert_allclose(
        solve([0, 4, 4, 7], [0, 0, 0, 3], [unused, 1, 1, unused]), [2, 3, 3, 7], atol=1e-5
    )


def test_any_layout_is_taken_and_left_unchanged():
    y, parent = np.array([4, 9, 4, 9, 0], np.uint8)[::-2], np.zeros(3, np.uint64)
    y.flags.writeable = parent.flags.writeable = False
    np.testing.assert_array_equal(graph.tree_opt(y, parent, 1), [2, 3, 3])
    assert (
        graph.line([], 1.0).shape
        == graph.tree_opt([], [], 1).shape
        == graph.tree_apx([], [], 1).shape
        == (0,)
    )


@pytest.mark.parametrize("solve", SOLVERS)
def test_memory_is_under_100_bytes_a_node(solve):
    n, rng = 200_000, np.random.default_rng(11)
    parent, (y, lam, mu) = random_parents("comb", n, rng), random_terms(n, rng)
    solve(y, parent, lam, mu)
    tracemalloc.start()
    solve(y, parent, lam, mu)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * n


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"parent": [1, 2, 1]}, ValueError, "node 1 is on a cycle"),
        ({"parent": [0, 0, 3]}, ValueError, r"in range.*parent\[2\] is 3"),
        ({"parent": [-1, 0, 0]}, ValueError, "a root is its own parent"),
        ({"parent": [0, 0, 2**32]}, ValueError, "in range"),
        ({"parent": [0.0, 0.0, 0.5]}, TypeError, "whole numbers"),
        ({"parent": [0, 0]}, ValueError, "an index per node"),
        ({"lam": -1.0}, ValueError, "lam must not be negative"),
        ({"lam": [0, np.nan, 1]}, ValueError, r"lam\[1\] is nan"),
        ({"lam": [1.0]}, ValueError, "one per node"),
        ({"lam": None}, TypeError, "lam must be a number"),
        ({"mu": [1, -1, 1]}, ValueError, "mu must not be negative"),
        ({"mu": 0}, ValueError, "nothing is observed"),
        ({"y": [0, np.inf, 1]}, ValueError, r"y\[1\] is inf"),
        ({"y": np.zeros((3, 2))}, ValueError, "cannot couple channels"),
    ],
)
def test_bad_arguments_are_named(solve, change, error, message):
    with pytest.raises(error, match=message):
        solve(**{"y": [0.0, 1.0, 2.0], "parent": [0, 0, 1], "lam": 1.0, **change})


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("lam", [0.0, 1.0, 1e308])
def test_line_finds_a_bad_sample_anywhere(bad, lam):
    for n in (1, 2, 9):
        for place in range(n):
            with pytest.raises(ValueError, match=rf"y\[{place}\] is"):
                graph.line(np.where(np.arange(n) == place, bad, np.arange(n) % 3), lam)


def test_line_and_tree_apx_check_their_own_arguments():
    with pytest.raises(ValueError, match=r"one per edge, shape \(2,\)"):
        graph.line([0, 1, 2], [1, 1, 1])
    with pytest.raises(ValueError, match="delta must be finite and above zero"):
        graph.tree_apx([0, 1], [0, 0], 1, delta=0)
