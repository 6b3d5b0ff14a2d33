import numpy as np
import pytest
from scipy import special

from tvdenoise.graph import Graph, losses, select, solve

GRID, TRUTH = Graph.grid((16, 16)), np.where(np.arange(256) % 16 < 8, -1.0, 1.0)
LAMS = np.geomspace(0.03, 100, 8)
DRAWS = {
    "squared": lambda rng: losses.Squared(rng.normal(TRUTH, 0.7)),
    "absolute": lambda rng: losses.Absolute(rng.laplace(TRUTH, 0.7)),
    "logistic": lambda rng: losses.Logistic(rng.binomial(3, special.expit(TRUTH)), 3),
    "poisson": lambda rng: losses.Poisson(rng.poisson(np.exp(TRUTH))),
}


@pytest.mark.parametrize("criterion", ["cv", "bic"])
@pytest.mark.parametrize("name", DRAWS)
def test_the_choice_is_near_the_best(name, criterion):
    loss = DRAWS[name](np.random.default_rng(0))
    found = select(loss, GRID, LAMS, criterion=criterion, tol=3e-3)
    errors = [np.std(solve(loss, GRID, lam, tol=3e-3).x.ravel() - TRUTH) for lam in LAMS]
    assert found.lam == found.solution.lam == LAMS[found.scores.argmin()]
    assert errors[found.scores.argmin()] <= 2 * min(errors) < min(errors[0], errors[-1])


@pytest.mark.parametrize(
    "loss", [losses.Squared([0, 1, np.nan, 5], [1, 1, 0, 1]), losses.Ridge(np.ones((3, 1)), [0, 1, 5])]
)
def test_leaving_one_out_scores_the_mean_of_the_rest(loss):
    found = select(loss, Graph.grid(loss.shape[0]), [100], folds=3, tol=1e-8)
    assert found.scores == pytest.approx([(3**2 + 1.5**2 + 4.5**2) / 2 / 3])


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_the_automatic_choice_follows_the_datas_unit(criterion):
    y = np.random.default_rng(0).normal(TRUTH, 0.7)
    plain, scaled = (select(unit * y, GRID, criterion=criterion, factor=2) for unit in (1, 1024))
    assert scaled.lam == pytest.approx(1024 * plain.lam, rel=0.05)
    assert 0 < plain.lams[0] < plain.lam < plain.lams[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"criterion": "aic"}, "cv or bic"),
        ({"folds": 4}, "at most"),
        ({"criterion": "bic", "folds": 2}, "no meaning"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        select([0, 1, 2], Graph.grid(3), **options)
