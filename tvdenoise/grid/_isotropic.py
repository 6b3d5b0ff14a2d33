"""The duals of a pixel whose forward differences share one norm. Traced.

They lie in an ellipsoid whose half-axes are the bounds. Each axis steps in proportion to its squared bound, and in
that metric the projection only shrinks them all alike.
"""

from functools import reduce

from ._row import Row, Tally
from ._simd import Index, Vector, stack


def _radius(row: Row, at: Index) -> Vector:
    largest: Vector = reduce(Vector.at_least, row.layout.bounds)
    return largest * row.factors[0][at] if row.factors else largest


def _on_ball(row: Row, duals: list[Vector]) -> Vector:
    return stack([dual * stretch for dual, stretch in zip(duals, row.layout.stretch, strict=True)])


def ascend(row: Row, at: Index, jumps: list[Vector], rho: Vector) -> None:
    moved = [
        jump.if_known(field[at] + jump * (rho * pace), 0.0)
        for field, jump, pace in zip(row.duals, jumps, row.layout.pace, strict=True)
    ]
    shrink = (_radius(row, at) / _on_ball(row, moved).norm()).at_most(1.0)
    for field, dual in zip(row.duals, moved, strict=True):
        field[at] = dual * shrink


def measure(row: Row, at: Index, jumps: list[Vector], tally: Tally) -> None:
    scales = zip(jumps, row.layout.stretch, row.layout.pace, strict=True)
    slopes = stack([jump.known() * (stretch * pace) for jump, stretch, pace in scales])
    tally.edge(at, _on_ball(row, [field[at] for field in row.duals]), slopes, _radius(row, at))
