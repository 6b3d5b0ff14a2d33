"""The grid solver's speed and memory, beside its peers at equal accuracy.

Kernels are compiled beforehand. Each call comes after a pause, in turn with the one that it is compared with, and a
ratio is the median over those pairs. A peer's first run also searches for its iterations, which are remembered.
"""

import statistics
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from measure import Row, after_pause, clean_phantom, mni152, noisy_phantom, paired, run_sections
from peers import Case, Image, contender, is_installed
from skimage import data, restoration, transform

import tvdenoise
from tvdenoise.options import METHODS

PAIRS, SLOW_PAIRS = 9, 3
SLOW_CALL = 2.0  # seconds
QUICK_SHRINK = 10


def side(size: int, quick: bool) -> int:
    return size // QUICK_SHRINK if quick else size


def plane(size: int) -> Image:
    return noisy_phantom(size).astype(np.float32)


def photo(size: int, colour: bool = False) -> Image:
    clean = data.astronaut() if colour else data.camera()
    return np.random.default_rng(0).normal(transform.resize(clean, (size, size)), 0.1).astype(np.float32)


def brain(size: int) -> Image:
    """The middle of the template, mirrored where it is too small, with σ = 0.1."""
    clean = np.pad(mni152()[0], size // 2, mode="symmetric")
    clean = clean[tuple(slice((n - size) // 2, (n + size) // 2) for n in clean.shape)]
    return clean + np.float32(0.1) * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def cases(penalty: str, ndims: tuple[int, ...], quick: bool) -> Iterator[Case]:
    """At weights near those that denoise best, and at one far larger."""
    if 2 in ndims:
        yield Case("1000² phantom", plane(side(1000, quick)), 0.2, 1e-4, penalty)
        yield Case("1000² photo", photo(side(1000, quick)), 0.08, 1e-4, penalty)
    if 2 in ndims and penalty == "tv":
        yield Case("1000² phantom", plane(side(1000, quick)), 1.0, 1e-4, penalty)
    if 3 in ndims:
        yield Case("128³ brain", brain(side(128, quick)), 0.05, 1e-3, penalty)


def against(peer: str, penalty: str, ndims: tuple[int, ...], quick: bool) -> Iterator[Row]:
    """We stop on our own certificate. A peer is told the number of iterations that it needs.

    Where our objective ends far nearer to the optimum than was asked, a second row takes the peer as near.
    """
    yield (
        f"work, {penalty}",
        "program",
        "ms",
        "iterations",
        "objective above the optimum",
        "times ours",
        "least",
    )
    if not is_installed(peer):
        yield "", peer, "not installed", "", "", "", ""
        return
    for case in cases(penalty, ndims, quick):
        ours = partial(tvdenoise.solve, case.y, case.weight, penalty=penalty, tol=case.accuracy)
        result = ours()
        work, excess = f"{case.name}, λ = {case.weight:g}, to {case.accuracy:g}", case.excess(result.image)
        for accuracy in (case.accuracy, excess)[: 1 + (0 < excess < case.accuracy / 2)]:
            with contender(peer, case, accuracy) as other:
                pairs = SLOW_PAIRS if quick or other.seconds() > SLOW_CALL else PAIRS
                times = paired(partial(after_pause, ours), other.seconds, pairs)
            if accuracy == case.accuracy:
                yield work, "tvdenoise", round(1e3 * times.ours), result.iterations, f"{excess:.1e}", "", ""
            count = str(other.iterations)
            if other.timed_iterations < other.iterations:
                count += f", scaled from {other.timed_iterations}"
            ratios = times.ratio, times.least_ratio
            yield "", peer, round(1e3 * times.theirs), count, f"{other.excess:.1e}", *ratios


def per_iteration(quick: bool) -> Iterator[Row]:
    """Whole calls, so conversion and gap checks count, cut off after the same number of iterations."""
    yield "work", "ns per sample and iteration", "relative", "to"
    images = {f"{size}²": plane(side(size, quick)) for size in (1000, 4000)}
    images |= {f"{size}³": brain(side(size, quick)) for size in (128, 320)}
    images["1000² RGB"] = photo(side(1000, quick), colour=True)
    width = len(images["1000²"])
    disc = np.hypot(*(np.indices((width, width)) - width / 2)) < 0.48 * width
    trend, isotropic = {"penalty": "trend"}, {"penalty": "isotropic"}

    def sloping(image: str) -> dict[str, Image]:
        y = images[image]
        return {"confidence": np.geomspace(0.2, 5, len(y), dtype=np.float32) * np.ones_like(y)}

    def cost(image: str, options: dict[str, object]) -> Callable[[], float]:
        y = images[image]
        work = partial(tvdenoise.solve, y, 0.2 if y.shape[0] >= width else 0.1, max_iter=60, **options)
        updates = work().iterations * y.size
        return lambda: 1e9 * after_pause(work) / updates

    comparisons = [
        ("1000², mask", ("1000²", {"mask": disc}), "1000²", ("1000²", {})),
        ("1000², confidence", ("1000²", sloping("1000²")), "1000²", ("1000²", {})),
        ("1000², coupled RGB", ("1000² RGB", {"channel_axis": -1}), "1000²", ("1000²", {})),
        ("4000²", ("4000²", {}), "1000²", ("1000²", {})),
        ("4000², one worker", ("4000²", {"workers": 1}), "4000²", ("4000²", {})),
        ("320³", ("320³", {}), "128³", ("128³", {})),
        ("320³, trend", ("320³", trend), "128³, trend", ("128³", trend)),
    ]
    for size in ("1000²", "128³"):
        comparisons += [
            (f"{size}, isotropic", (size, isotropic), size, (size, {})),
            (f"{size}, trend", (size, trend), size, (size, {})),
            (f"{size}, trend, confidence", (size, trend | sloping(size)), f"{size}, trend", (size, trend)),
        ]
    with warnings.catch_warnings(action="ignore", category=tvdenoise.ConvergenceWarning):
        for name, work, base_name, base in comparisons:
            costs = paired(cost(*base), cost(*work), 1 if quick else 5)
            yield name, costs.theirs, costs.ratio, f"{base_name}, at {costs.ours:.3g}"


def memory(quick: bool) -> Iterator[Row]:
    yield "float32 input", "penalty", "peak bytes a pixel beyond the input, output included"
    for name, y in (("4000²", plane(side(4000, quick))), ("320³", brain(side(320, quick)))):
        for penalty in ("tv", "isotropic", "trend"):
            tvdenoise.solve(y, 0.05, penalty=penalty, tol=0.1)
            tracemalloc.start()
            tvdenoise.solve(y, 0.05, penalty=penalty, tol=1e-2)
            yield name, penalty, tracemalloc.get_traced_memory()[1] / y.size
            tracemalloc.stop()


def automatic(quick: bool) -> Iterator[Row]:
    yield "work", "ms with all defaults", "against", "ms", "ratio"
    images = {
        "1000² phantom": plane(side(1000, quick)),
        "1000² photo": photo(side(1000, quick)),
        "2000² photo": photo(side(2000, quick)),
        "128³ brain": brain(side(128, quick)),
    }
    for name, y in images.items():
        others = {"one solve at that weight": partial(tvdenoise.denoise, y, tvdenoise.solve(y).weight)}
        if name == "2000² photo":
            others["scikit-image's Chambolle, all defaults"] = partial(restoration.denoise_tv_chambolle, y)
        for label, other in others.items():
            ours = partial(after_pause, partial(tvdenoise.denoise, y))
            times = paired(partial(after_pause, other), ours, 1 if quick else 5)
            yield name, round(1e3 * times.theirs), label, round(1e3 * times.ours), times.ratio


def methods(quick: bool) -> Iterator[Row]:
    yield "method, on the 1000² phantom", "ms at λ = 0.2", "iterations", "gap", "PSNR at its automatic weight"
    y, clean = plane(side(1000, quick)), clean_phantom(side(1000, quick))
    choices = [(name, {"method": name}) for name in METHODS]
    choices.insert(2, ("tree, trees=8", {"method": "tree", "trees": 8}))
    choices += [(f"{name}, tol=1e-9", {"method": name, "tol": 1e-9}) for name in ("admm", "iterated-tree")]
    for name, options in choices:
        work = partial(tvdenoise.solve, y, 0.2, **options)
        result = work()
        seconds = statistics.median(after_pause(work) for _ in range(1 if quick else SLOW_PAIRS))
        psnr = -10 * np.log10(np.mean((tvdenoise.denoise(y, **options) - clean) ** 2))
        yield name, round(1e3 * seconds), result.iterations, f"{result.gap:.1e}", psnr


SECTIONS = {
    "ccpi": partial(against, "CCPi FGP_TV", "tv", (2, 3)),
    "prox_tv": partial(against, "prox_tv", "tv", (2, 3)),
    "isotropic-ccpi": partial(against, "CCPi FGP_TV", "isotropic", (2, 3)),
    "chambolle-2d": partial(against, "scikit-image's Chambolle", "isotropic", (2,)),
    "chambolle-3d": partial(against, "scikit-image's Chambolle", "isotropic", (3,)),
    "iterations": per_iteration,
    "memory": memory,
    "automatic": automatic,
    "methods": methods,
}

if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
