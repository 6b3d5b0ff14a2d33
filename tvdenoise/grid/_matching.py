"""A row of the matching-split ADMM (Yu, Yang and Zhang, Algorithm 1) with the checkerboard E0. Traced.

E0 pairs a pixel s whose coordinates have an even sum with the next pixel t of its row. Every other edge of
the row leads from a t to the next s, so their duals take half a field.
"""

from ._row import Row, Step, Tally
from ._simd import Field, Index, Trail, Vector, total


def _pairs(row: Row) -> tuple[Index, Index, Index]:
    """The offsets of the first s and the first t, and the number of pairs. An odd row starts in the padding."""
    half, parity = row.layout.half, row.visit.parity
    return parity * (half - 1), (1 - parity) * half, (row.layout.width + parity + 1) // 2


def advance(row: Row, step: Step, duals: Index, pixels: Index) -> None:
    first_s, first_t, pairs = _pairs(row)
    with duals.if_set():
        for k in row.memory.lanes(pairs):
            _update_duals(row, step, k, first_s + k, first_t + k)
    with pixels.if_set():
        trail = Trail(row.x)
        for k in row.memory.lanes(pairs):
            _update_pair(row, step, k, first_s + k, first_t + k, trail)


def _update_duals(row: Row, step: Step, k: Index, s: Index, t: Index) -> None:
    across = row.layout.across
    edges = [(axis, at, at, at + stride) for axis, stride in enumerate(across) for at in (s, t)]
    edges.append((len(across), k, t, s + 1))
    jumps = [row.x[start] - row.x[end] for _, _, start, end in edges]
    for (kind, slot, start, end), jump in zip(edges, jumps, strict=True):
        rho = step.rho if row.mu is None else step.edge_rho(row.mu[start].at_most(row.mu[end]))
        row.ascend(kind, slot, start, jump, rho)


def _update_pair(row: Row, step: Step, k: Index, s: Index, t: Index, trail: Trail) -> None:
    along = len(row.layout.across)
    onwards = row.duals[along][k]
    into_s, into_t = _inflow(row, s) - trail.behind(onwards), _inflow(row, t) + onwards
    x_s, x_t = row.x[s], row.x[t]
    move_s, mobility_s = row.descend(s, into_s, step)
    move_t, mobility_t = row.descend(t, into_t, step)
    difference, bound = (x_s - x_t + (move_s - move_t)).known(), row.bound(along, s)
    if row.mu is None:
        pull_s = pull_t = (difference * 0.5).project(bound * mobility_s)
    else:
        q = (difference / (mobility_s + mobility_t)).project(bound)
        pull_s, pull_t = q * mobility_s, q * mobility_t
    row.x[s] = x_s + (move_s - pull_s)
    row.x[t] = x_t + (move_t + pull_t)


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
