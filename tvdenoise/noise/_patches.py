"""Small patches of the image, and their cosine coefficients."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np

from .._base import Array
from ._stack import Stack

ENOUGH = 40  # patches, for any statistic
SQUARE = 8  # the side of the patches that show a spectrum
_MOST_PATCHES = 6000
_MOST_VALUES = 4_000_000  # over all channels
_PIXELS_PER_PATCH = 4  # more overlap than this tells nothing new
_LEAST_SAMPLES = 12
_THIN = 3 * SQUARE  # an axis along which a square patch could not avoid the edges
_BLAS_ROWS = 64  # too few for BLAS to wake its threads, which would then spin against the solver's


def sample_patches(stack: Stack, most: int = _MOST_PATCHES) -> tuple[Stack, Array] | None:
    """Wholly observed patches, as large as the image and its mask allow, and their corners. None if too few."""
    rng = np.random.default_rng(0)  # fixed, so that the noise is a property of the image alone
    axes = smoothest_axes(stack)
    ladder = [(SQUARE, SQUARE), (4, 4), (2, 2), (2,)] if len(axes) > 1 else [(32,), (8,), (2,)]
    count = min(
        most, max(stack.pixels // _PIXELS_PER_PATCH, 1000), _MOST_VALUES // (64 * stack.channels) + 500
    )
    for sides in ladder if axes else []:
        wanted = dict(zip(sorted(axes, key=lambda axis: -stack.shape[axis]), sides, strict=False))
        size = tuple(min(wanted.get(axis, 1), max(n // 3, 2)) for axis, n in enumerate(stack.shape))
        corners = stack.random_corners(size, count * (1 if math.prod(size) > 16 else 3), rng)
        patches = stack.windows(size, corners)
        whole = wholly_observed(patches) if corners.size else np.zeros(0, bool)
        if np.count_nonzero(whole) >= (_LEAST_SAMPLES if sides == ladder[-1] else ENOUGH):
            return Stack(patches.values[whole], stack.ndim, _present(patches, whole)), corners[:, whole]
    return None


def wholly_observed(patches: Stack, channels: Array | None = None) -> Array:
    """Per patch, in these channels: by default, all that are not missing altogether."""
    observed = patches.observed()
    if observed is None:
        return np.ones(len(patches.values), bool)
    observed = observed.reshape(*observed.shape[:2], math.prod(patches.shape))
    if observed.shape[1] > 1:
        observed = observed[:, observed.any(axis=(0, 2)) if channels is None else channels]
    return np.asarray(observed.all(axis=(1, 2)))


def _present(patches: Stack, keep: Array) -> Array | None:
    observed = patches.observed()
    return None if observed is None or observed[keep].all() else observed[keep]


def smoothest_axes(stack: Stack) -> list[int]:
    """Up to two. Across thick slices the picture changes as fast as the noise does."""
    axes = [axis for axis, size in enumerate(stack.shape) if size > 1]
    if len(axes) < 3:
        return axes
    cubes = stack.windows((2, 2, 2), stack.random_corners((2, 2, 2), 2000, np.random.default_rng(0)))
    observed = cubes.observed()
    values = np.where(True if observed is None else observed, cubes.values, np.nan).astype(np.float64)

    def roughness(axis: int) -> tuple[bool, float]:
        with np.errstate(over="ignore"):
            steps = np.abs(np.diff(values, axis=axis + 2))
        steps = steps[np.isfinite(steps)]
        return stack.shape[axis] < _THIN, float(np.sum(steps / steps.size)) if steps.size else math.inf

    return sorted(sorted(axes, key=roughness)[:2])


@dataclass(frozen=True, eq=False)
class Basis:
    """The orthonormal cosines of a patch, but for the constant one."""

    waves: Array  # a function per column
    cycles: Array  # half-periods along each axis that has any; a column per function
    fine: Array  # the high frequencies that vary along every axis, which an edge along one leaves empty

    @property
    def radius(self) -> Array:
        return np.linalg.norm(self.cycles, axis=0)

    @property
    def is_even(self) -> Array:
        """Under a half turn. Stationary noise fills the even and the odd functions independently."""
        return self.cycles.sum(axis=0) % 2 == 0


@cache
def basis_of(size: tuple[int, ...]) -> Basis:
    def cosines(n: int) -> Array:
        waves = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
        return waves / np.linalg.norm(waves, axis=0)

    sides = [n for n in size if n > 1]
    cycles = np.indices(sides).reshape(len(sides), -1)[:, 1:]
    frequency = np.sqrt(np.mean((cycles.T / np.subtract(sides, 1)) ** 2, axis=1))
    waves = reduce(np.kron, map(cosines, sides))[:, 1:].astype(np.float32)
    return Basis(waves, cycles, cycles.all(axis=0) & (frequency > 0.6))


def coefficients(pixels: Array, size: tuple[int, ...]) -> Array:
    """Of flattened patches."""
    waves = basis_of(size).waves
    padded = np.concatenate([pixels, np.zeros((-len(pixels) % _BLAS_ROWS, len(waves)), np.float32)])
    return (padded.reshape(-1, _BLAS_ROWS, len(waves)) @ waves).reshape(-1, waves.shape[1])[: len(pixels)]


@dataclass(frozen=True, eq=False)
class Patches:
    """Those of one channel that can show noise."""

    index: Array  # into the sampled patches
    means: Array
    pixels: Array  # flattened, less their mean, in `unit`s
    power: Array  # the squares of their cosine coefficients
    size: tuple[int, ...]
    unit: float

    def __len__(self) -> int:
        return len(self.index)

    @property
    def basis(self) -> Basis:
        return basis_of(self.size)

    @property
    def is_square(self) -> bool:
        return self.size.count(SQUARE) == 2

    @property
    def show_spectrum(self) -> bool:
        """Whether they are large and many enough to show more than one white σ."""
        return self.is_square and len(self) >= 4 * ENOUGH

    @cached_property
    def quarters(self) -> Array:
        """Of square patches: the power in the cosine coefficients of each of their four quarters."""
        half = SQUARE // 2
        quarters = self.pixels.reshape(-1, 2, half, 2, half).swapaxes(2, 3).reshape(-1, half * half)
        return coefficients(quarters, (half, half)).reshape(len(self), 4, -1) ** 2

    def grain(self) -> Array:
        """Of square patches: the median square of their finest detail, which thin lines and specks do not raise."""
        cells = self.pixels.reshape(-1, SQUARE // 2, 2, SQUARE // 2, 2)
        steps = cells[:, :, 0] - cells[:, :, 1]
        details = np.sort(np.square(steps[..., 0] - steps[..., 1]).reshape(len(self), -1), axis=1)
        return details[:, details.shape[1] // 2]

    def evened(self, variances: Array) -> "Patches":
        """With each one's relative variance divided out."""
        factors = (1 / variances).astype(np.float32)[:, np.newaxis]
        return replace(self, pixels=self.pixels * np.sqrt(factors), power=self.power * factors)

    def subset(self, keep: Array) -> "Patches":
        return Patches(
            self.index[keep], self.means[keep], self.pixels[keep], self.power[keep], self.size, self.unit
        )

    def energy(self, weights: Array) -> Array:
        """Per patch, the sum of its powers times these."""
        return np.einsum("ij,j", self.power, weights.astype(np.float32))

    def flattest(self) -> tuple[Array, float]:
        """The patches that show nothing but noise, and the deviation of its finest grain.

        White noise fills the coefficients evenly and independently, while pictures fill the low ones. So patches
        can be picked by their low frequencies, and their high ones measured without bias.
        """
        fine = self.basis.fine
        if fine.all():
            return np.arange(len(self)), self.unit * math.sqrt(np.median(self.power)) / 0.6745
        low_power, high_power = (self.energy(band / band.sum()) for band in (~fine, fine))
        order = np.argsort(low_power, kind="stable")
        level = np.cumsum(high_power[order], dtype=np.float64) / np.arange(1, len(order) + 1)
        least = min(max(len(order) // 50, 1000 // int(fine.sum())), (len(order) + 1) // 2)
        count = max(least, int(np.count_nonzero(low_power[order] <= level)))
        return order[:count], self.unit * math.sqrt(level[count - 1])


def patches_of(values: Array, *, later: Array | None = None, floor_is_data: bool = False) -> Patches:
    """From (n, *size) values, leaving out padding and saturation. Photon counts may really sit at their floor.

    With the same patches of a `later` frame, it is what differs between the two that is measured.
    """
    size, flat = values.shape[1:], values.reshape(len(values), -1)
    low, high = flat.min(), flat.max()
    usable = _carries_noise(values, [high] if floor_is_data else [low, high])
    if later is not None:
        paired = ~np.isnan(later.reshape(flat.shape)[:, 0])
        usable = usable & paired if (usable & paired).any() else paired
    index = np.flatnonzero(usable)
    unit = (float(high) / 2 - float(low) / 2) or 1.0
    working, means = _centred(flat[index], unit)
    if later is not None:
        other, other_means = _centred(later.reshape(flat.shape)[index], unit)
        working, means = (working - other) * math.sqrt(0.5), (means + other_means) / 2
    spread = float(np.median(np.abs(working[:, 0]))) or 1.0  # so that one hot pixel cannot drown the rest
    pixels = (working / spread).clip(-1e9, 1e9).astype(np.float32)
    return Patches(index, means * unit, pixels, coefficients(pixels, size) ** 2, size, unit * spread)


def _centred(rows: Array, unit: float) -> tuple[Array, Array]:
    """Each row less its mean, and the means. A constant row gives exact zeros, or rounding would pass for noise."""
    rows = np.divide(rows, unit, dtype=np.float64)
    steps = rows - rows[:, :1]
    means = steps.mean(axis=1)
    return steps - means[:, np.newaxis], rows[:, 0] + means


def _carries_noise(patches: Array, limits: list[float]) -> Array:
    count = len(patches)
    values = np.ascontiguousarray(np.moveaxis(patches, 0, -1))  # numpy is quick along a long last axis
    flat = values.reshape(-1, count)
    even = np.ones(values.shape, bool)  # at the corners of constant squares of side 3, or runs of 5
    long_axes = [axis for axis, side in enumerate(patches.shape[1:]) if side > 1]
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
    return unclipped if np.count_nonzero(unclipped) >= max(ENOUGH, count // 50) else unpadded
