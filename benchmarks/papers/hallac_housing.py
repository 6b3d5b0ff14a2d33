"""Hallac, Leskovec and Boyd, section 5.2: a price model at each house in Sacramento."""

import numpy as np
from experiment import arguments, print_table, unconverged_allowed
from scipy.spatial import KDTree

from tvdenoise import graph

RIDGE, EPSILON, NEIGHBOURS, HELD_OUT = 0.5, 0.01, 5, 200  # as in the authors' script
KM_PER_DEGREE = 111.2


def load(folder):
    """Standardised features with a column of ones, standardised prices, and places in km."""
    sales = np.genfromtxt(folder / "sacramento_sales.csv", delimiter=",", names=True)
    table = np.column_stack([sales[name] for name in ("beds", "baths", "sq__ft", "price")])
    table[table == 0] = np.nan
    table = np.nan_to_num((table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0))
    east = sales["longitude"] * np.cos(np.radians(sales["latitude"].mean()))
    places = KM_PER_DEGREE * np.column_stack([east, sales["latitude"]])
    return np.column_stack([table[:, :3], np.ones(len(table))]), table[:, 3], places


def closeness(km):
    return 1 / np.maximum(km, 0.01)  # some sales share an address


def errors(features, prices, places, lams, seed):
    """Test errors: the mean price, one global model, then the convex and non-convex paths from λ = 0."""
    test, train = np.split(np.random.default_rng(seed).permutation(len(prices)), [HELD_OUT])
    g = graph.Graph.knn(places[train], NEIGHBOURS, weight=closeness)
    distances, neighbours = KDTree(places[train]).query(places[test], NEIGHBOURS)
    penalty = np.array([RIDGE, RIDGE, RIDGE, 0])
    loss = graph.losses.Ridge(features[train], prices[train], penalty)

    def error(models):
        return np.mean(((features[test] * models).sum(axis=1) - prices[test]) ** 2)

    def along(weights, **options):
        with unconverged_allowed():
            steps = graph.path(
                loss, g, [0, *weights], method="network-lasso", tol=1e-3, max_iter=1000, **options
            )
        return [error(graph.predict(step, neighbours, closeness(distances))) for step in steps]

    # The graph falls into parts, so no λ gives one model for all: fit it directly.
    pooled = graph.losses.Ridge([features[train]], [prices[train]], len(train) * penalty)
    common = graph.solve(pooled, graph.Graph(1, []), 0).x
    naive = np.mean((prices[train].mean() - prices[test]) ** 2)
    # The paper's loss has no ½, and its λ·log(1 + d/ε) is ours with λ/ε.
    return naive, error(common), along(lams / 2), along(lams / 2 / EPSILON, log_scale=EPSILON)


def summary(name, values, lam=""):
    return name, f"{np.mean(values):.3f} ± {np.std(values):.3f}", lam


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    splits, steps = (1, 3) if options.quick else (10, 16)
    lams, data = np.geomspace(1e-3, 100, steps), load(options.data)
    naive, common, *paths = map(
        np.array, zip(*(errors(*data, lams, seed) for seed in range(splits)), strict=True)
    )
    rows = [summary("mean price", naive), summary("global", common), summary("λ = 0", paths[0][:, 0])]
    for name, path in zip(("convex", "non-convex"), paths, strict=True):
        best = path[:, 1:].mean(axis=0).argmin()
        rows.append(summary(name, path[:, 1 + best], lams[best]))
    print_table(["model", f"test MSE, mean ± SD over {splits} splits", "paper's λ"], rows)
