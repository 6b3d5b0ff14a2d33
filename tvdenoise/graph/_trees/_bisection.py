"""TreeApx: every node halves the interval that holds its value, all at once."""

import math

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ._forest import Forest
from ._polling import Poll, carry_on
from ._terms import Terms, entry

MOST_HALVINGS = 40  # beyond this, rounding would decide some of them


def halvings_for(width: float, delta: float) -> int:
    """Halvings until an interval's middle is within `delta` of all of it, with room for rounding."""
    return max(0, math.ceil(math.log2(width) - math.log2(delta) - 0.99)) if width > 0 else 0


def bisect(forest: Forest, terms: Terms, halvings: int, poll: Poll = carry_on) -> Array:
    """By place, a point within (high − low) / 2^(halvings + 1) of a minimiser."""
    n, units = len(terms.y), terms.units
    x, slope, move = np.full(n, (units.low + units.high) / 2), np.zeros(n), np.empty(n, np.int8)
    for done in range(halvings):
        poll()
        _decide(forest.parent, terms.y, terms.mu, terms.bound, x, slope, move)
        _move(forest.parent, move, x, math.ldexp(units.high - units.low, -2 - done))
    return x


@kernel
def _decide(parent: Array, y: Array, mu: Array, bounds: Array, x: Array, slope: Array, move: Array) -> None:
    """Find each subtree's derivative at its probe, and so its move: up, down, or 0 to follow the parent."""
    for k in range(len(parent)):
        above, bound = parent[k], bounds[k]
        derivative = slope[k] + entry(mu, k) * (x[k] - y[k])
        # Once two probes differ, their order is settled, and the edge pulls with its whole bound.
        # The sign of zero makes that ±bound for equal probes, without a branch.
        least, most = math.copysign(bound, -(x[k] - x[above])), math.copysign(bound, x[above] - x[k])
        slope[above] += min(max(derivative, least), most)
        slope[k] = 0.0
        move[k] = np.int8(derivative < least) - np.int8(derivative > most)


@kernel
def _move(parent: Array, move: Array, x: Array, step: float) -> None:
    for k in range(len(parent) - 1, -1, -1):
        direction = move[k] + (move[k] == 0) * move[parent[k]]
        move[k] = direction
        x[k] += step * direction
