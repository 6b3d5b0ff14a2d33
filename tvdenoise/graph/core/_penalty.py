"""The cost of an edge of length d: bound·d, or bound·ε·log(1 + d/ε) with ε the `log_scale`."""

import math

import numpy as np

from ..._base import Array
from ...runtime import reordering_kernel
from ._network import Network, in_chunks


def lengths(edges: Array, x: Array) -> Array:
    """‖x_s − x_t‖ for every edge."""
    out = np.empty(len(edges))
    _lengths(edges, x, out)
    return out


def penalty(network: Network, x: Array, log_scale: float | None = None) -> float:
    costs = lengths(network.edges, x)
    if log_scale is not None:
        costs = log_scale * np.log1p(costs / log_scale)
    return float(np.einsum("e,e->", network.bounds, costs))


def ascend(
    network: Network, log_scale: float | None, x: Array, dual: Array, steps: Array, workers: int
) -> tuple[Array, Array]:
    """The ADMM's z- and u-updates in one: α⁺ = v − step·z, where z is the penalty's prox at v = α + step·Dx.

    Also gives the edges where z = 0.
    """
    out, fused = np.empty_like(dual), np.empty(len(dual), np.bool_)
    arguments = (network.edges, network.bounds, log_scale or 0.0, x, dual, steps, out, fused)
    in_chunks(_ascend, len(dual), x.shape[1], workers, *arguments)
    return out, fused


@reordering_kernel
def _lengths(edges: Array, x: Array, out: Array) -> None:
    for e in range(len(edges)):
        s, t = np.uint32(edges[e, 0]), np.uint32(edges[e, 1])
        square = 0.0
        for k in range(x.shape[1]):
            square += (x[s, k] - x[t, k]) ** 2
        out[e] = math.sqrt(square)


@reordering_kernel
def _ascend(
    start: int, stop: int, edges: Array, bounds: Array, eps: float, x: Array, dual: Array, steps: Array,
    out: Array, fused: Array,
) -> None:  # fmt: skip
    for e in range(start, stop):
        s, t, step, bound = np.uint32(edges[e, 0]), np.uint32(edges[e, 1]), steps[e], bounds[e]
        square = 0.0
        for k in range(x.shape[1]):
            value = dual[e, k] + step * (x[s, k] - x[t, k])
            out[e, k] = value
            square += value * value
        length = math.sqrt(square)
        if eps == 0:
            fused[e] = length <= bound
        else:  # the larger root of a quadratic, if it is real and costs less than z = 0
            v = length / step
            z = (v - eps + math.sqrt((v + eps) ** 2 - 4 * bound * eps / step)) / 2
            fused[e] = not (z > 0 and bound * eps * math.log1p(z / eps) < step * z * (v - z / 2))
            bound *= eps / (z + eps)
        if not fused[e]:
            shrink = bound / length
            for k in range(x.shape[1]):
                out[e, k] *= shrink
