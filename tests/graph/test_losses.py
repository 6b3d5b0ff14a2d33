from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from graph_reference import ADMMS, awkward_graph, cvxpy_solution, least, total_variation

from tvdenoise import ConvergenceWarning
from tvdenoise.graph import Graph, clusters, losses, solve

N = 10
RNG = np.random.default_rng(0)
G, Y = awkward_graph(RNG, N), RNG.normal(size=(N, 3))
TABLES = [RNG.normal(size=(rows, 3)) for rows in (1, 2, 5, 0, 3, 8, 2, 2, 4, 6)]
TARGETS = [RNG.normal(size=len(table)) for table in TABLES]


class Absolute:
    """A user's loss: Σ|x − y|."""

    def __init__(self, y):
        self.y, self.shape = y, y.shape

    def value(self, x):
        return np.abs(x - self.y).reshape(len(x), -1).sum(axis=1)

    def prox(self, v, c):
        return v - np.clip((v - self.y).T, -1 / c, 1 / c).T


def ridge_cost(i, x):
    fit = cp.sum_squares(TABLES[i] @ x - TARGETS[i]) if len(TARGETS[i]) else 0
    return (fit + 0.5 * cp.sum_squares(x[:2])) / 2


def svm_cost(i, x):
    """With slack as private variables, as the paper writes it."""
    if not len(TARGETS[i]):
        return cp.sum_squares(x[:2]) / 2
    slack = cp.Variable(len(TARGETS[i]), nonneg=True)
    margins = cp.multiply(np.sign(TARGETS[i]), TABLES[i][:, :2] @ x[:2] + x[2])
    return cp.sum_squares(x[:2]) / 2 + 0.75 * cp.sum(slack), [margins >= 1 - slack]


def simplex_cost(i, x):
    return cp.sum_squares(x - Y[i]), [x >= 0, cp.sum(x) == 1]


CASES = {
    "ridge": (lambda: losses.Ridge(TABLES, TARGETS, [0.5, 0.5, 0]), ridge_cost),
    "svm": (lambda: losses.SVM([t[:, :2] for t in TABLES], [np.sign(t) for t in TARGETS], 0.75), svm_cost),
    "squared plus norm": (
        lambda: losses.SquaredPlusNorm(Y, 1.5, 2),
        lambda i, x: cp.sum_squares(x - Y[i]) + 1.5 * cp.norm(x),
    ),
    "user's": (lambda: Absolute(Y), lambda i, x: cp.norm1(x - Y[i])),
    "private variables": (lambda: losses.Convex((N, 3), svm_cost), svm_cost),
    "constraints": (lambda: losses.Convex((N, 3), simplex_cost), simplex_cost),
}


@cache
def optimum(case):
    return cvxpy_solution(CASES[case][1], G, 0.3, 3)


COMPILED_OR_USERS = ["ridge", "svm", "squared plus norm", "user's"]
# A method sees only a prox, so one is enough for the losses that call CVXPY at every step.
RUNS = [*product(ADMMS, COMPILED_OR_USERS), ("network-lasso", "private variables"), ("admm", "constraints")]


@pytest.mark.parametrize(("method", "case"), RUNS)
def test_every_admm_and_loss_agrees_with_cvxpy(method, case):
    make = CASES[case][0]
    found = solve(make(), G, 0.3, method=method)
    exact, value = optimum(case)
    assert (found.converged, found.gap) == (True, None)
    assert found.objective == pytest.approx(value, rel=1e-4)
    assert found.objective == pytest.approx(
        make().value(found.x).sum() + 0.3 * total_variation(G, found.x), rel=1e-6
    )
    np.testing.assert_allclose(found.x[-1], exact[-1], atol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_prox_agrees_with_cvxpy(case):
    make, cost = CASES[case]
    v, c = Y[::-1], np.geomspace(0.05, 20, N)

    def proximal(i, x):
        built = cost(i, x)
        own, rules = built if isinstance(built, tuple) else (built, [])
        return own + c[i] / 2 * cp.sum_squares(x - v[i]), rules

    np.testing.assert_allclose(make().prox(v, c), cvxpy_solution(proximal, G, 0, 3)[0], atol=1e-3)


@pytest.mark.parametrize("case", COMPILED_OR_USERS)
@pytest.mark.parametrize("lam", [0, 1e9])
def test_the_ends_of_the_path(case, lam):
    make, cost = CASES[case]
    found = solve(make(), Graph.grid(N), lam)
    assert found.objective == pytest.approx(
        cvxpy_solution(cost, Graph.grid(N), min(lam, 100), 3)[1], rel=1e-4, abs=1e-6
    )
    assert found.iterations < 1000


@pytest.mark.parametrize("method", ADMMS)
@pytest.mark.parametrize(("size", "stiffness"), [(1e-6, 1), (1e6, 1), (1, 1e-8), (1, 1e8)])
def test_automatic_rho_copes_with_any_scale(method, size, stiffness):
    loss = losses.SquaredPlusNorm(size * Y, 0.5 * size * stiffness, stiffness)
    found = solve(loss, G, 0.3 * size * stiffness, method=method, max_iter=500)
    np.testing.assert_allclose(
        found.x / size, solve(losses.SquaredPlusNorm(Y, 0.5), G, 0.3, tol=1e-8).x, atol=2e-3
    )


@pytest.mark.parametrize("offset", [1e3, 1e7])
def test_an_offset_does_not_loosen_the_residual_rule(offset):
    found = solve(losses.SquaredPlusNorm(Y + offset, 0), G, 0.3)
    np.testing.assert_allclose(found.x - offset, solve(Y, G, 0.3, tol=1e-10).x, atol=2e-3)


def test_scalar_losses_keep_their_shape():
    y, g = Y[:, 0], Graph.grid(N)
    x = cp.Variable(N)
    value = least(cp.norm1(x - y) + 0.8 * cp.norm1(cp.diff(x)))
    for loss in (Absolute(y), losses.Convex(N, lambda i, x: cp.abs(x - y[i]))):
        found = solve(loss, g, 0.8, method="network-lasso")
        assert (found.x.shape, found.dual.shape) == ((N,), (N - 1,))
        assert found.objective == pytest.approx(value, rel=1e-3)


def test_a_loss_keeps_no_state_between_runs():
    loss = CASES["svm"][0]()
    np.testing.assert_array_equal(solve(loss, G, 0.3, workers=1).x, solve(loss, G, 0.3, workers=2).x)


@pytest.mark.parametrize("method", ADMMS)
def test_the_log_penalty_finds_the_global_minimum_of_a_pair(method):
    gaps = np.linspace(0, 3, 300_001)
    for lam in (0.5, 3, 20):
        costs = (3 - gaps) ** 2 / 4 + lam * 0.5 * np.log1p(gaps / 0.5)
        found = solve([0.0, 3.0], Graph.grid(2), lam, log_scale=0.5, method=method)
        assert found.objective == pytest.approx(costs.min(), rel=1e-6)
        assert found.gap is None


@pytest.mark.parametrize("method", ADMMS)
def test_the_log_penalty_keeps_contrast(method):
    clean, g = np.repeat([0.0, 2.0, -1.0], 20), Graph.grid(60)
    y = clean + 0.2 * np.random.default_rng(0).normal(size=60)
    found = solve(y, g, 3, log_scale=0.1, method=method)
    assert np.abs(found.x - clean).max() < np.abs(solve(y, g, 3).x - clean).max() / 2
    np.testing.assert_array_equal(clusters(found, g), np.repeat([0, 1, 2], 20))


def test_the_log_penalty_ignores_an_offset():
    mu = np.arange(N) % 3
    plain, moved = (solve(Y + offset, G, 1, mu=mu, log_scale=0.2) for offset in (0, 1000))
    np.testing.assert_allclose(moved.x - 1000, plain.x, atol=1e-3)


def test_isolated_svms_with_fewer_examples_than_features_reach_their_minimum():
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(6, 25, 50)), rng.choice([-1, 1], (6, 25))

    def cost(i, x):
        return cp.sum_squares(x[:-1]) / 2 + cp.sum(
            cp.pos(1 - cp.multiply(labels[i], features[i] @ x[:-1] + x[-1]))
        )

    g = Graph.grid(6)
    np.testing.assert_allclose(
        solve(losses.SVM(features, labels), g, 0).x, cvxpy_solution(cost, g, 0, 51)[0], atol=1e-3
    )


def test_the_log_penalty_returns_its_best_iterate():
    loss, seen = Absolute(Y), []

    def objective(x):
        jumps = np.linalg.norm(x[G.edges[:, 0]] - x[G.edges[:, 1]], axis=1)
        return loss.value(x)[:-1].sum() + 10 * G.weights @ (0.05 * np.log1p(jumps / 0.05))

    class Spy(Absolute):
        def prox(self, v, c):
            seen.append(loss.prox(v, c))
            return seen[-1]

    with pytest.warns(ConvergenceWarning, match="residuals"):
        found = solve(Spy(Y), G, 10, log_scale=0.05, method="network-lasso", rho=0.3, max_iter=30)
    objectives = [objective(x) for x in seen[-30:]]
    assert found.objective == pytest.approx(objective(found.x))
    assert found.objective <= min(objectives) + 1e-9 < objectives[-1]


class Broken(Absolute):
    def prox(self, v, c):
        return v[:-1]


SHARED = cp.Variable()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: solve(Absolute(Y), G, 1, mu=2), "not a loss"),
        (lambda: solve(Broken(Y), G, 1), "prox must return shape"),
        (lambda: solve(Absolute(Y * np.nan), G, 1), "prox must be finite"),
        (lambda: solve(type("Half", (), {"prox": None})(), G, 1), "lacks shape, value"),
        (lambda: solve(Absolute(Y[:, 0]), G, 1, method="iterated-tree"), "only scalar y"),
        (lambda: losses.SVM(Y, np.arange(N) % 2), "−1 or \\+1"),
        (lambda: losses.Ridge(Y, Y[1:, 0]), "an entry per node"),
        (lambda: losses.Ridge(Y, Y), "a row for each"),
        (lambda: losses.Ridge(Y, Y[:, 0], [1, 2]), "one per feature"),
        (lambda: losses.Convex(2, lambda i, x: -cp.square(x)), "node 0 is not convex"),
        (lambda: losses.Convex(2, lambda i, x: cp.square(x - SHARED)), "share a variable"),
        (lambda: solve(losses.Convex(2, lambda i, x: (x, [x >= 1, x <= 0])), Graph.grid(2), 1), "infeasible"),
        (lambda: solve(losses.Convex(2, lambda i, x: x), Graph.grid(2), 0), "no minimum|unbounded"),
    ],
)
def test_bad_losses_name_their_cause(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
