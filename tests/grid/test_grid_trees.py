from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from skimage import data, transform
from tree_oracles import cvxpy_solution, objective

from tvdenoise import graph
from tvdenoise.graph.kuthe_rahmann_trees import _iterated
from tvdenoise.grid import _trees
from tvdenoise.grid._problem import Controls, GridProblem

COLD = partial(_trees.iterated_tree, warm=False)
METHODS = [_trees.tree, _trees.tree_approx, _trees.iterated_tree, COLD]
SHAPES = [(40,), (9, 11), (4, 5, 6), (1, 30), (6, 1, 7)]


def run(method, problem, **settings):
    out = np.full(problem.values.shape, np.nan)
    certificate = method(problem, Controls(**{"tol": 1e-9, **settings}), out)
    return out[0], certificate


def random_problem(shape, seed, holes=True):
    rng = np.random.default_rng(seed)
    y, bounds = rng.standard_normal(shape), tuple(rng.uniform(0.1, 0.6, len(shape)))
    if not holes:
        return GridProblem(y[None], bounds)
    mask, mu = rng.random(shape) < 0.85, rng.uniform(0.5, 9, shape) * (rng.random(shape) < 0.8)
    return GridProblem(np.where(mask & (mu > 0), y, np.nan)[None], bounds, mask, mu)


def as_graph(problem):
    """y, edges, bounds and μ for the oracles."""
    shape = problem.shape
    inside = (np.ones(shape, bool) if problem.mask is None else problem.mask).ravel()
    mu = inside * (1.0 if problem.confidence is None else problem.confidence.ravel())
    edges = graph.Graph.grid(shape).edges
    bounds = np.repeat(problem.bounds, [inside.size // size * (size - 1) for size in shape])
    keep = inside[edges].all(axis=1)
    return np.nan_to_num(problem.values.ravel()), edges[keep], bounds[keep], mu


def noisy_phantom(size):
    clean = transform.resize(data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)
    return clean, clean + 0.25 * np.random.default_rng(0).standard_normal(clean.shape)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_gaps_are_true_and_exact_methods_agree_with_cvxpy(shape, holes):
    problem = random_problem(shape, 0, holes)
    terms = y, _, _, mu = as_graph(problem)
    best = objective(cvxpy_solution(*terms), *terms)
    for method in METHODS + [_trees.line] * (len(shape) == 1):
        x, certificate = run(method, problem, trees=3)
        above, square = objective(x.ravel(), *terms) - best, certificate.unit**2
        assert certificate.converged
        assert certificate.fit * square == pytest.approx(mu @ (x.ravel() - y) ** 2 / 2)
        assert above - 1e-7 <= certificate.excess * square
        if not holes:  # and it is not far above the truth
            assert certificate.excess * square <= 2 * above + 1e-3
        if method in (_trees.iterated_tree, COLD) or (
            max(shape) == y.size and method is not _trees.tree_approx
        ):
            assert certificate.gap <= 1e-9


@pytest.mark.parametrize("shape", SHAPES)
def test_bisection_is_close_to_the_exact_solver_on_the_same_trees(shape):
    problem = random_problem(shape, 1)
    observed = np.isfinite(problem.values[0])
    difference = run(_trees.tree, problem, trees=2)[0] - run(_trees.tree_approx, problem, trees=2)[0]
    assert 0 < abs(difference[observed]).max() <= 2**-20 * np.ptp(problem.values[0][observed])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1e200, 0), (1, 1e6)])
def test_scale_and_offset_carry_through(method, scale, offset):
    problem = random_problem((12, 13), 2)
    bounds = tuple(scale * bound for bound in problem.bounds)
    x, certificate = run(method, problem)
    moved, other = run(method, replace(problem, values=problem.values * scale + offset, bounds=bounds))
    observed = np.isfinite(problem.values[0])
    np.testing.assert_allclose(((moved - offset) / scale)[observed], x[observed], atol=1e-5)
    assert other.gap == pytest.approx(certificate.gap, rel=1e-2, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_layout_workers_and_hidden_values_change_no_bit(method):
    problem = random_problem((14, 15), 3)
    observed = np.isfinite(problem.values)
    values = (np.nan_to_num(problem.values) * 3).astype(np.int16)
    x, certificate = run(method, replace(problem, values=np.where(observed, values, np.inf)), trees=5)
    strided = GridProblem(
        np.asfortranarray(np.where(observed, values, 999).astype(">i2")),
        problem.bounds,
        np.asfortranarray(problem.mask),
        np.asfortranarray(problem.confidence),
    )
    other, other_certificate = run(method, strided, trees=5, workers=3)
    np.testing.assert_array_equal(other, x)
    assert other_certificate == certificate


@pytest.mark.parametrize("method", [*METHODS, _trees.line])
def test_degenerate_problems(method):
    shape = (30,) if method is _trees.line else (5, 6)
    y, ones, nothing = (
        np.random.default_rng(4).standard_normal((1, *shape)),
        (1.0,) * len(shape),
        np.zeros(shape),
    )
    for problem, expected in [
        (GridProblem(y, (0.0,) * len(shape)), y[0]),
        (GridProblem(y, (1e308,) * len(shape)), y.mean()),
        (GridProblem(0 * y + 0.1, ones), 0.1),
        (GridProblem(0 * y + 0.1, ones, confidence=y[0] > 0), 0.1),
        (GridProblem(y.ravel()[:1].reshape(1, *(1 for _ in shape)), ones), y.flat[0]),
        (GridProblem(y, ones, mask=nothing > 0), 0),
    ]:
        x, certificate = run(method, problem, trees=3)
        np.testing.assert_allclose(x, expected, atol=1e-5 if method is _trees.tree_approx else 1e-14)
        assert certificate.converged
        assert certificate.gap <= 1e-9


@pytest.mark.parametrize("lam", [1e-6, 0.2, 1e8])
def test_a_large_hole_is_filled_at_any_weight(lam):
    confidence = np.ones((48, 48))
    confidence[15:30, 10:35] = 0
    problem = GridProblem(noisy_phantom(48)[1][None], (lam, lam), confidence=confidence)
    assert run(COLD, problem, tol=1e-7, max_iter=150)[1].converged


def test_iterated_trees_stop_when_the_gap_no_longer_falls(monkeypatch):
    monkeypatch.setattr(_iterated, "_PATIENCE", 3)
    certificate = run(COLD, GridProblem(noisy_phantom(100)[1][None], (1.0, 1.0)))[1]
    assert not certificate.converged
    assert 3 < certificate.iterations < 40


def test_more_trees_denoise_better_and_the_seed_picks_them():
    clean, noisy = noisy_phantom(100)
    problem = GridProblem(noisy[None], (0.5, 0.5))
    one, other, eight = (run(_trees.tree, problem, **how)[0] for how in ({}, {"seed": 1}, {"trees": 8}))
    assert (one != other).any()
    assert np.std(eight - clean) < np.std(one - clean) < np.std(noisy - clean) / 2


def test_forty_trees_reach_a_millionth_on_the_phantom():
    problem = GridProblem(noisy_phantom(400)[1][None], (0.2, 0.2))
    cold, warm = (run(method, problem, tol=1e-6, max_iter=40)[1] for method in (COLD, _trees.iterated_tree))
    assert max(cold.gap, warm.gap) <= 1e-6
    assert 0 < warm.iterations < cold.iterations / 3


@pytest.mark.parametrize("method", [*METHODS, _trees.line])
def test_a_report_that_raises_cancels(method):
    def cancel(iteration, gap):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        run(method, random_problem((50,), 5), trees=4, workers=2, report=cancel)


@pytest.mark.parametrize("method", METHODS)
def test_coupled_channels_and_other_penalties_are_refused(method):
    with pytest.raises(ValueError, match="cannot couple channels"):
        run(method, GridProblem(np.zeros((3, 4, 4)), (1.0, 1.0)))
    with pytest.raises(ValueError, match="penalty"):
        run(method, GridProblem(np.zeros((1, 4, 4)), (1.0, 1.0), log_scale=1.0))
