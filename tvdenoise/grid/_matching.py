"""A row of the matching-split ADMM (Yu, Yang and Zhang, Algorithm 1) with the checkerboard E0. Traced.

E0 pairs a pixel s whose coordinates have an even sum with the next pixel t of its row. Every other edge of
the row leads from a t to the next s, so their duals take half a field.
"""

from ._row import Row, Step, Tally
from ._simd import Field, Index, Vector, total


def _pairs(row: Row) -> tuple[Index, Index, Index]:
    """The offsets of the first s and the first t, and the number of pairs. An odd row starts in the padding."""
    half, parity = row.layout.half, row.visit.parity
    return parity * (half - 1), (1 - parity) * half, (row.layout.width + parity + 1) // 2


def advance(row: Row, step: Step, duals: Index, pixels: Index) -> None:
    with duals.if_set():
        _update_duals(row, step)
    with pixels.if_set():
        _update_pixels(row, step)


def _rho(row: Row, step: Step, s: Index, t: Index) -> Vector:
    return step.rho if row.mu is None else step.edge_rho(row.mu[s].at_most(row.mu[t]))


def _update_duals(row: Row, step: Step) -> None:
    first_s, first_t, pairs = _pairs(row)
    for k in row.memory.lanes(pairs):
        t, next_s = first_t + k, first_s + k + 1
        row.ascend(len(row.layout.across), k, t, row.x[t] - row.x[next_s], _rho(row, step, t, next_s), step)
    for at in row.memory.lanes(row.pitch):
        x = row.x[at]
        for axis, stride in enumerate(row.layout.across):
            row.ascend(axis, at, at, x - row.x[at + stride], _rho(row, step, at, at + stride), step)


def _update_pixels(row: Row, step: Step) -> None:
    first_s, first_t, pairs = _pairs(row)
    along = len(row.layout.across)
    for k in row.memory.lanes(pairs):
        s, t = first_s + k, first_t + k
        into_s, into_t = _inflow(row, s) - row.duals[along][k - 1], _inflow(row, t) + row.duals[along][k]
        x_s, x_t = row.x[s], row.x[t]
        move_s, mobility_s = row.descend(s, into_s, step)
        move_t, mobility_t = row.descend(t, into_t, step)
        difference, bound = (x_s - x_t + (move_s - move_t)).known(), row.bound(along, s)
        if row.mu is None:
            pull_s = pull_t = (difference * 0.5).project(bound * mobility_s)
        else:
            q = (difference / (mobility_s + mobility_t)).project(bound)
            pull_s, pull_t = q * mobility_s, q * mobility_t
        row.x[s] = x_s + (move_s - pull_s) * step.relaxation
        row.x[t] = x_t + (move_t + pull_t) * step.relaxation


def _inflow(row: Row, at: Index) -> Vector:
    return total(
        [row.duals[axis][at] - row.duals[axis][at - stride] for axis, stride in enumerate(row.layout.across)]
    )


def measure(row: Row, tally: Tally, matched_duals: Field) -> None:
    first_s, first_t, pairs = _pairs(row)
    along = len(row.layout.across)
    for k in row.memory.lanes(pairs):
        s, t = first_s + k, first_t + k
        matched_duals[k] = q = _best_matched_dual(row, s, t).known().project(row.bound(along, s))
        tally.edge(s, q, row.x[s] - row.x[t], row.bound(along, s))
        tally.edge(t, row.duals[along][k], row.x[t] - row.x[s + 1], row.bound(along, t))
        for at, divergence in ((s, row.g[s] + q), (t, row.g[t] - q)):
            tally.node(at, divergence)
            for axis, stride in enumerate(row.layout.across):
                tally.edge(at, row.duals[axis][at], row.x[at] - row.x[at + stride], row.bound(axis, at))
        tally.flush()


def _best_matched_dual(row: Row, s: Index, t: Index) -> Vector:
    """Given the other duals, the one that raises the dual objective most. So E0's duals need no storage."""
    if row.mu is None:
        return (row.y[s] - row.y[t] - (row.g[s] - row.g[t])) * 0.5
    mu_s, mu_t = row.floored_mu(s), row.floored_mu(t)
    share_s, share_t = mu_t / (mu_s + mu_t), mu_s / (mu_s + mu_t)
    return (row.y[s] - row.y[t]) * mu_s * share_s - row.g[s] * share_s + row.g[t] * share_t


def reweight(row: Row, scale: Vector) -> None:
    """Set each edge's factor to the slope of the log penalty at the current x."""
    half = row.layout.half
    for k in row.memory.lanes((row.layout.width + 1) // 2):
        for at, following in ((k, k + half), (k + half, k + 1)):
            neighbours = [*(at + stride for stride in row.layout.across), following]
            for factors, neighbour in zip(row.factors, neighbours, strict=True):
                factors[at] = scale / (scale + (row.x[at] - row.x[neighbour]).known().norm())
