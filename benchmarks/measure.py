"""Timing and reporting, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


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
