"""The graph solver against CVXPY, its cost per edge, and that of each loss."""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from measure import best_time, print_machine, print_table
from papers.experiment import cubic_graph

from tvdenoise import ConvergenceWarning, graph

LAM = 0.2


def problem(n, p=3):
    """Four flat quadrants with noise, on random points joined to their 5 nearest: about 3 edges a node.

    Nodes are numbered along strips, as they are in most spatial data, so that neighbours are near in memory.
    """
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    points = points[np.lexsort([points[:, 0], np.floor(points[:, 1] * np.sqrt(n) / 4)])]
    levels = rng.random((4, p))[(points > 0.5) @ [1, 2]]
    return levels + 0.25 * rng.normal(size=(n, p)), graph.Graph.knn(points, 5)


def against_cvxpy(y, g):
    import cvxpy as cp

    solution, seconds = graph.solve(y, g, LAM), best_time(partial(graph.solve, y, g, LAM))
    yield "tvdenoise, gap 1e-4", seconds, f"{solution.objective:.6f}", 1.0
    x, (s, t) = cp.Variable(y.shape), g.edges.T
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + LAM * cp.sum(cp.norm(x[s] - x[t], axis=1))))
    start = time.perf_counter()
    model.solve()
    total, stats = time.perf_counter() - start, model.solver_stats
    yield f"CVXPY with {stats.solver_name}", total, f"{model.value:.6f}", total / seconds
    yield f"{stats.solver_name} alone", stats.solve_time, "", stats.solve_time / seconds


def iteration_seconds(run):
    """The difference between runs of 70 and 10 iterations, so with checks of the gap but without the set-up."""
    short, long = (best_time(partial(run, max_iter=count), repeats=3) for count in (10, 70))
    return (long - short) / 60


def cost_per_loss(side):
    """A disc on a square grid, seen through each loss's own kind of noise."""
    rng, g = np.random.default_rng(0), graph.Graph.grid((side, side))
    truth = np.where(np.hypot(*np.indices((side, side)) - side / 2) < side / 3, 1.0, -1.0).ravel()
    cases = [
        graph.losses.Squared(rng.normal(truth)),
        graph.losses.Absolute(rng.laplace(truth)),
        graph.losses.Logistic(rng.logistic(truth) > 0),
        graph.losses.Poisson(rng.poisson(np.exp(truth))),
    ]
    times = [iteration_seconds(partial(graph.solve, loss, g, 1.0, tol=1e-300)) for loss in cases]
    for loss, seconds in zip(cases, times, strict=True):
        yield type(loss).__name__, seconds * 1e3, seconds / times[0], graph.solve(loss, g, 1.0).iterations


def cost_per_edge(edges):
    y, g = problem(edges // 3)
    run = partial(graph.solve, y, g, LAM, tol=1e-300)
    seconds = iteration_seconds(run)
    tracemalloc.start()
    run(max_iter=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return g.n_edges, seconds * 1e3, seconds / g.n_edges * 1e9, peak / g.n_edges


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
    parser.add_argument("--no-cvxpy", action="store_true", help="skip the comparison, which takes minutes")
    arguments = parser.parse_args()
    quick = arguments.quick
    print_machine()
    n, rng = 300 if quick else 10**4, np.random.default_rng(0)
    # CVXPY's time depends on how much its factor fills in: little on a planar graph, much on a random one.
    cases = {
        "nearest neighbours": problem(n),
        "3-regular": (0.25 * rng.normal(size=(n, 3)), cubic_graph(n, rng)),
    }
    for name, case in () if arguments.no_cvxpy else cases.items():
        print_table([f"{name}, {n} nodes", "seconds", "objective", "times ours"], against_cvxpy(*case))
    warnings.simplefilter("ignore", ConvergenceWarning)
    side = 30 if quick else 1000
    print_table(
        [f"loss, {side}² grid", "ms an iteration", "× Squared", "iterations to 1e-4"], cost_per_loss(side)
    )
    sizes = [10**3, 10**4] if quick else [10**5, 10**6, 10**7]
    print_table(["edges", "ms an iteration", "ns an edge", "peak bytes an edge"], map(cost_per_edge, sizes))
