"""A row of Zhu's augmented ADMM, where A stacks the first differences and perhaps the second ones. Traced.

With first differences alone this is the matching split with E0 empty, which is the network lasso. A dual needs
the old x ahead of it, and a pixel the new duals behind it, so one pass along the row renews both.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement

from . import _isotropic
from ._row import Row, Step, Tally
from ._simd import Field, Index, Trail, Vector, loop, total

Axes = tuple[int, ...]


def _kinds(row: Row) -> list[Axes]:
    """The axes that each kind of difference is taken along. The row's own axis is the last."""
    axes = range(len(row.layout.across) + 1)
    seconds = combinations_with_replacement(axes, 2) if row.has_curvature else ()
    return [*((axis,) for axis in axes), *seconds]


def _cells(row: Row) -> Iterator[Index]:
    return loop(row.visit.start * row.cell_size, row.visit.stop * row.cell_size, row.cell_size)


def _differences(row: Row, at: Index) -> list[Vector]:
    """The forward differences of x in one cell, of every kind."""
    across, size = row.layout.across, row.cell_size
    along = len(across)

    @cache
    def difference(axes: Axes, moves: Axes) -> Vector:
        if axes:
            return difference(axes[1:], moves) - difference(axes[1:], tuple(sorted((*moves, axes[0]))))
        place = sum((across[axis] for axis in moves if axis != along), at)
        if along not in moves:
            return row.x[place]
        following = row.x[place + size]
        if set(moves) == {along}:  # every stencil that passes the row's end has this pixel
            following = (row.visit.stop * size - size - at).choose(following, math.nan)
        return row.x[place].slid(following, moves.count(along))

    return [difference(axes, ()) for axes in _kinds(row)]


def _divergence(row: Row, at: Index, trails: tuple[Trail, Trail]) -> Vector:
    """Aᵀα. What is differenced along the row is summed first, so that few vectors have to slide."""
    across = row.layout.across

    def backwards(field: Field, place: Index, axes: Axes) -> Vector:
        if not axes:
            return field[place]
        return backwards(field, place, axes[1:]) - backwards(field, place - across[axes[0]], axes[1:])

    by_order: list[list[Vector]] = [[], [], []]
    for field, axes in zip(row.duals, _kinds(row), strict=True):
        others = tuple(axis for axis in axes if axis < len(across))
        by_order[len(axes) - len(others)].append(backwards(field, at, others))
    for order in (2, 1):
        if by_order[order]:
            flow = total(by_order[order])
            by_order[order - 1].append(flow - trails[order - 1].behind(flow))
    return total(by_order[0])


def advance(row: Row, step: Step, duals: Index, pixels: Index) -> None:
    trails = Trail(row.x), Trail(row.x)
    for at in _cells(row):
        if row.has_curvature and len(row.layout.across) == 2:
            _prefetch_next_row(row, at, step)
        with duals.if_set():
            _update_duals(row, at, step)
        with pixels.if_set():
            x = row.x[at]
            move, _ = row.descend(at, _divergence(row, at, trails), step)
            row.x[at] = x = x + move
            if row.has_curvature and row.mu is not None:
                with row.layout.latent.if_set():
                    row.x[at] = row.confine(at, x)


def _prefetch_next_row(row: Row, at: Index, step: Step) -> None:
    """What that row is the first to read. The processor cannot follow so many streams by itself."""
    plane, next_row = row.layout.across
    at = at + next_row
    for field in (row.y, row.mu, row.least_mu):
        if field is not None:
            field.prefetch(at)
    with step.keeps_g.if_set():
        row.g.prefetch(at)
    for ahead in (next_row * 2, next_row + plane, plane * 2):
        row.x.prefetch(at + ahead)
    for field, axes in zip(row.duals, _kinds(row), strict=True):
        for behind in range(axes.count(0) + 1):
            field.prefetch(at - plane * behind)


def _update_duals(row: Row, at: Index, step: Step) -> None:
    rho = step.rho if row.least_mu is None else step.edge_rho(row.least_mu[at])
    differences = _differences(row, at)
    if row.layout.stretch is not None:
        _isotropic.ascend(row, at, differences, rho)
        return
    for kind, difference in enumerate(differences):
        row.ascend(kind, at, at, difference, rho)


def measure(row: Row, tally: Tally, matched_duals: Field) -> None:
    for at in _cells(row):
        tally.node(at, row.g[at])
        if row.layout.stretch is not None:
            _isotropic.measure(row, at, _differences(row, at), tally)
        else:
            for kind, difference in enumerate(_differences(row, at)):
                tally.edge(at, row.duals[kind][at], difference, row.bound(kind, at))
        tally.flush()


def reweight(row: Row, scale: Vector) -> None:
    """Set each edge's factor to the slope of the log penalty at the current x."""
    for at in _cells(row):
        for factors, jump in zip(row.factors, _differences(row, at), strict=True):
            factors[at] = scale / (scale + jump.known().norm())
