"""A start from the same problem at half the resolution.

An iteration carries information one pixel, so wide flat regions settle slowly. On a coarser grid they are
narrower, and each iteration is cheaper. The start affects only the time: the certificate is the fine grid's.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from ._problem import GridProblem
from ._scaling import working_type

_LEAST_HALVED = 16  # pixels along an axis
_LEAST_SAMPLES = 10_000
_SLAB_SAMPLES = 1 << 16


def _halved_axes(problem: GridProblem) -> list[int]:
    return [axis for axis, size in enumerate(problem.shape) if size >= _LEAST_HALVED]


def can_coarsen(problem: GridProblem) -> bool:
    plain = problem.confidence is None and problem.curvature is None and problem.radii is None
    return plain and len(_halved_axes(problem)) > 1 and problem.values.size >= _LEAST_SAMPLES


def _along(axis: int, ndim: int, part: slice) -> Any:
    return (..., part, *(slice(None),) * (ndim - 1 - axis))


def coarsen(problem: GridProblem) -> GridProblem:
    """Pairs of pixels become one, with twice the mass and the same face, so half the bound."""
    ndim, halved = len(problem.shape), _halved_axes(problem)

    def pair_means(array: Array) -> Array:
        for axis in halved:
            first, second = (array[_along(axis, ndim, slice(start, None, 2))] for start in (0, 1))
            array = first.astype(working_type(first.dtype))
            paired = array[_along(axis, ndim, slice(second.shape[axis - ndim]))]
            paired *= 0.5
            paired += second * np.float32(0.5)
        return array

    bounds = tuple(bound / 2 if axis in halved else bound for axis, bound in enumerate(problem.bounds))
    if problem.mask is None:
        return replace(problem, values=pair_means(problem.values), bounds=bounds)
    share = pair_means(problem.mask)
    values = pair_means(np.where(problem.mask, problem.values, 0)) / share.clip(1e-3)
    return replace(problem, values=values, bounds=bounds, mask=share > 0)


def refine(
    problem: GridProblem, x: Array, duals: Array, across: int
) -> Iterator[tuple[slice, Array, Array, Any]]:
    """The coarse x and duals on the fine grid, in slabs across one axis: its range, x, the duals and the mask."""
    shape, halved = problem.shape, _halved_axes(problem)
    ndim, thickness = len(shape), 2 * max(1, _SLAB_SAMPLES * shape[across] // problem.values.size)
    for start in range(0, shape[across], thickness):
        slab = slice(start, min(start + thickness, shape[across]))
        places = [np.arange(size)[slab if axis == across else slice(None)] for axis, size in enumerate(shape)]
        cells = [place // 2 if axis in halved else place for axis, place in enumerate(places)]
        inside = None if problem.mask is None else problem.mask[_along(across, ndim, slab)]
        flows = []
        for axis, place in enumerate(places):
            flow = _gather(duals[axis], cells, across)
            if axis in halved:  # within a cell, the mean of what enters and what leaves
                behind = [*cells[:axis], (place - 1) // 2, *cells[axis + 1 :]]
                flow += _gather(duals[axis], behind, across)  # index −1 is the border, whose dual is zero
            if place[-1] == shape[axis] - 1:
                flow[_along(axis, ndim, slice(-1, None))] = 0
            if problem.mask is not None:
                onward = [*places[:axis], np.minimum(place + 1, shape[axis] - 1), *places[axis + 1 :]]
                flow *= inside & _gather(problem.mask, onward, across)
            flows.append(flow)
        yield slab, _gather(x, cells, across), np.stack(flows), inside


def _gather(array: Array, indices: list[Array], first: int) -> Array:
    for axis in sorted(range(len(indices)), key=lambda axis: axis != first):
        array = array.take(indices[axis], axis - len(indices))
    return array
