"""The tree solvers, beside prox_tv if it is installed: python benchmarks/trees.py [--quick] [section ...]"""

import argparse
import importlib.util
import math
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

import numpy as np
import tree_families as families
from measure import best_time, noisy_phantom, print_machine, print_table
from numpy.typing import NDArray

from tvdenoise import graph
from tvdenoise.grid import _trees
from tvdenoise.grid._problem import Controls, GridProblem

Image = NDArray[np.float64]
Rows = Iterator[list[object]]

LAMBDAS = (0.01, 0.1, 1.0)
GAP = 1e-6


def peer(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a process of its own, since prox_tv can crash. None if that did not work."""
    if importlib.util.find_spec("prox_tv") is None:
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        try:
            return process.submit(function, *arguments).result()
        except BrokenProcessPool:
            return None


def peer_line(y: Image, lam: float) -> float:
    import prox_tv

    return best_time(partial(prox_tv.tv1_1d, y, lam))


def peer_grid(y: Image, lam: float, method: str, best: float, patience: float) -> tuple[float, int, float]:
    """Seconds, iterations and gap of the shortest run that reaches GAP, or of the longest tried.

    prox_tv gives no dual, so it is judged by its objective above the optimum, which is at most the gap.
    """
    import prox_tv

    columns, iterations = np.asfortranarray(y), 10
    while True:
        start = time.perf_counter()
        x = prox_tv.tv1_2d(columns, lam, max_iters=iterations, method=method)
        seconds, gap = time.perf_counter() - start, 2 * (objective(x, y, lam) - best) / np.sum((x - y) ** 2)
        if gap <= GAP or seconds > patience or iterations > 2000:
            return seconds, iterations, gap
        iterations = round(1.25 * iterations)


def objective(x: Image, y: Image, lam: float) -> float:
    return np.sum((x - y) ** 2) / 2 + lam * sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))


def ratio(seconds: float, other: float | None) -> object:
    return seconds / other if other else "–"


def noise(n: int) -> Image:
    return np.random.default_rng(0).standard_normal(n)


def lines(n: int) -> None:
    def rows() -> Rows:
        for name, y in (("noise", noise(n)), ("phantom", noisy_phantom(math.isqrt(n)).ravel())):
            for lam in LAMBDAS:
                plain = best_time(partial(graph.line, y, lam))
                weighted = best_time(partial(graph.line, y, np.full(len(y) - 1, lam), np.ones(len(y))))
                other = peer(peer_line, y, lam)
                yield [name, lam, 1e9 * plain / len(y), ratio(plain, other), 1e9 * weighted / len(y)]

    print_table(["signal", "λ", "line, ns a sample", "× tv1_1d", "with arrays of λ and μ, ns"], rows())


def trees(n: int) -> None:
    def rows() -> Rows:
        for name, family in families.PAPER.items():
            parent = family(n)
            size, is_image = len(parent), family is families.grid
            y = noisy_phantom(math.isqrt(n)).ravel() if is_image else noise(size)
            delta = 1.1 * np.ptp(y) * 2**-21  # 20 halvings
            for lam in sorted({*LAMBDAS, 0.2}) if is_image else LAMBDAS:
                exact = best_time(partial(graph.tree_opt, y, parent, lam), 3)
                rough = best_time(partial(graph.tree_apx, y, parent, lam, delta=delta), 3)
                other = peer(peer_line, y, lam)
                yield [
                    name,
                    lam,
                    1e9 * exact / size,
                    ratio(exact, other),
                    1e9 * rough / size,
                    ratio(rough, other),
                ]

    print_table(["tree", "λ", "tree_opt, ns a node", "× tv1_1d", "tree_apx, ns a node", "× tv1_1d"], rows())


def awkward(n: int) -> None:
    """The last column keeps the inner edges too heavy to clip anything, which makes the longest queues."""
    usual = best_time(partial(graph.tree_opt, noisy_phantom(math.isqrt(n)).ravel(), families.grid(n), 0.2))
    y, lambdas = noise(n), (*LAMBDAS, 100.0, 1e4, 1e9)

    def rows() -> Rows:
        for name, family in families.AWKWARD.items():
            parent = family(n)
            stiff = np.where(np.bincount(parent, minlength=n) > 0, 1e4, 0.5)
            times = (best_time(partial(graph.tree_opt, y, parent, lam), 2) for lam in (*lambdas, stiff))
            yield [name, *(seconds / usual for seconds in times)]

    print_table(
        ["× the phantom's tree", *(f"λ = {lam:g}" for lam in lambdas), "leaves 0.5, others 1e4"], rows()
    )


def memory(n: int) -> None:
    """The most that is allocated at once, touched or not, with the result but without the arguments."""
    n *= 10
    y, parent, mu = noise(n), families.binary(n), np.ones(n)

    def peak(solve: Callable[..., Image], mu: Image | None) -> float:
        solve(y[:3], parent[:3], 0.1)
        tracemalloc.start()
        solve(y, parent, 0.1, mu)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / n

    rows = (
        [solve.__name__, peak(solve, None), peak(solve, mu)] for solve in (graph.tree_opt, graph.tree_apx)
    )
    print_table([f"bytes a node, of {n:,}", "without μ", "with μ"], rows)


def iterate(y: Image, lam: float, tol: float, warm: bool) -> tuple[Image, int, float]:
    """The solution, the trees and the seconds."""
    out, start = np.empty((1, *y.shape)), time.perf_counter()
    certificate = _trees.iterated_tree(GridProblem(y[None], (lam, lam)), Controls(tol), out, warm=warm)
    assert certificate.converged
    return out[0], certificate.iterations, time.perf_counter() - start


def iterated(n: int) -> None:
    side = math.isqrt(n)
    small, large = noisy_phantom(2 * side // 5), noisy_phantom(side)
    iterate(noisy_phantom(64), 0.2, 1e-12, True)

    def rows() -> Rows:
        for y, lam in ((small, 0.2), (small, 1.0), (large, 0.2)):
            for tol in (GAP, 1e-12):
                cold, warm = (iterate(y, lam, tol, warm)[1:] for warm in (False, True))
                yield [f"{len(y)}²", lam, tol, *cold, *warm]

    print_table(["phantom", "λ", "gap", "trees, from zero", "s", "trees, after the ADMM", "s"], rows())
    best = objective(iterate(large, 0.2, 1e-12, True)[0], large, 0.2)
    runs = (
        (name, peer(peer_grid, large, 0.2, name, best, side / 100)) for name in ("kolmogorov", "dr", "yang")
    )
    print_table(
        [f"prox_tv on the {side}² phantom, λ = 0.2", "s", "iterations", "gap, at least"],
        ([name, *(run or "–––")] for name, run in runs),
    )


def main() -> None:
    sections = {section.__name__: section for section in (lines, trees, awkward, memory, iterated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    print_machine()
    for name in arguments.sections or sections:
        sections[name](2500 if arguments.quick else 10**6)


if __name__ == "__main__":
    main()
