"""Zhu, section 5: the sparse fused lasso on a gene network with p ≫ n, by both of his ADMMs."""

from functools import partial
from itertools import combinations

import numpy as np
from experiment import arguments, best_time, print_machine, print_table

from tvdenoise import graph

SAMPLES, GROUP = 100, 11  # a transcription factor and its ten targets


def gene_network(groups, rng):
    factors = rng.normal(size=(SAMPLES, groups, 1))
    targets = 0.7 * factors + np.sqrt(1 - 0.7**2) * rng.normal(size=(SAMPLES, groups, GROUP - 1))
    X = np.concatenate([factors, targets], axis=2).reshape(SAMPLES, -1)
    y = X[:, : 4 * GROUP] @ np.repeat([1, -1, 2, -2], GROUP) + np.sqrt(0.1) * rng.normal(size=SAMPLES)
    within = [pair for k in range(groups) for pair in combinations(range(k * GROUP, (k + 1) * GROUP), 2)]
    wrong = [
        (s, t) for s, t in rng.integers(0, X.shape[1], (len(within) // 20, 2)) if s // GROUP != t // GROUP
    ]
    return X, y, graph.Graph(X.shape[1], within + wrong)


def rows(groups, timed):
    X, y, g = gene_network(groups, np.random.default_rng(0))
    cases = [(nu, lam, lam) for nu in (5, 10) for lam in (0.01, 0.1)]
    for nu, name, lam in [*cases, (5, "10 from 10 to 0.1", np.geomspace(10, 0.1, 10))]:
        runs = [
            partial(graph.generalized_lasso, y, g, np.atleast_1d(lam), X=X, sparsity=nu, D=D)
            for D in ("diagonal", "gram")
        ]
        ours, standard = paths = [run() for run in runs]
        apart = max(abs(a.objective / b.objective - 1) for a, b in zip(ours, standard, strict=True))
        seconds = [best_time(run, repeats=1, warm=False) for run in runs if timed]
        yield nu, name, *(sum(step.iterations for step in path) for path in paths), apart, *seconds


if __name__ == "__main__":
    options = arguments(__doc__, timed=True)
    print_machine()
    header = ["ν", "λ", "augmented iterations", "standard iterations", "objectives differ by"]
    print_table(
        header + ["augmented s", "standard s"] * options.time,
        rows(12 if options.quick else 200, options.time),
    )
