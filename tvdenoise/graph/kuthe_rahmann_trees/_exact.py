"""TreeOpt: dynamic programming on the derivative of each subtree's cost, which is piecewise linear."""

import math

import numpy as np

from ..._base import Array
from ...runtime import inline, kernel
from ._forest import Forest
from ._knots import LEFT, RIGHT, borrow, pop_until_zero, push, unite
from ._polling import Poll, carry_on, pieces
from ._terms import Terms, Units, entry

# Largest children come first, so at most log₂ n queues wait, each of at most log₂ n runs or so.
_MOST_QUEUES = 64


def solve_exactly(forest: Forest, terms: Terms, poll: Poll = carry_on) -> Array:
    """The minimiser by place, for a depth-first forest. It uses up `terms.y` and `terms.bound`."""
    n = len(terms.y)
    knots = np.empty((3 * n + 2, 2))  # two a node and scratch, of which little is ever touched
    runs = np.zeros((_MOST_QUEUES**2, 2), np.uint32)
    firsts, pulls = np.zeros(_MOST_QUEUES, np.int64), np.zeros(_MOST_QUEUES)
    queue = last = 0
    for start, stop in pieces(n, poll):
        queue, last = _sweep_up(
            start, stop, forest.parent, forest.chain, *terms, knots, runs, firsts, pulls, queue, last
        )
    _sweep_down(forest.parent, terms.y, terms.bound)
    return terms.y


@inline
def _crossing(y: float, slope: float, level: float, behind: float, ahead: float) -> float:
    """Where a piece is zero. It stays on the piece even if that is nearly flat, as at latent nodes."""
    return min(max(y - level / slope, behind), ahead) if slope > 0 else behind


@inline
def _clip(
    knots: Array,
    runs: Array,
    first: int,
    last: int,
    y: float,
    mu: float,
    pull: float,
    bound: float,
    far: float,
) -> tuple[float, float]:
    """Add μ(x − y) to a queue that rises from −pull to pull, clip it to ±bound, and say where."""
    slope, level, behind, ahead = pop_until_zero(knots, runs, first, last, LEFT, y, mu, bound - pull)
    if ahead == math.inf:  # past the last knot the piece is known, so rounding errors are shed
        slope, level = mu, bound + pull
    lower = _crossing(y, slope, level, max(behind, -far), min(ahead, far))
    rise, height, behind, ahead = pop_until_zero(knots, runs, first, last, RIGHT, -y, mu, bound - pull)
    if ahead == math.inf:
        rise, height = slope, 2 * bound - level
    upper = -_crossing(-y, rise, height, max(behind, -far), min(ahead, -lower))
    push(knots, runs, first, LEFT, lower, slope)
    push(knots, runs, last, RIGHT, upper, -rise)
    return lower, upper


@kernel
def _sweep_up(
    start: int,
    stop: int,
    parent: Array,
    chain: Array,
    values: Array,
    masses: Array,
    bounds: Array,
    units: Units,
    knots: Array,
    runs: Array,
    firsts: Array,
    pulls: Array,
    queue: int,
    last: int,
) -> tuple[int, int]:
    """Replace each node's value and bound by the ends of the interval in which it follows its parent.

    For each waiting queue, `firsts` holds its first run and `pulls` the sum of its children's bounds.
    `queue` is the topmost, and `last` its last run; they are returned, to go on from.
    """
    knots, runs = borrow(knots), borrow(runs)  # type: ignore[call-arg]
    span, spare = 2 * (units.high - units.low), 2 * len(parent) + 1
    far = max(units.high, -units.low) + 4 * span
    for place in range(start, stop):
        k = np.uint32(place)
        if k == 0 or parent[np.uint32(k - 1)] != k:  # a leaf: leave a row free for each node that inherits it
            row = runs[np.uint32(last), RIGHT] + chain[k] + 1
            queue += 1
            last += 1
            runs[np.uint32(last), LEFT], runs[np.uint32(last), RIGHT] = row + 1, row
            firsts[np.uint32(queue)], pulls[np.uint32(queue)] = last, 0.0
        first, pull, mu = firsts[np.uint32(queue)], pulls[np.uint32(queue)], entry(masses, place)
        # No more than this can pull on the edge. A larger bound would change nothing but swamp the sums.
        reach = pull + mu * span
        bound = min(bounds[k], reach)
        lower, upper = -far, far
        if mu > 0 or bound < reach:
            ends = _clip(knots, runs, first, last, values[k], mu, pull, bound, far)
            if bound < reach:
                lower, upper = ends
        if parent[k] == k:
            lower = upper = min(max((units.low + units.high) / 2, lower), upper)
            queue, last = queue - 1, first - 1
        elif chain[k] > 0:
            pulls[np.uint32(queue)] = bound
        else:
            queue -= 1
            pulls[np.uint32(queue)] += bound
            last = unite(knots, runs, firsts[np.uint32(queue)], last, spare)
        values[k], bounds[k] = lower, upper
    return queue, last


@kernel
def _sweep_down(parent: Array, lower: Array, upper: Array) -> None:
    for k in range(len(parent) - 1, -1, -1):
        lower[k] = min(max(lower[parent[k]], lower[k]), upper[k])
