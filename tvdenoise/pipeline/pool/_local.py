"""What the components share within small tiles.

A whole series holds many kinds of course over time, but one place holds few. So the components' TV answers are
first cut down to the courses that each tile's data bears out, and then guide a Wiener filter on that data.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base import Array
from ...runtime import kernel, map_threads
from ._grain import Grain, cosines, tile_pixels

# Lattices of tiles, moved by these quarters of a side along the last three axes.
_LATTICES = ((0, 0, 0), (2, 2, 2), (1, 3, 1), (3, 1, 3), (0, 2, 1), (2, 0, 3))
_CHUNK = 1 << 17  # values in one task
_ROTATED_FAVOUR = 1.5  # the rotated filter passes more noise, but keeps more of what is local
_EMPTY = 16.0  # σ²; a guide with less detail in a tile shows no course of its own
_SHARED_POWER = 0.2  # the share of a coefficient's power that is told by its row and column

Filter = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From the cosine coefficients of the data and the guide, as (tiles, frequencies, components) in units of their
noise, and each tile's pixel count: the new coefficients, and how much noise passed into each tile."""


@dataclass(frozen=True, eq=False)
class Tiled:
    """Components in units of σ, laid out for tiles to be cut from."""

    data: Array  # (pixels, components)
    shape: tuple[int, ...]
    grain: Grain
    variance: Array | None  # of the noise at each pixel; zero outside
    workers: int
    poll: Callable[[], None]

    def filtered(self, guide: Array, passes: Sequence[tuple[Filter, tuple[int, ...]]]) -> Array:
        """The average of each filter on its lattice, in which the tiles that pass the least noise count most."""
        sums, weights = np.zeros_like(guide), np.zeros(len(guide), guide.dtype)
        tile, step = self.grain.tile, max(1, _CHUNK // (math.prod(self.grain.tile) * guide.shape[1]))
        for apply, quarters in passes:
            offsets = [
                side * quarter // 4 for side, quarter in zip(tile, quarters[-len(tile) :], strict=True)
            ]
            pixels = tile_pixels(self.shape, tile, offsets)
            if self.variance is not None:
                pixels = pixels[self.variance[pixels].any(axis=1)]
            chunks = [pixels[start : start + step] for start in range(0, len(pixels), step)]
            at_once = 4 * self.workers
            for wave in (chunks[start : start + at_once] for start in range(0, len(chunks), at_once)):
                done = map_threads(partial(self._filter_tiles, apply, guide), wave, self.workers)
                for chunk, (tiles, trust) in zip(wave, done, strict=True):  # in order, for the same bits
                    _add_tiles(sums, weights, chunk, tiles, trust)
        sums /= np.where(weights > 0, weights, 1)[:, np.newaxis]
        return sums

    def _filter_tiles(self, apply: Filter, guide: Array, pixels: Array) -> tuple[Array, Array]:
        self.poll()
        dtype, size = guide.dtype, pixels.shape[1]
        both = [self.data[pixels], guide[pixels]]
        counts, power = np.full(len(pixels), size, dtype), self.grain.power.astype(dtype)[:, np.newaxis]
        if self.variance is not None:
            variance = self.variance[pixels]
            inside = variance[..., np.newaxis] > 0
            counts = inside.sum(axis=(1, 2), dtype=dtype)
            power = power * variance.mean(axis=1, dtype=dtype).reshape(-1, 1, 1)
            cut = np.flatnonzero(counts < size)
            for tiles in both:
                means = tiles[cut].mean(axis=1, where=inside[cut], keepdims=True)
                tiles[cut] = np.where(inside[cut], tiles[cut], means)
        basis, deviation = cosines(self.grain.tile).astype(dtype), np.sqrt(power)
        data, guided = (basis @ tiles / deviation for tiles in both)
        coefficients, passed = apply(data, guided, counts)
        return basis.T @ (coefficients * deviation), (counts / (1 + passed)).astype(dtype)


def share_locally(tiled: Tiled, smooth: Array) -> Array:
    """`smooth` is the TV answer, laid out like the data."""
    guide = tiled.filtered(smooth, [(_low_rank, lattice) for lattice in _LATTICES[:2]])
    guide = tiled.filtered(guide, [(_rotated_wiener, lattice) for lattice in _LATTICES[4:]])
    filters = (_wiener, _wiener, _rotated_wiener, _rotated_wiener)
    return tiled.filtered(guide, list(zip(filters, _LATTICES[:4], strict=True)))


def _low_rank(data: Array, guide: Array, counts: Array) -> tuple[Array, Array]:
    """Shrinks the guide along the data's singular vectors, by the root of Gavish and Donoho's factor.

    The factor itself is best for the data, but TV has shrunk the guide already.
    """
    energies, directions = _principal(data[:, 1:])
    aspect = data.shape[2] / np.maximum(counts - 1, 1)[:, np.newaxis]
    energies = np.maximum(energies / max(data.shape[1] - 1, 1), (1 + np.sqrt(aspect)) ** 2)
    gains = np.maximum((1 - (aspect + 1) / energies) ** 2 - 4 * aspect / energies / energies, 0) ** 0.25
    guide[:, 1:] = guide[:, 1:] @ directions * gains[:, np.newaxis] @ directions.mT
    return guide, np.sum(gains**2, axis=1)


def _wiener(data: Array, guide: Array, counts: Array) -> tuple[Array, Array]:
    power = guide * guide
    detail = power[:, 1:]
    if detail.size:
        by_component = detail.mean(axis=1, keepdims=True)
        by_frequency = np.sum(detail / (1 + by_component), axis=2, keepdims=True)
        by_frequency /= np.maximum(by_frequency.mean(axis=1, keepdims=True), np.finfo(power.dtype).tiny)
        detail += _SHARED_POWER * (by_component * by_frequency - detail)
    gains = power / (1 + power)
    return data * gains, np.einsum("ijk,ijk->i", gains, gains)


def _rotated_wiener(data: Array, guide: Array, counts: Array) -> tuple[Array, Array]:
    """In the tile's own components, where a course that is rare in the whole series is not spread thin."""
    is_busy = np.einsum("ijk,ijk->i", guide[:, 1:], guide[:, 1:]) > _EMPTY
    coefficients, passed = np.empty_like(data), np.empty_like(counts)
    coefficients[~is_busy], passed[~is_busy] = _wiener(data[~is_busy], guide[~is_busy], counts[~is_busy])
    data, guide = data[is_busy], guide[is_busy]
    directions = _principal(guide)[1]
    rotated, passed[is_busy] = _wiener(data @ directions, guide @ directions, counts[is_busy])
    coefficients[is_busy] = rotated @ directions.mT
    return coefficients, passed / _ROTATED_FAVOUR


def _principal(tiles: Array) -> tuple[Array, Array]:
    """The squared singular values and right singular vectors, by way of the smaller Gram matrix."""
    if tiles.shape[2] <= tiles.shape[1]:
        return np.linalg.eigh(tiles.mT @ tiles)
    wide = tiles.astype(np.float64)
    energies, left = np.linalg.eigh(wide @ wide.mT)
    rounding = 1e-12 * energies[:, -1:]
    norms = np.sqrt(np.where(energies > rounding, energies, np.inf))
    return energies.astype(tiles.dtype), (wide.mT @ left / norms[:, np.newaxis]).astype(tiles.dtype)


@kernel
def _add_tiles(sums: Array, weights: Array, pixels: Array, tiles: Array, trust: Array) -> None:
    for tile in range(len(pixels)):
        for place in range(pixels.shape[1]):
            pixel = pixels[tile, place]
            weights[pixel] += trust[tile]
            for component in range(sums.shape[1]):
                sums[pixel, component] += trust[tile] * tiles[tile, place, component]
