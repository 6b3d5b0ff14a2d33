"""Make edge duals fit the slopes that a loss can take, which tightens the certificate."""

import math

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ._network import Network


def repair(network: Network, dual: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """A copy of α within its bounds, and its pull Dᵀα, which strays less from [`least`, `most`].

    The gap charges for such a stray across the whole range of the data, but hardly for moving it elsewhere.
    """
    dual, pull = dual.copy(), network.operator.T @ dual
    for direction in (1, -1):
        _pass_on(
            *network.incidence, network.edges.reshape(-1), network.bounds, least, most, direction, pull, dual
        )
    return dual, pull


@kernel
def _pass_on(
    first: Array, ends: Array, nodes: Array, bounds: Array, least: Array, most: Array, direction: int,
    pull: Array, dual: Array,
) -> None:  # fmt: skip
    """Each node gives its stray to neighbours that have room, and what is left to those whose turn is to come."""
    n, p = pull.shape
    for turn in range(n):
        i = np.uint32(turn if direction > 0 else n - 1 - turn)
        for k in range(p):
            stray = pull[i, k] - min(max(pull[i, k], least[i, k]), most[i, k])
            for forced in range(2):
                for slot in range(first[i], first[i + 1]):
                    if stray == 0:
                        break
                    end = ends[slot]
                    e, j, sign = (
                        np.uint32(end >> 1),
                        np.uint32(nodes[np.uint32(end ^ 1)]),
                        1.0 - 2.0 * (end & 1),
                    )
                    given = stray
                    if not forced:
                        given = min(
                            max(stray, min(least[j, k] - pull[j, k], 0)), max(most[j, k] - pull[j, k], 0)
                        )
                    elif (j > i) != (direction > 0):
                        continue
                    limit = bounds[e]
                    if p > 1:
                        others = 0.0
                        for column in range(p):
                            others += dual[e, column] ** 2 if column != k else 0.0
                        limit = max(math.sqrt(max(limit * limit - others, 0.0)), abs(dual[e, k]))
                    own = sign * dual[e, k]
                    given = min(max(given, own - limit), own + limit)
                    dual[e, k] -= sign * given
                    pull[i, k] -= given
                    pull[j, k] += given
                    stray -= given
