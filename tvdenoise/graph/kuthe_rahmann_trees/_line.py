"""Exact solvers on a path."""

import math

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ._exact import solve_exactly
from ._forest import path
from ._polling import Poll, carry_on
from ._terms import arrange, restore

_VISITS = 6  # per sample, before the scan gives way; noise takes two or three


def solve_line(y: Array, mu: Array, lam: Array, poll: Poll = carry_on) -> Array:
    """LineLas, in linear time. `mu` and `lam` hold a number per node and per edge, or one for all."""
    forest = path(len(y))
    terms = arrange(forest, y, mu, lam)
    return restore(forest, solve_exactly(forest, terms, poll), terms.units)


def scan_line(y: Array, lam: float) -> Array | None:
    """The quick way for μ = 1 and one λ, or None if it is not quick here or `y` is not finite."""
    x = np.empty(len(y))
    return x if _scan(y, lam, x, _VISITS * len(y) + 1000) else None


@kernel
def _scan(y: Array, lam: float, x: Array, budget: int) -> bool:
    """Grow each constant segment until no level keeps every running sum of residuals within ±λ.

    This is the taut string without its hulls. It looks at samples again after each jump, which is quadratic
    on smooth ramps, hence the `budget` of visits. Levels are relative to the segment's first sample.
    """
    n, start, carried = len(y), 0, 0.0
    while start < n:
        base, total, count = y[np.uint64(start)], carried, 1.0
        floor, ceiling = total - lam, total + lam
        k = floor_end = ceiling_end = start
        end, level = n - 1, total
        while k < n - 1:
            k += 1
            count += 1.0
            total += y[np.uint64(k)] - base
            slack, share = lam if k < n - 1 else 0.0, 1.0 / count
            least, most = (total - slack) * share, (total + slack) * share
            if most < floor:
                end, level, carried = floor_end, floor, lam
                break
            if least > ceiling:
                end, level, carried = ceiling_end, ceiling, -lam
                break
            floor_end, ceiling_end = k if least >= floor else floor_end, k if most <= ceiling else ceiling_end
            floor, ceiling, level = max(floor, least), min(ceiling, most), least
        budget -= k - start + 1
        level += base
        if budget < 0 or not math.isfinite(total + level):
            return False
        if start + 4 <= n:  # most segments are short: writing past their end saves a mispredicted loop
            for ahead in range(4):
                x[np.uint64(start + ahead)] = level
            start += 4
        while start <= end:
            x[np.uint64(start)] = level
            start += 1
        start = end + 1
    return True
