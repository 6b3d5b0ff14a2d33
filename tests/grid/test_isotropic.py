"""The isotropic penalty as users meet it."""

import numpy as np
import pytest
from block_runs import noisy, run_in_blocks
from grid_oracle import Oracle
from skimage.restoration import denoise_tv_chambolle

from tvdenoise import denoise, solve
from tvdenoise.grid import GridProblem
from tvdenoise.jobs._scores import objective


@pytest.mark.parametrize("shape", [(60,), (20, 23), (7, 8, 9)])
def test_it_is_chambolles_problem_at_the_same_weight(shape):
    image = noisy(shape).astype(float)
    theirs = denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=4000)
    np.testing.assert_allclose(denoise(image, 0.1, penalty="isotropic", tol=1e-6), theirs, atol=5e-4)


@pytest.mark.parametrize("method", ["admm", "tree", "iterated-tree"])
def test_other_methods_name_one_that_can(method):
    with pytest.raises(ValueError, match=f"{method} cannot solve penalty isotropic; use .*augmented-admm"):
        solve(noisy((9, 9)), 0.1, penalty="isotropic", method=method)


def test_the_automatic_weight_is_near_the_best():
    clean = np.hypot(*(np.indices((96, 96)) - 48)) < 30
    image = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)
    result = solve(image, penalty="isotropic")
    others = (denoise(image, result.weight * factor, penalty="isotropic") for factor in (0.6, 0.8, 1.25, 1.6))
    assert np.std(result.image - clean) < 1.05 * min(np.std(other - clean) for other in others)


def test_a_huge_weight_gives_the_mean():
    image = noisy((40, 50))
    np.testing.assert_allclose(denoise(image, 1e6, penalty="isotropic"), image.mean(), rtol=1e-5)


def test_the_objective_that_compare_prints():
    rng = np.random.default_rng(0)
    y, x, mask = *rng.normal(size=(2, 2, 6, 7)), rng.random((6, 7)) > 0.2
    expected = Oracle(y, (0.3, 0.1), mask, isotropic=True).objective(x)
    assert objective(GridProblem(y, (0.3, 0.1), mask, isotropic=True), x) == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "pixels"), [((50, 56), 40**2), ((18, 20, 22), 15**3)])
def test_blocks_reach_the_same_optimum_within_their_gap(tmp_path, shape, pixels):
    image, mask = noisy(shape), np.random.default_rng(0).random(shape) > 0.05
    options = {"penalty": "isotropic", "mask": mask, "spacing": (1.5, 1, 1)[: len(shape)]}
    result = run_in_blocks(image, tmp_path, pixels, weight=0.4, **options)
    assert result.converged and result.image.rounds > 1
    problem = GridProblem(image[None], (0.4 / 1.5, 0.4, 0.4)[: len(shape)], mask, isotropic=True)
    x, exact = result.image[...], denoise(image, 0.4, tol=1e-5, **options)
    excess = objective(problem, x[None]) - objective(problem, exact[None])
    assert 0 < excess <= result.gap * np.sum((x - image) ** 2) / 2
