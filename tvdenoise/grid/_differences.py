"""A row of Zhu's augmented ADMM, where A stacks the first differences and perhaps the second ones. Traced.

With first differences alone this is the matching split with E0 empty, which is the network lasso.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

from ._row import Row, Step, Tally
from ._simd import Field, Index, Vector, total


def _kinds(row: Row) -> list[tuple[int, ...]]:
    """The axes that each kind of difference is taken along."""
    axes = range(len(row.layout.across) + 1)
    seconds = combinations_with_replacement(axes, 2) if row.has_curvature else ()
    return [*((axis,) for axis in axes), *seconds]


def each_pixel(row: Row) -> Iterator[tuple[Index, int]]:
    """Loops over the even columns, then the odd ones."""
    for odd in (0, 1):
        for k in row.memory.lanes((row.layout.width + 1 - odd) // 2):
            yield k + row.layout.half * odd, odd


def taps(row: Row, at: Index, odd: int, axes: tuple[int, ...], direction: int) -> list[Index]:
    """The pixels of a forward difference, or of its transpose, signed +, − or +, −, −, +."""
    across, half = row.layout.across, row.layout.half

    def moved(*along: int) -> Index:
        shift, column_parity = divmod(odd + direction * along.count(len(across)), 2)
        rows = sum(across[axis] * direction for axis in along if axis < len(across))
        return at + half * (column_parity - odd) + shift + rows

    return [at, moved(*axes)] if len(axes) == 1 else [at, moved(axes[0]), moved(axes[1]), moved(*axes)]


def _difference(field: Field, pixels: list[Index]) -> Vector:
    first = field[pixels[0]] - field[pixels[1]]
    return first if len(pixels) == 2 else first - (field[pixels[2]] - field[pixels[3]])


def update_duals(row: Row, parity: Index, step: Step) -> None:
    for at, odd in each_pixel(row):
        stencils = [taps(row, at, odd, axes, 1) for axes in _kinds(row)]
        differences = [
            _difference(row.x, pixels) for pixels in stencils
        ]  # before any store, so loads are shared
        for kind, (pixels, difference) in enumerate(zip(stencils, differences, strict=True)):
            row.ascend(kind, at, tuple(pixels), difference, step)


def update_pixels(row: Row, parity: Index, step: Step) -> None:
    for at, odd in each_pixel(row):
        flows = [
            _difference(row.duals[kind], taps(row, at, odd, axes, -1))
            for kind, axes in enumerate(_kinds(row))
        ]
        x = row.x[at]
        move, _ = row.descend(at, total(flows), step)
        if row.has_curvature and row.mu is not None:
            move = row.mu[at].where(">", 0.0, move, row.confine(at, x + move) - x)
        row.x[at] = x + move * step.relaxation


def measure(row: Row, parity: Index, tally: Tally, matched_duals: Field) -> None:
    for at, odd in each_pixel(row):
        tally.node(at, row.g[at])
        for kind, axes in enumerate(_kinds(row)):
            difference = _difference(row.x, taps(row, at, odd, axes, 1))
            tally.edge(at, row.duals[kind][at], difference, row.bound(kind, at))
        tally.flush()


def reweight(row: Row, scale: Vector) -> None:
    """Set each edge's factor to the slope of the log penalty at the current x."""
    for at, odd in each_pixel(row):
        for axis in range(len(row.layout.across) + 1):
            jump = _difference(row.x, taps(row, at, odd, (axis,), 1)).known().norm()
            row.factors(axis)[at] = scale / (scale + jump)
