"""A problem's numbers, in a forest's order and in units where nothing overflows or cancels."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...runtime import inline, kernel
from ._forest import Forest


class Units(NamedTuple):
    """Values become (y − centre)·scale, between `low` and `high`, and μ becomes μ·mass, all exactly."""

    centre: float
    scale: float
    mass: float
    low: float
    high: float


class Terms(NamedTuple):
    """y, μ and the bound of the edge to the parent, by place. `mu` may be of length 1, for every node."""

    y: Array
    mu: Array
    bound: Array
    units: Units


def measure(y: Array, mu: Array) -> Units:
    """Units for the observed values, which are finite. There must be one."""
    observed = y if mu.min() > 0 else y[mu > 0]
    low, high = float(observed.min()), float(observed.max())
    # Subtracting is exact within a factor of two, and gains nothing beyond it.
    centre = low if high / 2 <= low and low > 0 else high if low / 2 >= high and high < 0 else 0.0
    low, high = low - centre, high - centre
    scale = _reciprocal(max(high, -low))
    return Units(centre, scale, _reciprocal(float(mu.max())), low * scale, high * scale)


def _reciprocal(value: float) -> float:
    """The power of two that takes `value` to between 1 and 2, as far as there is one."""
    return math.ldexp(1.0, min(max(1 - math.frexp(value)[1], -1022), 1022))


def arrange(forest: Forest, y: Array, mu: Array, lam: Array) -> Terms:
    """`mu` and `lam` hold a number per label, or one for all."""
    n = len(y)
    terms = Terms(np.empty(n), np.empty(len(mu)), np.empty(n), measure(y, mu))
    _gather(forest.node, forest.parent, y, mu, lam, *terms)
    return terms


def restore(forest: Forest, x: Array, units: Units) -> Array:
    """A solution by place, as one by label in the data's units."""
    out = np.empty(len(x))
    _scatter(forest.node, x, units, out)
    return out


@inline
def entry(values: Array, index: int) -> float:
    """`values[index]`, where a single value stands for all."""
    return values[np.uint32(min(index, len(values) - 1))]


@kernel
def _gather(
    node: Array,
    parent: Array,
    y: Array,
    mu: Array,
    lam: Array,
    values: Array,
    masses: Array,
    bounds: Array,
    units: Units,
) -> None:
    for k in range(len(masses)):
        masses[k] = entry(mu, node[k]) * units.mass
    for k in range(len(node)):
        value, bound = (
            (y[node[k]] - units.centre) * units.scale,
            entry(lam, node[k]) * units.scale * units.mass,
        )
        values[k] = value if entry(masses, k) > 0 else units.low
        bounds[k] = bound if parent[k] != k else 0.0


@kernel
def _scatter(node: Array, x: Array, units: Units, out: Array) -> None:
    inverse = 1 / units.scale
    for k in range(len(node)):
        out[node[k]] = min(max(x[k], units.low), units.high) * inverse + units.centre
