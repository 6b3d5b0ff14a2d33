"""Other TV denoisers, timed at a given accuracy. Each runs in a process of its own, as prox_tv can crash.

prox_tv comes from PyPI. For CCPi, set CCPI_LIBRARY to the shared library of the CCPi Regularisation Toolkit,
which exports TV_FGP_CPU_main.
"""

import ctypes
import importlib.util
import math
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
from measure import best_time
from numpy.typing import NDArray

Image = NDArray[np.floating]
Peer = Callable[[Image, float], Callable[[int], Image]]
"""Prepares the data, untimed, and returns a function of the number of iterations."""


def objective(x: Image, y: Image, weight: float) -> float:
    x = x.astype(np.float64)
    return 0.5 * np.sum((x - y) ** 2) + weight * sum(np.abs(np.diff(x, axis=a)).sum() for a in range(x.ndim))


def prox_tv_best(y: Image, weight: float) -> Callable[[int], Image]:
    """Its fastest method in 2D; `tvgen` is its only one in 3D."""
    import prox_tv

    data, cores = np.asfortranarray(y, np.float64), os.cpu_count()
    if y.ndim == 2:
        return lambda count: prox_tv.tv1_2d(
            data, weight, n_threads=cores, max_iters=count, method="kolmogorov"
        )
    return lambda count: prox_tv.tvgen(
        data, [weight] * 3, [1, 2, 3], [1] * 3, n_threads=cores, max_iters=count
    )


def ccpi_fgp(y: Image, weight: float) -> Callable[[int], Image]:
    function = ctypes.CDLL(os.environ["CCPI_LIBRARY"]).TV_FGP_CPU_main
    floats, real, whole = np.ctypeslib.ndpointer(np.float32), ctypes.c_float, ctypes.c_int
    function.argtypes = [floats, floats, floats, real, whole, real, *[whole] * 5]
    data, sizes = np.ascontiguousarray(y, np.float32), (*y.shape[::-1], 1)[:3]

    def run(count: int) -> Image:
        x = np.zeros_like(data)
        function(data, x, np.zeros(2, np.float32), weight, count, 0.0, 1, 0, *sizes)  # 1: anisotropic
        return x

    return run


def installed() -> dict[str, Peer]:
    peers = {"prox_tv": prox_tv_best} if importlib.util.find_spec("prox_tv") else {}
    return peers | ({"CCPi FGP_TV": ccpi_fgp} if "CCPI_LIBRARY" in os.environ else {})


def time_to_accuracy(
    peer: Peer, y: Image, weight: float, optimum: float, accuracy: float
) -> tuple[float, int, float]:
    """Seconds, iterations and relative excess, for about the fewest iterations that reach the accuracy."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_time_to_accuracy, peer, y, weight, optimum, accuracy).result()
        except BrokenProcessPool:
            return math.nan, 0, math.nan


def _time_to_accuracy(
    peer: Peer, y: Image, weight: float, optimum: float, accuracy: float
) -> tuple[float, int, float]:
    run = peer(y, weight)

    def excess(count: int) -> float:
        return objective(run(count), y, weight) / optimum - 1

    low, high, previous = 0, 8, math.inf
    while (reached := excess(high)) > accuracy:
        if reached >= previous:  # it stops by a rule of its own, short of the accuracy
            low = high
            break
        low, high, previous = high, 2 * high, reached
    while high - low > max(1, high // 15):
        middle = (low + high) // 2
        if (found := excess(middle)) <= accuracy:
            high, reached = middle, found
        else:
            low = middle
    return best_time(lambda: run(high), 2, warm=False), high, reached
