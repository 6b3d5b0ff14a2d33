"""The grid solver's speed and memory, beside its peers at equal accuracy. Everything is warm.

python benchmarks/speed.py [peers] [iterations] [memory] [automatic] [methods]
"""

import math
import sys
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
from measure import best_time, clean_phantom, noisy_phantom, print_machine, print_table
from skimage import data, restoration, transform

import tvdenoise
from tvdenoise.jobs.samples import head
from tvdenoise.options._methods import METHODS

Row = tuple[object, ...]


def plane(size: int) -> peers.Image:
    return noisy_phantom(size).astype(np.float32)


def volume(size: int) -> peers.Image:
    clean = head((size, size, size)).astype(np.float32)
    return clean + 0.25 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def photo(size: int, colour: bool = False) -> peers.Image:
    clean = data.astronaut() if colour else data.camera()
    return np.random.default_rng(0).normal(transform.resize(clean, (size, size)), 0.1).astype(np.float32)


def against_peers() -> Iterator[Row]:
    """We stop on our own certificate. A peer is told the number of iterations that it needs."""
    yield "work", "program", "ms", "iterations", "objective above the optimum", "times ours"
    cases = [("1000², λ = 0.2", plane(1000), 0.2, 1e-4), ("1000², λ = 1", plane(1000), 1.0, 1e-4)]
    for name, y, weight, accuracy in [*cases, ("128³, λ = 0.2", volume(128), 0.2, 1e-3)]:
        optimum = peers.objective(tvdenoise.denoise(y.astype(float), weight, tol=accuracy / 300), y, weight)
        result = tvdenoise.solve(y, weight, tol=accuracy)
        ours = best_time(lambda y=y, weight=weight, tol=accuracy: tvdenoise.solve(y, weight, tol=tol), 15)
        excess = peers.objective(result.image, y, weight) / optimum - 1
        yield (
            f"{name}, to {accuracy:g}",
            "tvdenoise",
            round(1e3 * ours),
            result.iterations,
            f"{excess:.1e}",
            "",
        )
        for program, peer in peers.installed().items():
            seconds, count, excess = peers.time_to_accuracy(peer, y, weight, optimum, accuracy)
            yield "", program, f"{1e3 * seconds:.0f}", count, f"{excess:.1e}", seconds / ours


def per_iteration() -> Iterator[Row]:
    """Whole calls, so conversion and gap checks count, cut off after the same number of iterations."""
    yield "work", "ns per sample and iteration", "relative", "to"
    small, large, cube = plane(1000), plane(4000), volume(128)
    disc = np.hypot(*(np.indices(small.shape) - 500)) < 480
    cases = [
        ("1000²", small, {}, None),
        ("1000², mask", small, {"mask": disc}, "1000²"),
        ("1000², confidence", small, {"confidence": 1 + disc.astype(np.float32)}, "1000²"),
        ("1000², coupled RGB", photo(1000, colour=True), {"channel_axis": -1, "weight": 0.5}, "1000²"),
        ("1000², trend", small, {"penalty": "trend"}, "1000²"),
        ("4000²", large, {}, "1000²"),
        ("4000², one worker", large, {"workers": 1}, "4000²"),
        ("128³", cube, {}, None),
        ("128³, trend", cube, {"penalty": "trend"}, "128³"),
        ("320³", volume(320), {}, "128³"),
    ]
    costs: dict[str, float] = {}
    counts: dict[str, int] = {}
    with warnings.catch_warnings(action="ignore", category=tvdenoise.ConvergenceWarning):
        for _ in range(5):  # in turns, so that a slow spell of the machine falls on all alike
            for name, y, options, _ in cases:
                work = partial(tvdenoise.solve, y, **{"weight": 0.2, "max_iter": 75} | options)
                seconds = best_time(work, 1 + 5_000_000 // y.size, warm=False)
                counts[name] = counts.get(name) or work().iterations
                costs[name] = min(costs.get(name, math.inf), 1e9 * seconds / counts[name] / y.size)
    for name, _, _, base in cases:
        yield name, costs[name], costs[name] / costs[base] if base else "", base or ""


def memory() -> Iterator[Row]:
    yield "float32 input", "peak bytes a pixel beyond the input, output included"
    for name, y in (
        ("1000²", plane(1000)),
        ("4000²", plane(4000)),
        ("128³", volume(128)),
        ("320³", volume(320)),
    ):
        tvdenoise.solve(y, 0.2, tol=1e-2)
        tracemalloc.start()
        tvdenoise.solve(y, 0.2)
        yield name, tracemalloc.get_traced_memory()[1] / y.size
        tracemalloc.stop()


def automatic() -> Iterator[Row]:
    yield "work", "ms with all defaults", "against", "ms", "ratio"
    cases = {
        "1000² phantom": plane(1000),
        "1000² photo": photo(1000),
        "2000² photo": photo(2000),
        "128³": volume(128),
    }
    for name, y in cases.items():
        weight = tvdenoise.solve(y).weight
        auto = 1e3 * best_time(lambda y=y: tvdenoise.denoise(y), 9)
        given = 1e3 * best_time(lambda y=y, weight=weight: tvdenoise.denoise(y, weight), 9)
        yield name, round(auto), "one solve at that weight", round(given), auto / given
        if name == "2000² photo":
            theirs = 1e3 * best_time(lambda y=y: restoration.denoise_tv_chambolle(y), 3)
            yield "", "", "scikit-image's Chambolle, all defaults", round(theirs), auto / theirs


def methods() -> Iterator[Row]:
    yield "method, on the 1000² phantom", "ms at λ = 0.2", "iterations", "gap", "PSNR at its automatic weight"
    y, clean = plane(1000), clean_phantom(1000)
    cases = [(name, {"method": name}) for name in METHODS]
    cases.insert(2, ("tree, trees=8", {"method": "tree", "trees": 8}))
    cases += [(f"{name}, tol=1e-9", {"method": name, "tol": 1e-9}) for name in ("admm", "iterated-tree")]
    for name, options in cases:
        result = tvdenoise.solve(y, 0.2, **options)
        seconds = best_time(lambda options=options: tvdenoise.solve(y, 0.2, **options), 3, warm=False)
        psnr = -10 * np.log10(np.mean((tvdenoise.denoise(y, **options) - clean) ** 2))
        yield name, round(1e3 * seconds), result.iterations, f"{result.gap:.1e}", psnr


TABLES = {
    "peers": against_peers,
    "iterations": per_iteration,
    "memory": memory,
    "automatic": automatic,
    "methods": methods,
}

if __name__ == "__main__":
    print_machine()
    for table in sys.argv[1:] or TABLES:
        rows = TABLES[table]()
        print_table(next(rows), rows)
