"""A row of the augmented ADMM where the differences that start at a pixel share one norm. Traced.

The pixel's duals lie in an ellipsoid whose half-axes are the bounds. Each axis steps in proportion to its squared
bound, and in that metric the projection only shrinks them all alike.
"""

from functools import reduce

from ._differences import each_pixel, taps, update_pixels
from ._row import Row, Step, Tally
from ._simd import Field, Index, Vector, stack

__all__ = ["measure", "update_duals", "update_pixels"]


def _neighbours(row: Row, at: Index, odd: int) -> list[Index]:
    return [taps(row, at, odd, (axis,), 1)[1] for axis in range(len(row.duals))]


def _radius(row: Row, at: Index) -> Vector:
    return reduce(Vector.at_least, (row.bound(axis, at) for axis in range(len(row.duals))))


def _on_ball(row: Row, duals: list[Vector]) -> Vector:
    return stack([dual * stretch for dual, stretch in zip(duals, row.layout.stretch, strict=True)])


def update_duals(row: Row, parity: Index, step: Step) -> None:
    for at, odd in each_pixel(row):
        neighbours = _neighbours(row, at, odd)
        jumps = [row.x[at] - row.x[neighbour] for neighbour in neighbours]
        rho = step.rho
        if row.mu is not None:
            least = row.mu[at]
            for jump, neighbour in zip(jumps, neighbours, strict=True):
                least = jump.if_known(least.at_most(row.mu[neighbour]), least)
            rho = (rho * least).at_least(step.least_rho)
        duals = [field[at] for field in row.duals]
        moved = [
            dual + jump.known() * (rho * pace)
            for dual, jump, pace in zip(duals, jumps, row.layout.pace, strict=True)
        ]
        shrink = (_radius(row, at) / _on_ball(row, moved).norm()).at_most(1.0) * step.relaxation
        for field, old, new in zip(row.duals, duals, moved, strict=True):
            field[at] = new * shrink + old * (1.0 - step.relaxation)


def measure(row: Row, parity: Index, tally: Tally, matched_duals: Field) -> None:
    for at, odd in each_pixel(row):
        tally.node(at, row.g[at])
        slopes = [
            (row.x[at] - row.x[neighbour]).known() * (stretch * pace)
            for neighbour, stretch, pace in zip(
                _neighbours(row, at, odd), row.layout.stretch, row.layout.pace, strict=True
            )
        ]
        tally.edge(at, _on_ball(row, [field[at] for field in row.duals]), stack(slopes), _radius(row, at))
        tally.flush()
