"""A stack of mergeable double-ended queues of knots, where a piecewise linear derivative changes slope.

`knots` has a row (position, change of slope) per knot. A queue is one sorted run of rows, nearly always, or
else a few runs, each over twice as long as the next. `runs` holds the first and the last row of each. Merging
only runs of like length costs a knot O(log n) moves, where one sorted array would be quadratic on a star or
a comb. A new knot is always the least or the greatest, so it goes before the first run or after the last.
"""

import math
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..._base import Array
from ...runtime import inline

LEFT, RIGHT = 0, 1
POSITION, SLOPE = 0, 1

_SHORT = 24  # below this, a merge is cheaper than looking at two runs


@intrinsic
def borrow(_: Any, pairs: Any) -> Any:
    """In a kernel, a view of an (n, 2) argument that counts no references and whose width is a constant.

    numba would otherwise count references, atomically, around every merge.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(pairs)(context, builder, arguments[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        view.shape = builder.insert_value(view.shape, context.get_constant(types.intp, 2), 1)
        return view._getvalue()

    return pairs(pairs), build


@inline
def _outermost(knots: Array, runs: Array, run: int, side: int) -> float:
    if runs[np.uint32(run), LEFT] > runs[np.uint32(run), RIGHT]:
        return math.inf
    return (1 - 2 * side) * knots[runs[np.uint32(run), side], POSITION]


@inline
def pop_until_zero(
    knots: Array, runs: Array, first: int, last: int, side: int, y: float, slope: float, level: float
) -> tuple[float, float, float, float]:
    """Follow ``slope·(x − y) + level`` in from one side, dropping knots, to the piece where it is zero.

    From the right, everything is mirrored: x, y and the function change sign. Returns that piece's slope and
    level, and its two ends, which are infinite where there is no knot.
    """
    sign = 1 - 2 * side
    behind = -math.inf
    while True:
        nearest, ahead = np.uint32(first), _outermost(knots, runs, first, side)
        run = first
        while run < last:
            run += 1
            position = _outermost(knots, runs, run, side)
            if position < ahead:
                nearest, ahead = np.uint32(run), position
        if ahead == math.inf or slope * (ahead - y) + level >= 0:
            return slope, level, behind, ahead
        change = sign * knots[runs[nearest, side], SLOPE]
        runs[nearest, side] += sign
        slope += change
        level -= change * (ahead - y)
        behind = ahead


@inline
def push(knots: Array, runs: Array, run: int, side: int, position: float, change: float) -> None:
    row = np.uint32(runs[np.uint32(run), side] + 2 * side - 1)
    runs[np.uint32(run), side] = row
    knots[row, POSITION], knots[row, SLOPE] = position, change


@inline
def _length(runs: Array, run: int) -> int:
    return np.int64(runs[np.uint32(run), RIGHT]) - np.int64(runs[np.uint32(run), LEFT]) + 1  # type: ignore[return-value]


@inline
def _merge(knots: Array, runs: Array, lower: int, count: int, spare: int) -> None:
    """Merge the run after `lower`, of `count` knots, into it. The rows from `spare` on are scratch."""
    source = np.int64(runs[np.uint32(lower + 1), LEFT])
    head, tail = np.int64(runs[np.uint32(lower), LEFT]), np.int64(runs[np.uint32(lower), RIGHT])
    moved = 0
    while moved < count:
        target, row = np.uint32(spare + moved), np.uint32(source + moved)
        knots[target, POSITION], knots[target, SLOPE] = knots[row, POSITION], knots[row, SLOPE]
        moved += 1
    runs[np.uint32(lower), RIGHT] = tail + count
    while count > 0:
        target, row = np.uint32(tail + count), np.uint32(spare + count - 1)
        if tail >= head and knots[np.uint32(tail), POSITION] > knots[row, POSITION]:
            row, tail = np.uint32(tail), tail - 1
        else:
            count -= 1
        knots[target, POSITION], knots[target, SLOPE] = knots[row, POSITION], knots[row, SLOPE]


@inline
def unite(knots: Array, runs: Array, first: int, last: int, spare: int) -> int:
    """Make one queue of the runs `first` to `last`, and return its last run."""
    top = run = first
    while run < last:
        run += 1
        top += 1
        runs[np.uint32(top), LEFT] = runs[np.uint32(run), LEFT]
        runs[np.uint32(top), RIGHT] = runs[np.uint32(run), RIGHT]
        while top > first:
            count = _length(runs, top)
            # At most one run is too long for the scratch rows, so leaving it costs one run more.
            if _length(runs, top - 1) > max(2 * count, _SHORT) or spare + count > len(knots):
                break
            top -= 1
            _merge(knots, runs, top, count, spare)
    return top
