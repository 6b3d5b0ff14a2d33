"""How threads share several stages of a stencil without meeting after each.

A band of planes goes as far as it can alone, which is a trapezoid in planes and stages. The wedge between two bands
follows once both are done. Cores differ in speed, so there are more bands than threads where they are wide enough.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from .._base import Array
from ..runtime import map_threads

_MOST_BANDS = 4  # per thread
_LEAST_WIDTH = 3  # of a band, in times the planes that it loses on one side


def share_out(advance: Callable[[Array], None], planes: int, reach: int, stages: int, threads: int) -> None:
    """Call `advance(spans)` for regions that cover every plane and stage. Each thread needs over 2·reach·stages planes.

    Stage t is to renew the duals of planes spans[t, 0:2] and the pixels of planes spans[t, 2:4].
    """
    if threads == 1:
        advance(np.tile([0, planes, 0, planes], (stages, 1)))
        return
    bands = threads * min(max(planes // (threads * _LEAST_WIDTH * reach * stages), 1), _MOST_BANDS)
    regions, ended = _regions(planes, reach, stages, bands), [threading.Event() for _ in range(bands)]

    def run(index: int) -> None:
        if index >= bands:
            for neighbour in ended[max(index - bands - 1, 0) : index - bands + 1]:
                neighbour.wait()
        try:
            advance(regions[index])
        finally:
            if index < bands:
                ended[index].set()

    map_threads(run, range(len(regions)), threads)


@lru_cache(64)
def _regions(planes: int, reach: int, stages: int, bands: int) -> list[Array]:
    """The bands, then the wedges at each of their ends."""
    cuts, done = [planes * band // bands for band in range(bands + 1)], reach * np.arange(stages)
    due = done + reach
    trapezoids = ([a + done, b - due, a + due, b - due] for a, b in pairwise(cuts))
    wedges = ([cut - due, cut + done, cut - due, cut + due] for cut in cuts)
    return [np.column_stack(spans).clip(0, planes) for spans in (*trapezoids, *wedges)]
