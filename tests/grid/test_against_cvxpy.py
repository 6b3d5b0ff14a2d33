from dataclasses import replace

import numpy as np
import pytest
from grid_oracle import Oracle, difference_matrix, kinds

from tvdenoise.grid._admm import augmented, matching_split, network_lasso, solve_with_duals
from tvdenoise.grid._problem import Controls, GridProblem

SHAPES = [(1,), (2,), (37,), (1, 9), (9, 1), (2, 2), (7, 16), (8, 15), (19, 2), (5, 33), (1, 6, 5), (2, 1, 2)]
SHAPES += [(3, 4, 5), (4, 17, 2), (2, 5, 16)]


def random_problem(shape, channels=1, *, holes=False, trend=False, seed=0):
    rng = np.random.default_rng([seed, channels, *shape])
    values = rng.standard_normal((channels, *shape)) + 3 * (np.indices(shape).sum(0) > sum(shape) / 2)
    bounds = tuple(rng.uniform(0.1, 0.6, len(shape)))
    curvature = tuple(rng.uniform(0.05, 0.3, len(shape) * (len(shape) + 1) // 2)) if trend else None
    mask = confidence = None
    if holes:
        mask = rng.random(shape) > 0.15
        confidence = rng.uniform(0.2, 3, shape) * (rng.random(shape) > 0.2)
        mask.flat[0], confidence.flat[0] = True, 1
        values[:, ~mask | (confidence == 0)] = np.nan
    return GridProblem(values, bounds, mask, confidence, curvature)


def oracle_of(problem):
    return Oracle(
        problem.values, problem.bounds, problem.mask, problem.confidence, problem.curvature, problem.isotropic
    )


def check(problem, method, tols=(1e-2, 1e-4, 1e-8)):
    oracle = oracle_of(problem)
    for tol in tols:
        x = np.empty_like(problem.values)
        certificate = method(problem, Controls(tol=tol), x)
        assert certificate.converged and certificate.gap <= tol
        oracle.assert_certified(x, certificate.gap)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("method", [matching_split, augmented, network_lasso])
@pytest.mark.parametrize("shape", SHAPES)
def test_grey(shape, method, holes):
    check(random_problem(shape, holes=holes), method)


# Each count of channels and of axes, with or without holes, in each precision, is a kernel to compile.
@pytest.mark.parametrize(
    ("shape", "channels", "holes", "tol"),
    [
        ((11,), 3, False, 1e-4),
        ((6, 9), 2, False, 1e-4),
        ((6, 9), 3, False, 1e-8),
        ((6, 9), 5, False, 1e-2),
        ((3, 4, 5), 3, False, 1e-8),
        ((6, 9), 3, True, 1e-7),
        ((3, 4, 5), 3, True, 1e-4),
    ],
)
def test_coupled(shape, channels, holes, tol):
    check(random_problem(shape, channels, holes=holes), matching_split, (tol,))


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize(
    "shape", [(2,), (21,), (1, 8), (7, 16), (8, 15), (3, 33), (17, 2), (3, 4, 5), (2, 3, 17)]
)
def test_trend(shape, holes):
    check(random_problem(shape, holes=holes, trend=True), augmented, (1e-4, 1e-7))


@pytest.mark.parametrize("shape", [(6, 9), (3, 4, 5)])
def test_coupled_trend(shape):
    check(random_problem(shape, 2, trend=True), augmented, (1e-4,))


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("shape", [(21,), (9, 1), (7, 16), (5, 33), (17, 2), (3, 4, 5), (2, 9, 4)])
def test_isotropic(shape, holes):
    check(replace(random_problem(shape, holes=holes), isotropic=True), augmented, (1e-2, 1e-4))


def test_coupled_isotropic():
    check(replace(random_problem((6, 9), 3), isotropic=True), augmented, (1e-4,))


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("shape", [(12,), (7, 16), (19, 3), (3, 4, 5), (2, 17, 3)])
def test_exported_duals_give_the_reported_gap_and_restart_the_solver(shape, trend):
    problem = random_problem(shape, trend=trend)
    x, duals, certificate = solve_with_duals(problem, Controls(tol=1e-7))
    flat, residual, excess = x.ravel(), (x - problem.values).ravel(), 0.0
    bounds = [*problem.bounds, *(problem.curvature or ())]
    for dual, bound, axes in zip(duals, bounds, kinds(len(shape), trend), strict=True):
        matrix, first = difference_matrix(shape, axes)
        alpha = dual.ravel()[first]
        assert np.all(np.abs(alpha) <= bound * (1 + 1e-12)) and not np.delete(dual.ravel(), first).any()
        excess += np.sum(bound * np.abs(matrix @ flat) - alpha * (matrix @ flat))
        residual += matrix.T @ alpha
    gap = (excess + 0.5 * residual @ residual) / (0.5 * np.sum((x - problem.values) ** 2))
    assert gap == pytest.approx(certificate.gap, rel=1e-3, abs=1e-13)
    assert solve_with_duals(problem, Controls(tol=1e-5, max_iter=1), (x, duals))[2].converged
