"""The tiles and boxes in which a series is examined, and how strong its noise is in each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from ..._base import Array

Shape = tuple[int, ...]
Probe = Callable[[Shape, np.random.Generator], Array]
"""Makes noise of unit variance with the series' spatial spectrum."""

_TILE_PIXELS = 64
_LONGEST_SIDE = 16
_BOX_SIDES = (1, 2, 3, 4, 6, 8, 16)
_PROBE_PIXELS = 1 << 17
_LEAST_POWER = 0.05  # of a coefficient: a spectrum is least sure where it is weakest
_WHITE = 0.05  # the correlation between neighbours below which the probe's figures are only chance


@dataclass(frozen=True, eq=False)
class Grain:
    """For noise of unit variance."""

    tile: Shape
    power: Array  # in each cosine coefficient of a tile
    boxes: dict[Shape, float]  # the deviation of a box's sum
    checker: float  # the power of `finest_detail`

    @property
    def clump(self) -> float:
        """How many pixels share one fluctuation."""
        return float(np.mean(self.power**2))


def measure_grain(shape: Shape, edge_weights: Sequence[float], probe: Probe) -> Grain:
    tile = tile_for(shape, edge_weights)
    boxes = _boxes(tile, thickest=min(range(len(shape)), key=lambda axis: (edge_weights[axis], shape[axis])))
    long_axes = [axis for axis, side in enumerate(tile) if side > 1]
    repeats = round((_PROBE_PIXELS / math.prod(tile)) ** (1 / max(len(long_axes), 1)))
    noise = probe(tuple(side * repeats if side > 1 else 1 for side in tile), np.random.default_rng(0))
    if all(abs(np.mean(noise * np.roll(noise, 1, axis))) < _WHITE for axis in long_axes):
        return Grain(tile, np.ones(math.prod(tile)), {box: math.sqrt(math.prod(box)) for box in boxes}, 1.0)
    power = np.mean((noise.ravel()[tile_pixels(noise.shape, tile, 0)] @ cosines(tile).T) ** 2, axis=0)
    deviations = {box: float(np.sqrt(np.mean(box_sums(noise, box) ** 2))) for box in boxes}
    checker = float(np.mean(finest_detail(noise, tile) ** 2))
    return Grain(tile, power.clip(_LEAST_POWER), deviations, checker)


def tile_for(shape: Shape, edge_weights: Sequence[float], pixels: int = _TILE_PIXELS) -> Shape:
    """Sides that are powers of two, and as near to a cube in the world as the spacing lets them be."""
    sides, longest = [1] * len(shape), _LONGEST_SIDE * pixels // _TILE_PIXELS
    while math.prod(sides) < pixels:
        free = [axis for axis, side in enumerate(sides) if 2 * side <= min(shape[axis], longest)]
        if not free:
            break
        sides[min(free, key=lambda axis: (sides[axis] / edge_weights[axis], -shape[axis]))] *= 2
    return tuple(sides)


def _boxes(tile: Shape, thickest: int) -> list[Shape]:
    boxes = [tuple(min(side, most) for most in tile) for side in _BOX_SIDES]
    if len(tile) > 2:  # an event may lie within one slice
        boxes += [(*box[:thickest], 1, *box[thickest + 1 :]) for box in boxes]
    return list(dict.fromkeys(boxes))


@cache
def cosines(tile: Shape) -> Array:
    """The orthonormal cosine transform of a flattened tile. Its first row is the constant."""

    def along(n: int) -> Array:
        waves = np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
        return waves / np.linalg.norm(waves, axis=1, keepdims=True)

    return reduce(np.kron, map(along, tile))


def tile_pixels(shape: Shape, tile: Shape, offsets: Sequence[int] | int) -> Array:
    """The flat indices of a lattice of tiles, a row each. Those at the borders are moved inside."""
    starts = [
        np.unique(np.arange(offset % side - side, size, side).clip(0, size - side))
        for size, side, offset in zip(shape, tile, np.broadcast_to(offsets, len(shape)), strict=True)
    ]
    corners = np.ravel_multi_index(np.ix_(*starts), shape).ravel()
    return np.add.outer(corners, np.ravel_multi_index(tuple(np.indices(tile)), shape).ravel())


def box_sums(values: Array, box: Shape) -> Array:
    """Over every box that fits into the last axes."""
    for axis, side in enumerate(box, values.ndim - len(box)):
        along = np.moveaxis(values, axis, 0)
        count = len(along) - side + 1
        sums = along[:count] if side == 1 else along[:count] + along[1 : count + 1]
        for start in range(2, side):
            sums += along[start : start + count]
        values = np.moveaxis(sums, 0, axis)
    return values


def finest_axes(tile: Shape) -> list[int]:
    """Up to two, counted from the last."""
    return sorted((axis for axis in range(-len(tile), 0) if tile[axis] > 1), key=lambda axis: -tile[axis])[:2]


def finest_detail(values: Array, tile: Shape) -> Array:
    """The checkerboard's share in each square of four pixels, where pictures have least."""
    for axis in finest_axes(tile):
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis((along[:-1:2] - along[1::2]) * math.sqrt(0.5), 0, axis)
    return values
