"""The order in which rows are visited: a cache-blocked wavefront.

Every row meets the same arithmetic on the same operands in any order, so the number of threads never shows
in the result.
"""

from functools import partial
from itertools import pairwise
from types import ModuleType

import numpy as np

from .._base import Array
from ..runtime import inline, kernel, map_threads
from . import _differences, _matching
from ._bands import share_out
from ._row import Layout, Row, Step, Sums, Tally, Visit
from ._simd import Field, Index, Vector, traced
from ._state import State

_CACHE_BYTES = 3_000_000  # of the last-level cache that a thread's wavefront may fill
_WAVEFRONT_PLANES = 24  # from its first iteration to its last
_LEAST_STRIP = 24  # rows; shorter runs of memory end before the prefetcher has caught up
_LEAST_BAND_SAMPLES = 30_000  # below this, waking a thread costs more than it saves
_ROUND_SAMPLES = 400_000_000  # sample updates between two chances of Ctrl-C
_SUMS = len(Sums._fields)
_NO_STEPS = np.empty((0, len(Step._fields)))


def iterate(state: State, steps: Array, workers: int) -> None:
    """Run an iteration for each row of `steps`, which holds the fields of `Step`."""
    _run(state, steps, workers, np.empty((0, _SUMS)), None)


def measure(state: State, workers: int, steps: Array = _NO_STEPS, matched_duals: Array | None = None) -> Sums:
    """The terms of the certificate, after any `steps`: they are summed while the rows are still in the cache.

    E0's duals go into `matched_duals`, of shape (planes, rows, p, half).
    """
    sums = np.zeros((state.planes * state.rows, _SUMS))
    _run(state, steps, workers, sums, matched_duals)
    return Sums(*np.einsum("ij->j", sums).tolist())


def _run(state: State, steps: Array, workers: int, sums: Array, matched_duals: Array | None) -> None:
    """In rounds of stages. A stage is an iteration, or the measurement that follows the last."""
    threads, stages = _threads(state, workers), len(steps) + bool(len(sums))
    longest = max(_WAVEFRONT_PLANES // state.reach, _ROUND_SAMPLES // state.samples)
    if threads > 1:
        longest = min(longest, (state.planes // threads // state.reach - 1) // 2)
    rounds, size = -(-stages // longest), state.channels * state.layout.half
    geometry: tuple[Array, int, int, int] = state.extents, state.origin, state.row_stride, state.reach

    def advance(part: Array, spans: Array) -> None:
        duals = np.empty(size, state.memory.dtype) if matched_duals is None else matched_duals.ravel()
        outputs = sums, duals, size * (matched_duals is not None)
        depth, strip = _blocking(state, len(spans))
        _advance(state.memory, state.layout, part, spans, *geometry, depth, strip, *outputs)

    for first, last in pairwise(stages * index // rounds for index in range(rounds + 1)):
        share_out(partial(advance, steps[first:last]), state.planes, state.reach, last - first, threads)


def _threads(state: State, workers: int) -> int:
    return max(1, min(workers, state.samples // _LEAST_BAND_SAMPLES, state.planes // (7 * state.reach)))


def _blocking(state: State, iterations: int) -> tuple[int, int]:
    """How many iterations follow one another through the cache, and in strips of how many rows."""
    rows_in_cache = _CACHE_BYTES // (state.row_stride * state.memory.itemsize)
    most = _WAVEFRONT_PLANES // state.reach
    depth = -(-iterations // -(-iterations // most))
    strip = max(rows_in_cache // (depth * state.reach + 2), _LEAST_STRIP)
    return depth, strip if state.rows > strip else state.rows + depth * state.reach


@kernel
def _advance(
    memory: Array,
    layout: Layout,
    steps: Array,
    spans: Array,
    extents: Array,
    origin: int,
    row_stride: int,
    reach: int,
    depth: int,
    strip: int,
    sums: Array,
    matched_duals: Array,
    duals_stride: int,
) -> None:
    """Stage t updates the duals of planes spans[t, 0:2] and the pixels of planes spans[t, 2:4].

    A stage beyond the steps measures the former.
    """
    rows = extents.shape[1]
    for first in range(0, len(spans), depth):
        last = min(first + depth, len(spans))
        lag = (last - first - 1) * reach
        start, stop = min(spans[first, 0], spans[last - 1, 0]), max(spans[first, 3], spans[last - 1, 3])
        for top in range(0, rows + lag, strip):
            for front in range(start, stop + lag):
                for t in range(first, last):
                    behind = (t - first) * reach
                    plane = front - behind
                    duals, pixels = spans[t, 0] <= plane < spans[t, 1], spans[t, 2] <= plane < spans[t, 3]
                    begin, end = max(top - behind, 0), min(top + strip - behind, rows)
                    if t < len(steps) and (duals or pixels):
                        step = Step(steps[t, 0], steps[t, 1], steps[t, 2] > 0, steps[t, 3], steps[t, 4])
                        for row in range(begin, end):
                            visit = _visit(extents, origin, layout.across[0], row_stride, plane, row)
                            if visit.start < visit.stop:
                                _advance_row(memory, layout, (visit, step, duals, pixels))
                    elif duals:
                        for row in range(begin, end):
                            visit = _visit(extents, origin, layout.across[0], row_stride, plane, row)
                            index = plane * rows + row
                            _measure_row(
                                memory, layout, (visit, sums, index, matched_duals, index * duals_stride)
                            )


@inline
def _visit(extents: Array, origin: int, plane_stride: int, row_stride: int, plane: int, row: int) -> Visit:
    at = origin + plane * plane_stride + row * row_stride
    return Visit(at, (plane + row) & 1, extents[plane, row, 0], extents[plane, row, 1])


def reweight(state: State, scale: float, workers: int) -> None:
    """Majorise the log penalty of this scale at the current x."""

    def band(span: tuple[int, int]) -> None:
        _reweight(state.memory, state.layout, *span, state.extents, state.origin, state.row_stride, scale)

    threads = _threads(state, workers)
    map_threads(band, list(pairwise(state.planes * cut // threads for cut in range(threads + 1))), threads)


@kernel
def _reweight(
    memory: Array,
    layout: Layout,
    start: int,
    stop: int,
    extents: Array,
    origin: int,
    row_stride: int,
    scale: float,
) -> None:
    for plane in range(start, stop):
        for row in range(extents.shape[1]):
            _reweight_row(
                memory, layout, (_visit(extents, origin, layout.across[0], row_stride, plane, row), scale)
            )


def _scheme(layout: Layout) -> ModuleType:
    return _differences if layout.matched is None else _matching


@traced
def _advance_row(
    memory: Field, layout: Layout, visit: Visit, step: Step, duals: Index, pixels: Index
) -> None:
    _scheme(layout).advance(Row(memory, layout, visit), step, duals, pixels)


@traced
def _measure_row(
    memory: Field, layout: Layout, visit: Visit, sums: Field, index: Index, duals: Field, at: Index
) -> None:
    tally = Tally(row := Row(memory, layout, visit))
    channels = (at + layout.half * channel for channel in range(len(layout.low)))
    _scheme(layout).measure(row, tally, duals.at(*channels))
    tally.store(sums, index * _SUMS)


@traced
def _reweight_row(memory: Field, layout: Layout, visit: Visit, scale: Vector) -> None:
    _scheme(layout).reweight(Row(memory, layout, visit), scale)
