"""The order in which rows are visited: a cache-blocked wavefront, in bands that threads share.

Every row meets the same arithmetic on the same operands in any order, so the number of threads never shows
in the result.
"""

from itertools import pairwise
from types import ModuleType

import numpy as np

from .._base import Array
from ..runtime import inline, kernel, map_threads
from . import _differences, _matching
from ._row import Layout, Row, Step, Sums, Tally, Visit
from ._simd import Field, Index, Vector, traced
from ._state import State

_CACHE_BYTES = 3_000_000  # of the last-level cache that a thread's wavefront may fill
_WAVEFRONT_PLANES = 24  # from its first iteration to its last
_LEAST_STRIP = 24  # rows; shorter runs of memory end before the prefetcher has caught up
_LEAST_BAND_SAMPLES = 30_000  # below this, waking a thread costs more than it saves
_ROUND_SAMPLES = 400_000_000  # sample updates between two chances of Ctrl-C
_SUMS = len(Sums._fields)


def iterate(state: State, steps: Array, workers: int) -> None:
    """Run an iteration for each row of `steps`, which holds the fields of `Step`."""
    cuts = _cuts(state, workers)
    longest = max(_WAVEFRONT_PLANES // state.reach, _ROUND_SAMPLES // state.samples)
    if len(cuts) > 2:
        longest = min(longest, (int(np.diff(cuts).min()) // state.reach - 1) // 2)
    for part in np.array_split(steps, -(-len(steps) // longest)):
        _round(state, part, cuts, workers)


def _cuts(state: State, workers: int) -> list[int]:
    planes = state.planes
    bands = max(1, min(workers, state.samples // _LEAST_BAND_SAMPLES, planes // (7 * state.reach)))
    return [planes * band // bands for band in range(bands + 1)]


def _round(state: State, steps: Array, cuts: list[int], workers: int) -> None:
    """Advance each band as far as it can go alone, which is a trapezoid, then the wedges between them."""
    depth, strip = _blocking(state, len(steps))
    geometry = (state.extents, state.origin, state.row_stride, state.reach, depth, strip)

    def advance(regions: list[Array]) -> None:
        for spans in regions:
            _advance(state.memory, state.layout, steps, spans.clip(0, state.planes), *geometry)

    done = state.reach * np.arange(len(steps))
    due = done + state.reach
    if len(cuts) == 2:
        advance([np.tile([0, cuts[1], 0, cuts[1]], (len(steps), 1))])
        return
    bands = [[np.column_stack([a + done, b - due, a + due, b - due])] for a, b in pairwise(cuts)]
    first, *inner, last = (np.column_stack([c - due, c + done, c - due, c + due]) for c in cuts)
    map_threads(advance, bands, workers)
    map_threads(advance, [[first, last], *([wedge] for wedge in inner)], workers)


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
) -> None:
    """Iteration t updates the duals of planes spans[t, 0:2] and the pixels of planes spans[t, 2:4]."""
    rows = extents.shape[1]
    for first in range(0, len(steps), depth):
        last = min(first + depth, len(steps))
        lag = (last - first - 1) * reach
        start, stop = min(spans[first, 0], spans[last - 1, 0]), max(spans[first, 3], spans[last - 1, 3])
        for top in range(0, rows + lag, strip):
            for front in range(start, stop + lag):
                for t in range(first, last):
                    behind = (t - first) * reach
                    plane = front - behind
                    step = Step(steps[t, 0], steps[t, 1], steps[t, 2], steps[t, 3], steps[t, 4])
                    duals, pixels = spans[t, 0] <= plane < spans[t, 1], spans[t, 2] <= plane < spans[t, 3]
                    if not (duals or pixels):
                        continue
                    for row in range(max(top - behind, 0), min(top + strip - behind, rows)):
                        visit = _visit(extents, origin, layout.across[0], row_stride, plane, row)
                        if visit.start < visit.stop:
                            _advance_row(memory, layout, (visit, step, duals, pixels))


@inline
def _visit(extents: Array, origin: int, plane_stride: int, row_stride: int, plane: int, row: int) -> Visit:
    at = origin + plane * plane_stride + row * row_stride
    return Visit(at, (plane + row) & 1, extents[plane, row, 0], extents[plane, row, 1])


def measure(state: State, workers: int, matched_duals: Array | None = None) -> Sums:
    """The terms of the certificate. E0's duals go into `matched_duals`, of shape (planes, rows, p, half)."""
    sums = np.empty((state.planes * state.rows, _SUMS))
    size = state.channels * state.layout.half

    def band(span: tuple[int, int]) -> None:
        target = np.empty(size, state.memory.dtype) if matched_duals is None else matched_duals.ravel()
        geometry = (*span, state.extents, state.origin, state.row_stride)
        _measure(state.memory, state.layout, *geometry, sums, target, size * (matched_duals is not None))

    map_threads(band, list(pairwise(_cuts(state, workers))), workers)
    return Sums(*np.einsum("ij->j", sums).tolist())


@kernel
def _measure(
    memory: Array,
    layout: Layout,
    start: int,
    stop: int,
    extents: Array,
    origin: int,
    row_stride: int,
    sums: Array,
    duals: Array,
    duals_stride: int,
) -> None:
    for plane in range(start, stop):
        for row in range(extents.shape[1]):
            visit, index = (
                _visit(extents, origin, layout.across[0], row_stride, plane, row),
                plane * extents.shape[1] + row,
            )
            _measure_row(memory, layout, (visit, sums, index, duals, index * duals_stride))


def reweight(state: State, scale: float, workers: int) -> None:
    """Majorise the log penalty of this scale at the current x."""

    def band(span: tuple[int, int]) -> None:
        _reweight(state.memory, state.layout, *span, state.extents, state.origin, state.row_stride, scale)

    map_threads(band, list(pairwise(_cuts(state, workers))), workers)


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
