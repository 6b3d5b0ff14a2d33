import cvxpy as cp
import numpy as np
import pytest
from graph_reference import awkward_graph, least

from tvdenoise.graph import Graph, clusters, losses, path, predict, solve


def test_the_path_runs_from_the_data_to_consensus():
    rng = np.random.default_rng(0)
    g, y = awkward_graph(rng), rng.normal(size=(14, 3))
    steps = path(y, g, tol=1e-8)
    assert steps[0].lam == 0
    np.testing.assert_array_equal(steps[0].x, y)
    assert np.abs(steps[1].x - y).max() < 0.1
    np.testing.assert_allclose(np.diff(np.log([step.lam for step in steps[1:]])), np.log(1.5))
    assert [clusters(step, g).max() + 1 > 3 for step in steps[-2:]] == [True, False]
    np.testing.assert_allclose(steps[-1].x[[0, 7, 13]], [y[:7].mean(0), y[7:13].mean(0), y[13]], atol=1e-4)
    for step in steps[::4]:
        assert step.objective == pytest.approx(solve(y, g, step.lam, tol=1e-8).objective)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_first_weight_follows_the_papers_rule(scale):
    # At the midpoint 2 the slopes are 1·2 and 3·2, and w is 5.
    steps = path([0.0, 4.0], Graph(2, [(0, 1)], 5.0), mu=np.array([1, 3]) * scale)
    assert steps[1].lam == pytest.approx(0.01 * (2 + 6) / (2 * 5) * scale, rel=0.03)


@pytest.mark.parametrize("log_scale", [None, 0.1])
def test_a_regression_path_ends_at_the_pooled_fit(log_scale):
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(8, 4, 2)), rng.normal(size=(8, 4))
    steps = path(losses.Ridge(features, targets), Graph.grid(8), factor=3, log_scale=log_scale)
    pooled = np.linalg.lstsq(features.reshape(-1, 2), targets.ravel())[0]
    np.testing.assert_allclose(steps[-1].x, np.tile(pooled, (8, 1)), atol=1e-3)


class Tethered:
    """(x − y)², with x within 1 of y."""

    shape, y = (2,), np.array([0.0, 10.0])

    def value(self, x):
        return np.where(np.abs(x - self.y) <= 1, (x - self.y) ** 2, np.inf)

    def prox(self, v, c):
        return self.y + np.clip(c * (v - self.y) / (2 + c), -1, 1)


def test_a_path_without_consensus_ends_when_x_rests():
    np.testing.assert_allclose(path(Tethered(), Graph.grid(2), factor=10)[-1].x, [1, 9], atol=1e-3)


def test_paths_with_given_weights_or_nothing_to_do():
    assert [step.lam for step in path([0, 1], Graph.grid(2), [2, 0.1])] == [2, 0.1]
    assert len(path([1, 1], Graph.grid(2))) == len(path([0, 1], Graph(2, []))) == 1
    with pytest.raises(ValueError, match="not both"):
        path([0, 1], Graph.grid(2), [1], factor=2)
    with pytest.raises(ValueError, match="above 1"):
        path([0, 1], Graph.grid(2), factor=1)


@pytest.mark.parametrize("p", [1, 2, 6])
@pytest.mark.parametrize("jitter", [0, 1e-9, 1])
def test_predict_solves_the_weber_problem(p, jitter):
    rng = np.random.default_rng(p)
    x = rng.normal(size=(4, p)).repeat(3, axis=0) + jitter * rng.normal(size=(12, p))
    near, weights = rng.integers(0, 12, (15, 5)), rng.random((15, 5)) * [1, 1, 1, 1, 0]
    z, anchors = cp.Variable((15, p)), x[near.T]
    best = least(sum(w @ cp.norm(z - anchor, axis=1) for w, anchor in zip(weights.T, anchors, strict=True)))
    assert (weights.T * np.linalg.norm(predict(x, near, weights) - anchors, axis=2)).sum() <= best + 1e-6


def test_predict_breaks_a_near_tie_exactly():
    np.testing.assert_array_equal(
        predict([0.1, 0.7], [[0, 1], [0, 1]], [[1, 1 + 1e-6], [1 + 1e-6, 1]]), [0.7, 0.1]
    )


@pytest.mark.parametrize(
    ("neighbors", "weights", "cause"),
    [
        ([[0, 2]], None, "range"),
        ([0, 1], None, "shape"),
        ([[0, 1]], [[0, 0]], "above zero"),
        ([[0]], [[-1]], "negative"),
    ],
)
def test_predict_refuses_bad_neighbours(neighbors, weights, cause):
    with pytest.raises(ValueError, match=cause):
        predict([0.0, 1.0], neighbors, weights)
