"""The absolute, logistic and Poisson losses."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from graph_reference import ADMMS, awkward_graph, incidence, least
from scipy import optimize, special

from tvdenoise import ConvergenceWarning
from tvdenoise.graph import Graph, augmented_admm, clusters, differences, losses, path, predict, solve

G = awkward_graph(np.random.default_rng(0))
each_loss = pytest.mark.parametrize("name", ["absolute", "logistic", "binomial", "poisson"])


def make(name, p, latent=True):
    """The loss, its cost in CVXPY, and the least that cost can be. The isolated last node has a finite fit."""
    rng = np.random.default_rng(p)
    mu, sizes = rng.uniform(0.5, 2, 14), rng.integers(2, 9, (14, p))
    mu[[1, 2, 9]] *= not latent
    w, hidden = mu[:, None], np.where(mu > 0, 1, np.nan)[:, None]
    if name == "absolute":
        y = rng.standard_t(1, (14, p))
        return losses.Absolute(y * hidden, mu), lambda x: cp.sum(cp.multiply(w, cp.abs(x - y))), 0
    if name == "logistic":
        sizes[:-1] = 1
    y = rng.poisson(sizes / 4) if name == "poisson" else rng.binomial(sizes, 0.4)
    y[[0, 7, -1]], y[[3, 8]] = 1, 0
    if name == "poisson":
        loss, partition = losses.Poisson(y * hidden, mu, exposure=sizes), cp.exp
        floor = y - special.xlogy(y, y / sizes)
    else:
        loss, partition = losses.Logistic(y * hidden, sizes, mu), cp.logistic
        floor = sizes * (special.entr(y / sizes) + special.entr(1 - y / sizes))
    return (
        loss,
        lambda x: cp.sum(cp.multiply(w * sizes, partition(x)) - cp.multiply(w * y, x)),
        (w * floor).sum(),
    )


@cache
def optimum(name, p, lam):
    x = cp.Variable((14, p))
    return least(make(name, p)[1](x) + lam * G.weights @ cp.norm(incidence(G) @ x, axis=1))


@each_loss
@pytest.mark.parametrize("method", ADMMS)
@pytest.mark.parametrize(("p", "lam"), [(1, 0.05), (1, 0.4), (3, 0.4), (1, 100)])
def test_agrees_with_cvxpy(name, method, p, lam):
    found = solve(make(name, p)[0], G, lam, method=method, tol=1e-8)
    assert found.gap <= 1e-8
    assert found.objective == pytest.approx(optimum(name, p, lam), rel=1e-6)
    assert (np.linalg.norm(found.dual, axis=1) <= lam * G.weights * (1 + 1e-12)).all()


@each_loss
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("count", [1, 4, 12])
def test_the_gap_bounds_the_excess_objective(name, p, count):
    loss, _, floor = make(name, p)
    with pytest.warns(ConvergenceWarning, match="at a gap of"):
        early = solve(loss, G, 0.4, max_iter=count, tol=1e-12)
    assert 0 < early.objective - optimum(name, p, 0.4) <= early.gap * (early.objective - floor) < np.inf


@each_loss
def test_as_a_term_of_the_augmented_admm(name):
    (loss, cost, _), x, A = make(name, 1, latent=False), cp.Variable((14, 1)), differences(14, 2)
    found = augmented_admm(loss, losses.Norm((12, 1), 0.5), A, tol=1e-7)
    assert found.objective == pytest.approx(least(cost(x) + 0.5 * cp.norm1(A @ x)), rel=1e-5)


@each_loss
@pytest.mark.parametrize("log_scale", [None, 1.0])
def test_a_path_runs_from_each_nodes_own_fit_to_consensus(name, log_scale):
    loss, _, floor = make(name, 1)
    steps = path(loss, G, factor=3, log_scale=log_scale)
    assert steps[0].objective == pytest.approx(floor, abs=1e-9)
    assert clusters(steps[-1], G).max() == 2
    assert predict(steps[-1], [[0, 1, 8]]) == pytest.approx(steps[-1].x[:1])


@pytest.mark.parametrize(("kind", "mean"), [(losses.Logistic, special.expit), (losses.Poisson, np.exp)])
def test_the_prox_is_right_far_from_the_data(kind, mean):
    y, v, c = (
        grid.ravel() for grid in np.meshgrid([0, 0.3, 1], [-1e6, -40, 0, 3, 900], [1e-12, 1e-3, 1, 1e9])
    )
    with np.errstate(over="ignore"):
        roots = [
            optimize.bisect(lambda x, y, v, c: (mean(x) - y) + c * (x - v), -1e7, 1e7, row, maxiter=200)
            for row in zip(y, v, c, strict=True)
        ]
    np.testing.assert_allclose(kind(y).prox(v, c), roots, rtol=1e-6, atol=1e-9)


def test_parts_without_a_finite_fit_end_far_out():
    g = Graph(7, [(0, 1), (2, 3), (4, 5)])
    found = solve(losses.Logistic([0, 0, 1, 1, 0, 1, 0], [1, 1, 1, 1, 1, 1, 0]), g, 0.1, tol=1e-12)
    np.testing.assert_allclose(special.expit(found.x), [0, 0, 1, 1, 0.1, 0.9, 0.5], atol=1e-6)
    np.testing.assert_allclose(np.exp(solve(losses.Poisson([0] * 7), g, 1).x), 0, atol=1e-15)


def test_large_counts_and_any_unit():
    chain, y = Graph.grid(3), np.array([1.0, 9.0, 2.0])
    rates = np.exp(solve(losses.Poisson(1e12 * y), chain, 1e6, tol=1e-10).x)
    np.testing.assert_allclose(rates - 1e12 * y, [1e6, -2e6, 1e6], rtol=0.01)
    for unit in (1e-200, 1e200):
        np.testing.assert_allclose(solve(losses.Absolute(unit * y), chain, 0.7, tol=1e-9).x / unit, [1, 2, 2])


def test_workers_change_no_bit():
    loss, g = losses.Poisson(np.random.default_rng(0).poisson(2, 150**2)), Graph.grid((150, 150))
    np.testing.assert_array_equal(*(solve(loss, g, 0.3, tol=0.01, workers=count).x for count in (1, 3)))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: losses.Poisson([1, -2]), r"negative; y\[1\] is -2"),
        (lambda: losses.Logistic([1, -1]), "negative"),
        (lambda: losses.Logistic([1, 5], [2, 4]), r"exceed its trials; y\[1\] is 5"),
        (lambda: losses.Logistic([0, 0], [1, -1]), r"trials\[1\] is -1"),
        (lambda: losses.Logistic([0, 0], [1, 1, 1]), "one per node"),
        (lambda: losses.Logistic([0, 0], 0), "nothing to fit"),
        (lambda: losses.Poisson([1, 2], exposure=[1, 0]), "where the exposure is"),
        (lambda: losses.Absolute([1, np.nan]), "mu = 0"),
    ],
)
def test_bad_counts_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
