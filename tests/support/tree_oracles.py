"""Random problems for the tree solvers, and judges that share no code with them."""

import numpy as np

SHAPES = ("random", "path", "star", "comb", "binary", "forest", "broom")


def random_parents(shape, n, rng, shuffle=True):
    index = np.arange(n)
    earlier = (rng.random(n) * index).astype(int)
    parent = {
        "random": earlier,
        "path": index - 1,
        "star": 0 * index,
        "comb": index - 2 + index % 2,
        "binary": (index - 1) // 2,
        "forest": np.where(rng.random(n) < 0.15, index, earlier),
        "broom": np.minimum(index - 1, rng.integers(n // 3, n // 3 + 3, n)),
    }[shape].clip(0)
    label = rng.permutation(n) if shuffle else index
    relabelled = np.empty(n, int)
    relabelled[label] = label[parent]
    return relabelled


def random_terms(n, rng):
    """y, λ and μ, by turns with ties, zero weights, latent nodes and edges too heavy to cut."""
    if rng.random() < 0.5:
        y, lam, mu = rng.integers(0, 4, n) * 1.0, rng.integers(1, 4, n) / 10, rng.integers(1, 3, n) * 1.0
    else:
        y, lam, mu = rng.standard_normal(n), rng.random(n), rng.random(n) + 0.1
    lam = lam * rng.choice([0.1, 1, 10])
    lam[rng.random(n) < rng.choice([0, 0.2])] = 0
    lam[rng.random(n) < rng.choice([0, 0.4])] *= 100
    mu[1:][rng.random(n - 1) < rng.choice([0, 0.3, 0.8])] = 0
    return y, lam, mu


def violation(x, y, parent, lam, mu):
    """The worst breach of the optimality conditions, per unit of the subtree's mass.

    The residuals of a subtree sum to its edge's dual, which is at most λ, and is ±λ across a jump.
    """
    n = len(y)
    flow = np.where(mu > 0, mu * (y.astype(np.longdouble) - x), 0)
    mass, above, depth = np.array(mu * np.ones(n)), parent, (parent != np.arange(n)).astype(int)
    while (above != above[above]).any():
        depth, above = depth + depth[above], above[above]
    for i in np.argsort(-depth)[: np.count_nonzero(depth)]:
        flow[parent[i]] += flow[i]
        mass[parent[i]] += mass[i]
    bound, jump = np.where(depth > 0, lam, 0), x - x[parent]
    breach = np.where(abs(jump) > 1e-12, abs(flow - bound * np.sign(jump)), abs(flow) - bound)
    return float((breach / np.maximum(mass, 1)).max())


def objective(x, y, edges, bounds, mu):
    fit = np.where(mu > 0, mu * (x - y) ** 2, 0).sum() / 2
    return fit + np.sum(bounds * abs(x[edges[:, 0]] - x[edges[:, 1]]))


def cvxpy_solution(y, edges, bounds, mu):
    import cvxpy as cp

    x, mu = cp.Variable(len(y)), mu * np.ones(len(y))
    fit = mu @ cp.square(x - np.where(mu > 0, y, 0)) / 2
    penalty = (bounds * np.ones(len(edges))) @ cp.abs(x[edges[:, 0]] - x[edges[:, 1]])
    cp.Problem(cp.Minimize(fit + penalty)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value
