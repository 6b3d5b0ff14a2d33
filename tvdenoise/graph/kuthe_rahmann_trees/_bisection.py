"""TreeApx: every node halves the interval that holds its value, all at once."""

import math

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ._forest import Forest
from ._polling import Poll, carry_on
from ._terms import Terms

MOST_HALVINGS = 40  # beyond this, rounding would decide some of them


def halvings_for(width: float, delta: float) -> int:
    """Halvings until an interval's middle is within `delta` of all of it, with room for rounding."""
    return max(0, math.ceil(math.log2(width) - math.log2(delta) - 0.99)) if width > 0 else 0


def bisect(forest: Forest, terms: Terms, halvings: int, poll: Poll = carry_on) -> Array:
    """By place, a point within (high − low) / 2^(halvings + 1) of a minimiser."""
    n, units = len(terms.y), terms.units
    x, bounds, move = np.full(n, (units.low + units.high) / 2), terms.bound.copy(), np.empty(n, np.int8)
    own = terms.mu * (x - terms.y)  # a node's derivative at its probe, with the pull of its cut edges
    slope, whole, parted = own.copy(), np.ones(n, np.bool_), np.empty(n + 1, np.uint32)
    for done in range(halvings):
        poll()
        _decide(forest.parent, bounds, slope, move)
        count = _follow(forest.parent, move, whole, parted)
        _cut(parted[:count], forest.parent, move, whole, bounds, own)
        _move(move, math.ldexp(units.high - units.low, -2 - done), terms.mu, x, own, slope)
    return x


@kernel
def _decide(parent: Array, bounds: Array, slope: Array, move: Array) -> None:
    """Find each subtree's derivative at its probe, and so its move: up, down, or 0 to follow the parent."""
    for k in range(len(parent)):
        derivative, bound = slope[k], bounds[k]
        slope[parent[k]] += min(max(derivative, -bound), bound)
        move[k] = np.int8(derivative < -bound) - np.int8(derivative > bound)


@kernel
def _follow(parent: Array, move: Array, whole: Array, parted: Array) -> int:
    """Hand the moves down, and list the edges, whole until now, whose probes part. It takes no branch."""
    count = np.uint32(0)
    for place in range(len(parent) - 1, -1, -1):
        k = np.uint32(place)
        own, above = move[k], move[parent[k]]
        direction = own | (above & ((own & 1) - 1))
        move[k], parted[count] = direction, k
        count += np.uint32((direction != above) & whole[k])
    return int(count)


@kernel
def _cut(parted: Array, parent: Array, move: Array, whole: Array, bounds: Array, own: Array) -> None:
    """Once two probes part, their order is settled, and the edge pulls with its whole bound."""
    for k in parted:
        pull = math.copysign(bounds[k], np.float64(move[k] - move[parent[k]]))
        own[k] += pull
        own[parent[k]] -= pull
        bounds[k], whole[k] = 0.0, False


@kernel
def _move(move: Array, step: float, mu: Array, x: Array, own: Array, slope: Array) -> None:
    if len(mu) == 1:
        change = mu[0] * step
        for k in range(len(x)):
            own[k] += change * move[k]
    else:
        for k in range(len(x)):
            own[k] += mu[k] * step * move[k]
    for k in range(len(x)):
        x[k] += step * move[k]
        slope[k] = own[k]
