"""Other TV denoisers, timed at a given accuracy. Each runs in a process of its own, as prox_tv can crash.

prox_tv comes from PyPI. For CCPi, set CCPI_LIBRARY to the shared library of the CCPi Regularisation Toolkit,
which exports TV_FGP_CPU_main.
"""

import ctypes
import hashlib
import importlib.util
import math
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from measure import after_pause, remembered
from numpy.typing import NDArray

import tvdenoise

Image = NDArray[np.floating]
Run = Callable[[int], Image]  # of the number of iterations
CLOSE_ENOUGH = 0.95  # a count that passes, over one that fails
LONGEST_CALL = 6.0  # seconds; a longer one is timed on a part of its iterations


@dataclass(frozen=True)
class Case:
    name: str
    y: Image
    weight: float
    accuracy: float  # the objective's relative excess over the optimum
    penalty: str = "tv"

    @cached_property
    def key(self) -> tuple[object, ...]:
        return hashlib.sha256(self.y.tobytes()).hexdigest(), self.y.shape, self.weight, self.penalty

    def objective(self, x: Image) -> float:
        x = x.astype(np.float64)
        jumps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]
        variation = np.linalg.norm(jumps, 2 if self.penalty == "isotropic" else 1, axis=0).sum()
        return float(0.5 * np.sum((x - self.y) ** 2) + self.weight * variation)

    def excess(self, x: Image) -> float:
        tol = self.accuracy / 100
        exact = partial(tvdenoise.denoise, self.y.astype(float), self.weight, penalty=self.penalty, tol=tol)
        return self.objective(x) / remembered((self.key, tol), lambda: self.objective(exact())) - 1


def prox_tv_best(case: Case) -> Run:
    """Its fastest method in 2D; `tvgen` is its only one in 3D."""
    import prox_tv

    data, weight, cores = np.asfortranarray(case.y, np.float64), case.weight, os.cpu_count()
    if data.ndim == 2:
        return lambda count: prox_tv.tv1_2d(
            data, weight, n_threads=cores, max_iters=count, method="kolmogorov"
        )
    return lambda count: prox_tv.tvgen(
        data, [weight] * 3, [1, 2, 3], [1] * 3, n_threads=cores, max_iters=count
    )


def ccpi_fgp(case: Case) -> Run:
    function = ctypes.CDLL(os.environ["CCPI_LIBRARY"]).TV_FGP_CPU_main
    floats, real, whole = np.ctypeslib.ndpointer(np.float32), ctypes.c_float, ctypes.c_int
    function.argtypes = [floats, floats, floats, real, whole, real, *[whole] * 5]
    data, sizes = np.ascontiguousarray(case.y, np.float32), (*case.y.shape[::-1], 1)[:3]

    def run(count: int) -> Image:
        x = np.zeros_like(data)
        function(data, x, np.zeros(2, np.float32), case.weight, count, 0.0, case.penalty == "tv", 0, *sizes)
        return x

    return run


def chambolle(case: Case) -> Run:
    from skimage.restoration import denoise_tv_chambolle

    return lambda count: denoise_tv_chambolle(case.y, case.weight, eps=0, max_num_iter=count)


PEERS = {"CCPi FGP_TV": ccpi_fgp, "prox_tv": prox_tv_best, "scikit-image's Chambolle": chambolle}


def is_installed(peer: str) -> bool:
    if peer == "prox_tv":
        return importlib.util.find_spec(peer) is not None
    return PEERS[peer] is not ccpi_fgp or "CCPI_LIBRARY" in os.environ


def fewest_iterations(excess: Callable[[int], float], accuracy: float) -> int:
    """Within 5%, by secants on logarithmic axes. Stops short if more iterations gain nothing."""
    low, high = 8, None
    previous = 4
    while high is None or (low < CLOSE_ENOUGH * high and high - low > 1):
        first, second = (previous, low) if high is None else (low, high)
        if high is None and excess(low) <= accuracy:
            return next(count for count in range(1, low + 1) if excess(count) <= accuracy)
        if excess(second) >= excess(first):
            return second
        slope = math.log(excess(first) / max(excess(second), accuracy / 100)) / math.log(second / first)
        guess = low * math.exp(min(math.log(excess(low) / accuracy) / slope, math.log(6)))
        count = max(round(guess), math.floor(low / CLOSE_ENOUGH), low + 1)
        if high is not None:
            count = min(count, math.ceil(high * CLOSE_ENOUGH), high - 1)
        if excess(count) <= accuracy:
            high = count
        else:
            previous, low = low, count
    return high


@dataclass(frozen=True)
class Contender:
    iterations: int
    excess: float
    timed_iterations: int
    seconds: Callable[[], float]  # of one more call, after a pause


@contextmanager
def contender(peer: str, case: Case, accuracy: float) -> Iterator[Contender]:
    """The peer, told about the fewest iterations that reach this accuracy."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (peer, case)) as process:

        def excess(count: int) -> float:
            key = peer, case.key, case.accuracy, count
            return remembered(key, lambda: case.excess(process.submit(_solve, count).result()))

        def seconds(count: int) -> float:
            return process.submit(_seconds, count).result()

        count = fewest_iterations(excess, accuracy)
        trial = max(count // 20, 1)
        seconds(trial)  # warms it up
        timed = min(count, max(trial, round(trial * LONGEST_CALL / seconds(trial))))
        yield Contender(count, excess(count), timed, lambda: seconds(timed) * count / timed)


def _prepare(peer: str, case: Case) -> None:
    global _run
    _run = PEERS[peer](case)


def _solve(count: int) -> Image:
    return _run(count)


def _seconds(count: int) -> float:
    return after_pause(partial(_run, count))
