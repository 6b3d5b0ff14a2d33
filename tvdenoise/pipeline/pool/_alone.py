"""Denoising the frames of a stack one by one, be they frames of the series or its components."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ...grid import working_type
from ...noise import Stack
from ...runtime import map_threads

_SMALL_FRAME = 400_000  # samples; threads take whole frames up to this size, and share larger ones


@dataclass(frozen=True)
class Tools:
    """How frames are solved. `solve` and `refine` take one frame, and last the number of threads."""

    solve: Callable[[Stack, float, int], Array]  # at this times a frame's weight
    workers: int
    poll: Callable[[], None]  # raises to cancel
    report: Callable[[float], None]  # gets the share of the series that is done
    refine: Callable[[Stack, Array, int], None] | None = None  # its answer, in place

    def each(self, task: Callable[[int, int], None], count: int, size: int) -> None:
        """Calls `task(number, threads)` for frames of `size` samples."""
        if size <= _SMALL_FRAME and count >= self.workers:
            map_threads(lambda number: task(number, 1), range(count), self.workers)
        else:
            for number in range(count):
                task(number, self.workers)

    def between(self, start: float, stop: float) -> "Tools":
        return replace(self, report=lambda share: self.report(start + share * (stop - start)))


def frame_by_frame(series: Stack, weights: Array | float, tools: Tools) -> Array:
    x, done = np.empty(series.values.shape, working_type(series.values.dtype)), []
    factors = np.broadcast_to(weights, len(x))

    def solve(number: int, threads: int) -> None:
        x[number] = tools.solve(series.frame((number,)), float(factors[number]), threads)
        done.append(number)
        tools.report(len(done) / len(x))

    tools.each(solve, len(x), x[0].size)
    return x


def each_alone(series: Stack, weight: float, tools: Tools) -> Array:
    """As without pooling."""
    return refined_frames(series, frame_by_frame(series, weight, tools), tools)


def refined_frames(series: Stack, x: Array, tools: Tools) -> Array:
    """In place."""
    if (refine := tools.refine) is not None:
        tools.each(
            lambda number, threads: refine(series.frame((number,)), x[number], threads), len(x), x[0].size
        )
    return x
