"""What happens in one place for a moment: boxes in space and time where more than noise was removed."""

import math
from collections.abc import Callable

import numpy as np

from ..._base import Array
from ...runtime import kernel, map_threads
from ._grain import Grain, Shape, box_sums

_SIGNIFICANT = 6.0  # deviations of a box's sum; noise alone gets there in two boxes of a billion
_WORTHWHILE = 3.0  # what must be left of a significant box, once clearer ones have been given back
_PLAIN = 9.0  # an event this clear within one frame shows its outline there
_DURATIONS = (1, 2, 4, 8, 16)  # frames
_SURROUND = 2  # pixels around a plain event that are solved with it
_AXES = 4  # of the kernels: time, and three of space


class Events:
    """The significant boxes of one channel's residual: (frames, *shape), in σ, and zero where not observed."""

    def __init__(self, residual: Array, grain: Grain, workers: int, poll: Callable[[], None]) -> None:
        def scan(box: Shape) -> Array:
            poll()
            return _scan(residual, box, grain.boxes[box])

        self.shape = residual.shape
        found = np.concatenate(map_threads(scan, list(grain.boxes), workers))
        found = found[np.argsort(-found[:, 0], kind="stable")]
        self.scores, self.deviations = found[:, 0], found[:, 1].copy()
        self.corners, self.sizes = (
            part.astype(np.intp, order="C") for part in np.split(found[:, 2:], 2, axis=1)
        )

    def plain(self) -> Array | None:
        """The pixels around the events that single frames show plainly, if there are any."""
        chosen = (self.scores > _PLAIN) & (self.sizes[:, 0] == 1)
        if not chosen.any():
            return None
        support, around = np.zeros(self.shape, bool), np.array([0, *(_SURROUND,) * (_AXES - 1)])
        starts = self.corners[chosen]
        _mark(_with_all_axes(support), (starts - around).clip(0), starts + self.sizes[chosen] + around)
        return support

    def pursue(self, residual: Array, observed: Array) -> None:
        """Take each box's mean out of the residual, the clearest first, if enough of it is left by then."""
        if len(self.scores):
            arrays = _with_all_axes(residual), _with_all_axes(np.ascontiguousarray(observed))
            _pursue(*arrays, self.corners, self.corners + self.sizes, _WORTHWHILE * self.deviations)


def _with_all_axes(array: Array) -> Array:
    return np.expand_dims(array, tuple(range(1, 1 + _AXES - array.ndim)))


def _scan(residual: Array, box: Shape, deviation: float) -> Array:
    """A row per significant box of this shape: its score, its deviation, its corner and its size."""
    rows, box = [np.empty((0, 2 + 2 * _AXES))], (1,) * (_AXES - 1 - len(box)) + box
    sums = _with_all_axes(residual)
    if any(side > size for side, size in zip(box, sums.shape[1:], strict=True)):
        return rows[0]
    sums = box_sums(sums, box)
    for duration in (length for length in _DURATIONS if length <= len(residual)):
        if half := duration // 2:
            sums = sums[:-half] + sums[half:]
        spread = deviation * math.sqrt(duration)
        if max(sums.max(), -sums.min()) > _SIGNIFICANT * spread:
            corners = _peaks(np.abs(sums), _SIGNIFICANT * spread)
            scores = np.abs(sums[corners]) / spread
            rows.append(np.column_stack(np.broadcast_arrays(scores, spread, *corners, duration, *box)))
    return np.concatenate(rows)


def _peaks(heights: Array, least: float) -> tuple[Array, ...]:
    """The places above `least` that are highest among their neighbours along at least one axis of space."""
    places = np.unravel_index(np.flatnonzero(heights > least), heights.shape)
    is_peak = np.full(len(places[0]), heights[0].size == 1)
    for axis in (axis for axis in range(1, _AXES) if heights.shape[axis] > 1):
        beside = ((places[axis] + step).clip(0, heights.shape[axis] - 1) for step in (-1, 1))
        highest = np.maximum(*(heights[*places[:axis], at, *places[axis + 1 :]] for at in beside))
        is_peak |= heights[places] >= highest
    return tuple(along[is_peak] for along in places)


@kernel
def _mark(support: Array, starts: Array, stops: Array) -> None:
    for box in range(len(starts)):
        a, b = starts[box], stops[box]
        support[a[0] : b[0], a[1] : b[1], a[2] : b[2], a[3] : b[3]] = True


@kernel
def _pursue(residual: Array, observed: Array, starts: Array, stops: Array, limits: Array) -> None:
    for box in range(len(starts)):
        a, b = starts[box], stops[box]
        total, count = 0.0, 0
        for t in range(a[0], b[0]):
            for z in range(a[1], b[1]):
                for y in range(a[2], b[2]):
                    for x in range(a[3], b[3]):
                        total += residual[t, z, y, x]
                        count += observed[t, z, y, x]
        if abs(total) > limits[box]:
            for t in range(a[0], b[0]):
                for z in range(a[1], b[1]):
                    for y in range(a[2], b[2]):
                        for x in range(a[3], b[3]):
                            residual[t, z, y, x] -= observed[t, z, y, x] * total / count
