"""Timing and reporting, shared by the benchmarks."""

import argparse
import hashlib
import json
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PAUSE = 0.3  # seconds before a call: the caches go cold and the threads to sleep, as between a user's calls
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "tvdenoise-benchmarks")
Row = tuple[object, ...]
Section = Callable[[bool], Iterator[Row]]
"""Yields a header, then rows. Its argument asks for a tiny size, only to check that it runs."""


class Paired(NamedTuple):
    """Medians, in seconds. A ratio is their time over ours, within one pair."""

    ours: float
    theirs: float
    ratio: float
    least_ratio: float


def after_pause(work: Callable[[], object]) -> float:
    time.sleep(PAUSE)
    return best_time(work, 1, warm=False)


def paired(ours: Callable[[], float], theirs: Callable[[], float], pairs: int) -> Paired:
    """Each returns the seconds of one call. They take turns, so that a slow spell of the machine falls on both."""
    times = [(ours(), theirs()) for _ in range(pairs)]
    ratios = [second / first for first, second in times]
    return Paired(*map(statistics.median, (*zip(*times, strict=True), ratios)), min(ratios))


def remembered(key: object, compute: Callable[[], float]) -> float:
    """For what is costly to find and does not depend on the machine's load."""
    path = CACHE / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.json"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(float(compute())))
    return json.loads(path.read_text())


def run_sections(description: str | None, sections: dict[str, Section]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    os.environ.pop("OMP_NUM_THREADS", None)  # or the peers would not have every core
    print_machine()
    for name in given.sections or sections:
        rows = sections[name](given.quick)
        print_table(next(rows), rows)


def best_time(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The least of `repeats` wall-clock times in seconds, after one untimed call if `warm`."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    print("\n| " + " | ".join(map(str, header)) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    print(f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}")


def clean_phantom(size: int) -> NDArray[np.float64]:
    from skimage import data, transform

    return transform.resize(data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)


def noisy_phantom(size: int, sigma: float = 0.25) -> NDArray[np.float64]:
    """Shepp–Logan with Gaussian noise: the standard problem, at λ = 0.2."""
    return clean_phantom(size) + sigma * np.random.default_rng(0).standard_normal((size, size))


def mni152() -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """The T1 template at 1 mm, with bright tissue at 1, and its affine."""
    from nilearn import datasets

    template = datasets.load_mni152_template(resolution=1)
    clean = template.get_fdata(dtype=np.float32)
    return clean / np.float32(np.percentile(clean[clean > 0], 99)), template.affine
