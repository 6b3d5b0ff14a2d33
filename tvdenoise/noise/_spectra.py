"""Small blocks of the image, and the noise that their cosine coefficients show.

White noise fills a block's coefficients evenly and independently, while pictures fill the low ones. So the blocks
with the least low-frequency energy can be picked, and their high frequencies measured, without bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from .._base import Array
from ._stack import Stack

_SAMPLES = 200_000  # pixels looked at, per channel
_ENOUGH_BLOCKS = 40
_LEAST_SAMPLES = 12
_CORRELATED = 1.4  # upper over the highest frequencies; white noise levels out there, even under texture
_STEEPEST_GRAIN = 2.5  # upper over the highest frequencies, beyond which detail is texture
_DOUBTFUL = 4.0  # middle over high frequencies
_STEEPEST_NOISE = 2.7  # low over middle frequencies; the spectra of pictures fall faster
_SHARED = 0.4  # the correlation between channels that faint texture alone does not reach


def sample_blocks(stack: Stack, pixels: int = _SAMPLES) -> Stack | None:
    """Wholly observed blocks, as large as the image and its mask allow. None if there are too few pixels."""
    rng = np.random.default_rng(0)  # fixed, so that σ is a property of the image alone
    axes = _smoothest_axes(stack, rng)
    ladder = [(8, 8), (4, 4), (2, 2), (2,)] if len(axes) > 1 else [(32,), (8,), (2,)]
    for sides in ladder if axes else []:
        wanted = dict(zip(sorted(axes, key=lambda axis: -stack.shape[axis]), sides, strict=False))
        # A block that spans most of an axis could never avoid the edges across it.
        size = tuple(min(wanted.get(axis, 1), max(n // 3, 2)) for axis, n in enumerate(stack.shape))
        blocks = stack.windows(size, stack.random_corners(size, min(pixels // math.prod(size), 20_000), rng))
        if (observed := blocks.observed()) is not None:
            observed = observed.reshape(*observed.shape[:2], math.prod(size))
            ever = observed.any(axis=(0, 2))  # a channel may be missing altogether
            whole = observed[:, ever].all(axis=(1, 2))
            blocks = blocks.map(lambda array, keep=whole: array[keep])  # type: ignore[misc]
        enough = _LEAST_SAMPLES if sides == ladder[-1] else _ENOUGH_BLOCKS
        if len(blocks.values) >= enough:
            return blocks
    return None


def _smoothest_axes(stack: Stack, rng: np.random.Generator) -> list[int]:
    """Up to two. Across thick slices the picture changes as fast as the noise does."""
    axes = [axis for axis, size in enumerate(stack.shape) if size > 1]
    if len(axes) < 3:
        return axes
    cubes = stack.windows((2, 2, 2), stack.random_corners((2, 2, 2), 2000, rng))
    observed = cubes.observed()
    values = np.where(True if observed is None else observed, cubes.values, np.nan).astype(np.float64)

    def roughness(axis: int) -> tuple[bool, float]:
        with np.errstate(over="ignore"):
            steps = np.abs(np.diff(values, axis=axis + 2))
        steps = steps[np.isfinite(steps)]
        return stack.shape[axis] < 24, float(np.sum(steps / steps.size)) if steps.size else math.inf

    return sorted(sorted(axes, key=roughness)[:2])


@cache
def _cosines(size: tuple[int, ...]) -> tuple[Array, Array]:
    """The orthonormal basis of a block, a function per column, and each one's frequency in (0, 1)."""

    def basis(n: int) -> Array:
        waves = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
        return waves / np.linalg.norm(waves, axis=0)

    sides = [n for n in size if n > 1]
    frequencies = np.meshgrid(*(np.arange(n) / (n - 1) for n in sides), indexing="ij")
    return reduce(np.kron, map(basis, sides))[:, 1:], np.sqrt(
        np.mean(np.square(frequencies), axis=0)
    ).ravel()[1:]


@cache
def _fine_grain(size: tuple[int, ...]) -> Array:
    """The high frequencies that vary along every axis, which an edge along one leaves empty."""
    oblique = np.indices([n for n in size if n > 1]).all(axis=0).ravel()[1:]
    return oblique & (_cosines(size)[1] > 0.6)


@dataclass(frozen=True)
class Spectra:
    """Per block of one channel: its mean, the squares of its other coefficients, and its grain, in `unit`s."""

    means: Array
    power: Array
    grain: Array  # σ by the median difference of neighbours, which thin lines and specks do not raise
    size: tuple[int, ...]
    unit: float

    def scaled(self, variances: Array) -> "Spectra":
        power = self.power / variances[:, np.newaxis].astype(np.float32)
        return replace(self, power=power, grain=self.grain / np.sqrt(variances))

    def subset(self, keep: Array) -> "Spectra":
        return replace(self, means=self.means[keep], power=self.power[keep], grain=self.grain[keep])

    def flattest(self) -> tuple[Array, float]:
        """The blocks that show nothing but noise, and its standard deviation."""
        high = _fine_grain(self.size)
        if high.all():
            return np.arange(len(self.means)), self.unit * math.sqrt(np.median(self.power)) / 0.6745
        low_power, high_power = (
            np.einsum("ij,j", self.power, band / np.float32(band.sum())) for band in (~high, high)
        )
        order = np.argsort(low_power, kind="stable")
        level = np.cumsum(high_power[order], dtype=np.float64) / np.arange(1, len(order) + 1)
        least = min(max(len(order) // 50, 1000 // int(high.sum())), (len(order) + 1) // 2)
        count = max(least, int(np.count_nonzero(low_power[order] <= level)))
        return order[:count], self.unit * math.sqrt(level[count - 1])

    def foreground_sigma(self) -> float:
        """The noise in the parts brighter than average; zero unless their finest detail looks like noise."""
        bright = np.flatnonzero(self.means > np.sum(self.means / len(self.means)))
        high = _fine_grain(self.size)
        upper = (_cosines(self.size)[1] > 0.45) & ~high
        if len(bright) < 4 * _ENOUGH_BLOCKS or not upper.any():
            return 0.0
        levels = []
        for members in np.array_split(bright[np.argsort(self.means[bright], kind="stable")], 4):
            group = self.subset(members)
            flat, sigma = group.flattest()
            power = group.power[flat].mean(axis=0)
            is_noise = power[upper].mean() < _STEEPEST_GRAIN * power[high].mean()
            levels.append(min(sigma, self.unit * float(np.median(group.grain[flat]))) if is_noise else 0.0)
        return sorted(levels)[2]

    def colour(self) -> "Colour":
        """Interpolation and compression leave noise with a plateau at low frequencies and little at high ones."""
        frequency = _cosines(self.size)[1]
        if len(frequency) < 63 or len(self.means) < 10 * _ENOUGH_BLOCKS:
            return Colour()
        low, middle, high = frequency < 0.21, (frequency > 0.21) & (frequency < 0.38), _fine_grain(self.size)
        first_half = np.indices(self.size).sum(axis=0).ravel()[1:] % 2 == 0
        spectrum = np.empty(len(frequency))
        for half in (first_half, ~first_half):  # picked by the other half, so that picking biases nothing
            order = np.argsort(np.einsum("ij,j", self.power, (~half).astype(np.float32)))
            spectrum[half] = np.median(self.power[order[: len(order) // 5]][:, half], axis=0)
        plateau, floor = spectrum[low].mean(), spectrum[high].mean()
        if not 0 < _CORRELATED * floor < np.median(spectrum[(frequency > 0.45) & ~high]):
            return Colour()
        if plateau > _STEEPEST_NOISE * spectrum[middle].mean():
            return Colour(doubtful=bool(spectrum[middle].mean() > _DOUBTFUL * floor))
        return Colour(np.append(plateau, spectrum.clip(max=plateau)).reshape(self.size) / floor)


class Colour(NamedTuple):
    """How the noise departs from being white and even."""

    spectrum: Array | None = (
        None  # of correlated noise, per frequency of a block, relative to the highest ones
    )
    doubtful: bool = False  # the flattest blocks are far from white, but may hold texture rather than noise
    uneven: bool = False  # the bright parts are much noisier than the flattest


def spectra_of(blocks: Array, *, floor_is_data: bool = False) -> Spectra:
    """From (n, *size) values, leaving out padding and saturation. Photon counts may really sit at their floor."""
    size, flat = blocks.shape[1:], blocks.reshape(len(blocks), -1)
    low, high = flat.min(), flat.max()
    flat = flat[_carries_noise(blocks, [high] if floor_is_data else [low, high])]
    unit = (float(high) / 2 - float(low) / 2) or 1.0
    working = np.divide(flat, unit, dtype=np.float64)
    means = working.mean(axis=1)
    working -= means[:, np.newaxis]
    spread = float(np.median(np.abs(working[:, 0]))) or 1.0  # so that one hot pixel cannot drown the rest
    working = (working / spread).clip(-1e12, 1e12).astype(np.float32)
    basis = _cosines(size)[0].astype(np.float32)
    # In pieces too small for BLAS to wake its threads, which would then spin against the solver's.
    power = np.concatenate([working[start : start + 64] @ basis for start in range(0, len(working), 64)]) ** 2
    return Spectra(means * unit, power, _grain(working.reshape(-1, *size)), size, unit * spread)


def channel_correlation(frame: Stack, sigmas: Array) -> Array | None:
    """Of the noise, as in a grey picture stored as RGB or after demosaicing. None if it is weak or unknown."""
    blocks = sample_blocks(frame, _SAMPLES // 4) if frame.channels > 1 else None
    if blocks is None or (high := _fine_grain(blocks.shape)).all():
        return None
    values = blocks.values.reshape(len(blocks.values), frame.channels, -1).astype(np.float64)
    with np.errstate(over="ignore"):
        values = (values - values[..., :1]) / np.where(sigmas > 0, sigmas, np.inf)[:, np.newaxis]
    waves = values.clip(-1e12, 1e12) @ _cosines(blocks.shape)[0]
    energy = np.sum(waves[..., ~high] ** 2, axis=(1, 2))
    varied = np.flatnonzero(energy)
    flattest = varied[np.argsort(energy[varied], kind="stable")[: len(varied) // 5]]
    grain = np.moveaxis(waves[flattest][..., high], 1, 0).reshape(frame.channels, -1)
    if grain.shape[1] < 100 + 10 * frame.channels:
        return None
    grain /= np.linalg.norm(grain, axis=1, keepdims=True).clip(1e-30)
    correlation = np.einsum("ik,jk", grain, grain)
    np.fill_diagonal(correlation, 1)
    others = correlation[~np.eye(frame.channels, dtype=bool)]
    return correlation if math.sqrt(np.mean(others**2)) > _SHARED else None


def _grain(blocks: Array) -> Array:
    for axis, side in enumerate(blocks.shape[1:], 1):
        if side > 1:
            first, second = (blocks.take(range(start, side - 1 + start, 2), axis) for start in (0, 1))
            blocks = (first - second) * math.sqrt(0.5)
    details = np.sort(np.abs(blocks.reshape(len(blocks), -1)), axis=1)
    return details[:, details.shape[1] // 2] / 0.6745


def _carries_noise(blocks: Array, limits: list[float]) -> Array:
    count = len(blocks)
    values = np.ascontiguousarray(np.moveaxis(blocks, 0, -1))  # numpy is quick along a long last axis
    flat = values.reshape(-1, count)
    even = np.ones(values.shape, bool)  # at the corners of constant squares of side 3, or runs of 5
    long_axes = [axis for axis, side in enumerate(blocks.shape[1:]) if side > 1]
    for axis in long_axes:
        for _ in range(min(2 if len(long_axes) > 1 else 4, values.shape[axis] - 1)):
            here, beyond = ((*(slice(None),) * axis, part) for part in (slice(-1), slice(1, None)))
            even = even[here] & even[beyond] & (values[here] == values[beyond])
            values = values[here]
    varied, unpadded = (flat != flat[0]).any(axis=0), np.logical_not(even.reshape(-1, count).any(axis=0))
    if np.count_nonzero(unpadded) <= 0.2 * np.count_nonzero(varied):
        return np.ones(count, bool)  # flat regions with edges between them: an image without noise
    clipped = sum((flat == limit).sum(axis=0, dtype=np.uint8) for limit in limits)
    unclipped = unpadded & (clipped <= len(flat) // 32)
    return unclipped if np.count_nonzero(unclipped) >= max(_ENOUGH_BLOCKS, count // 50) else unpadded
