"""Hallac, Leskovec and Boyd, section 5.1: an SVM at each of 1,000 nodes, in 20 hidden groups."""

import numpy as np
from experiment import arguments, print_table, unconverged_allowed

from tvdenoise import graph

COST, EPSILON = 0.75, 0.01  # the paper gives neither
TRAINING, TESTING, DIMENSION = 25, 10, 50


def network(groups, rng):
    chance = np.where(groups[:, None] == groups, 0.5, 0.01)
    return graph.Graph.from_sparse(np.triu(rng.random(chance.shape) < chance, 1))


def scores(x, features):
    return np.einsum("ijk,ik->ij", features, x[:, :-1]) + x[:, -1:]


def rows(n, lams):
    rng, groups = np.random.default_rng(0), np.arange(n) // 50
    g, truth = network(groups, rng), rng.normal(size=(n // 50, DIMENSION + 1))[groups]
    features = rng.normal(size=(n, TRAINING + TESTING, DIMENSION))
    labels = np.sign(scores(truth, features) + rng.normal(size=features.shape[:2]))
    loss = graph.losses.SVM(features[:, :TRAINING], labels[:, :TRAINING], COST)
    options = {"method": "network-lasso", "tol": 1e-3, "max_iter": 300, "workers": 1}

    def row(name, solution, lam):
        right = np.sign(scores(solution.x, features)) == labels
        count = graph.clusters(solution, g).max() + 1
        return name, lam, f"{right[:, TRAINING:].mean():.1%}", count, solution.iterations, solution.converged

    with unconverged_allowed():
        for solution in graph.path(loss, g, [0, *lams, 1000], **options):
            yield row("convex", solution, solution.lam)
        # The paper's λ·log(1 + d/ε) is ours with λ/ε.
        for solution in graph.path(loss, g, lams / EPSILON, log_scale=EPSILON, **options):
            yield row("non-convex", solution, solution.lam * EPSILON)


if __name__ == "__main__":
    n, steps = (100, 3) if arguments(__doc__).quick else (1000, 13)
    header = ["penalty", "paper's λ", "accuracy", "clusters", "iterations", "converged"]
    print_table(header, rows(n, np.geomspace(1e-3, 10, steps)))
