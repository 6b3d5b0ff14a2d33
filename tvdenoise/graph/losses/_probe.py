"""What can be learnt of a loss from its prox alone."""

import numpy as np

from ..._base import Array
from ..core import norm
from ._protocol import Oracle


def probe(loss: Oracle) -> tuple[float, Array]:
    """The loss's curvature within a factor of ten, and a first x.

    The prox at 0 shrinks as 1/c once c is above the curvature, and hardly changes below it.
    """
    prox, origin, ones = loss.stepper(), np.zeros(loss.shape), np.ones(loss.shape[0])
    first = x = prox(origin, ones)
    c, direction = 1.0, 0.1
    for attempt in range(24):
        other = prox(origin, c * direction * ones)
        near, far = sorted([norm(x), norm(other)])
        stiff = far > 3 * near
        if attempt == 0 and not stiff:
            direction = 10.0
        elif stiff == (direction > 1):
            return c, x if stiff else other
        elif direction > 1 and (c >= 1e12 or near == 0):  # constraints or a minimum at 0 hide the curvature
            break
        else:
            c, x = c * direction, other
    return 1.0, first


def own_minimisers(loss: Oracle, x: Array, curvature: float, wanted: Array) -> Array:
    """x with the `wanted` rows at their own minimisers, by proximal steps, lengthened when slow."""
    if not wanted.any():
        return x
    prox, x, moving = loss.stepper(exact=True), x.copy(), wanted
    c, values, strides = np.full(len(x), curvature), np.full(len(x), np.inf), np.full(len(x), np.inf)
    for _ in range(100):
        new = prox(x, np.where(moving, c, curvature))
        reached, before, strides = loss.values(new), strides, np.linalg.norm(new - x, axis=1)
        better = moving & (reached + 1e-15 * np.abs(reached) < values)
        x[better], values[better] = new[better], reached[better]
        moving = better & (strides > 1e-12 * np.linalg.norm(x, axis=1))
        c = np.maximum(np.where(strides > before / 3, c / 8, c), 1e-12 * curvature)
        if not moving.any():
            break
    if (runaway := moving & (strides > before / 2) & (strides > 1e-3 * np.linalg.norm(x, axis=1))).any():
        raise ValueError(
            f"the loss has no minimum at node {runaway.argmax()}, which no edge holds; bound it below"
        )
    return x
