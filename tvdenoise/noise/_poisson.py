"""Photon noise behind an unknown gain, offset and read noise: a variance that is linear in the mean."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._base import Array
from ._patches import Patches

_BINS = 12
_LEAST_BIN = 24  # patches
_EVENLY_LIT = 0.05  # the share of patches that are lit and yet constant, as photons never leave them
_DARK_ROOT = math.sqrt(3 / 8)  # the transform of no photons
_DARK_SLOPE = 0.5 / _DARK_ROOT
_TABLE_REACH, _TABLE_STEPS = 4.0, 8192


@dataclass(frozen=True)
class PhotonNoise:
    """variance = σ² + gain·(value − mean). Stabilised values keep their scale around `mean`, and σ everywhere."""

    mean: float
    sigma: float
    gain: float

    @property
    def _count(self) -> float:
        """The Poisson rate that is as noisy as the mean is."""
        return (self.sigma / self.gain) ** 2

    @property
    def is_flat(self) -> bool:
        return self.sigma == 0 or self.gain < 1e-4 * self.sigma

    def rescaled(self, sigma: float) -> "PhotonNoise":
        """As much noisier at every brightness."""
        return PhotonNoise(self.mean, sigma, self.gain * (sigma / self.sigma) ** 2 if self.sigma else 0.0)

    def sigma_at(self, values: Array) -> Array:
        """Never quite zero, so that it can serve as a σ map."""
        if self.is_flat:
            return np.full(values.shape, self.sigma)
        return self.gain * np.sqrt(
            np.maximum((values - self.mean) / self.gain + self._count, self._count / 100)
        )

    def light(self, values: Array) -> Array:
        """What lies above the value that no photons give."""
        return np.maximum(values - (self.mean - self._count * self.gain), 0)

    def growth(self, means: Array) -> float:
        """The rise of the variance from the dark to the bright ones of these, over that at the mean."""
        span = float(np.ptp(np.quantile(means, [0.01, 0.99])))
        return self.gain / self.sigma * (span / self.sigma) if self.sigma else 0.0

    def stabilised_count(self, count: float) -> float:
        return 2 * self.sigma * math.sqrt(count + 3 / 8)

    def stein_factor(self, values: Array) -> Array:
        """What multiplies ∂x/∂(stabilised value) in the Poisson form of Stein's identity, over σ².

        That is the variance at these values, times the transform's slope over the last photon.
        """
        if self.is_flat:
            return np.ones_like(values)
        count = np.maximum((values - self.mean) / self.gain + self._count, 0)
        step = np.sqrt(count + 3 / 8) - np.sqrt(np.maximum(count - 1, 0) + 3 / 8)
        return 2 * self.gain / self.sigma * count * step

    def stabilise(self, values: Array) -> Array:
        """The generalised Anscombe transform. Below no photons it goes on straight, so that nothing is lost."""
        if self.is_flat:
            return values
        count = (values - self.mean) / self.gain + self._count
        return 2 * self.sigma * (np.sqrt(np.maximum(count, 0) + 3 / 8) + np.minimum(count, 0) * _DARK_SLOPE)

    def unstabilise(self, stabilised: Array) -> Array:
        """The inverse for noisy values."""
        if self.is_flat:
            return stabilised
        root = stabilised / (2 * self.sigma)
        return self._value(np.maximum(root, _DARK_ROOT) ** 2 - 3 / 8, root)

    def restore(self, stabilised: Array) -> Array:
        """The exact unbiased inverse: the rate whose transformed counts have this expectation."""
        if self.is_flat:
            return stabilised
        root = stabilised / (2 * self.sigma)
        lit = np.maximum(root, _DARK_ROOT)
        step = (np.fmin(lit - _DARK_ROOT, _TABLE_REACH) * (_TABLE_STEPS / _TABLE_REACH) + 0.5).astype(np.intp)
        return self._value(np.maximum(lit**2 - _inverse_table().astype(root.dtype)[step], 0), root)

    def _value(self, count: Array, root: Array) -> Array:
        return (count + np.minimum(root - _DARK_ROOT, 0) / _DARK_SLOPE - self._count) * self.gain + self.mean


@cache
def _inverse_table() -> Array:
    """At even steps of E sqrt(N + 3/8) for Poisson N, how far its square lies above the rate: 1/8 in the limit."""
    rate = np.geomspace(1e-4, 100, 300)[:, np.newaxis]
    counts = np.arange(250)
    chance = np.exp(counts * np.log(rate) - rate - np.cumsum(np.log(counts.clip(1))))
    root = (chance * np.sqrt(counts + 3 / 8)).sum(axis=1)
    steps = _DARK_ROOT + np.linspace(0, _TABLE_REACH, _TABLE_STEPS + 1)
    return np.interp(steps, root, root**2 - rate[:, 0])


def fit_photon_noise(patches: Patches) -> PhotonNoise:
    """A line through the noise variance of the flattest patches at each brightness."""
    centre = float(np.sum(patches.means / len(patches.means)))
    if np.mean(~patches.power.any(axis=1) & (patches.means > patches.means.min())) > _EVENLY_LIT:
        return PhotonNoise(centre, patches.flattest()[1], 0.0)
    levels, variances, counts = _variance_by_brightness(patches, centre)
    if len(levels) < 3 or np.ptp(levels) == 0:
        return PhotonNoise(centre, patches.flattest()[1], 0.0)
    fitted, trust = variances, np.ones(len(levels))
    for _ in range(12):
        weights = trust * np.sqrt(counts.clip(max=100)) / fitted
        slope, at_centre = np.linalg.lstsq(np.column_stack([levels * weights, weights]), variances * weights)[
            0
        ]
        fitted = np.maximum(at_centre + slope * levels, variances.min() / 2)
        excess = np.log(variances / fitted)
        trust = 1 / np.sqrt(1 + (excess / np.where(excess > 0, 0.08, 0.2)) ** 2)  # texture only ever adds
    darkest = (np.quantile(patches.means, 0.01) - centre) / patches.unit
    if slope <= 0 or at_centre <= 0:
        return PhotonNoise(centre, patches.flattest()[1], 0.0)
    if darkest < 0:
        slope = min(slope, at_centre / -darkest)  # or the darkest pixels would have a negative variance
    return PhotonNoise(centre, math.sqrt(at_centre) * patches.unit, float(slope * patches.unit))


def _variance_by_brightness(patches: Patches, centre: float) -> tuple[Array, Array, Array]:
    """Mean, variance and number of the flat patches per bin. Bins are even both in rank and in brightness."""
    means = (patches.means - centre) / patches.unit
    shares = np.linspace(0, 1, _BINS + 1)[1:-1]
    edges = np.sort(np.append(np.quantile(means, shares), means.min() + shares * np.ptp(means)))
    order = np.argsort(means, kind="stable")
    rows, start = [], 0
    for stop in [*np.searchsorted(means[order], edges), len(order)]:
        if stop - start >= _LEAST_BIN:
            members, start = order[start:stop], stop
            flat, sigma = patches.subset(members).flattest()
            if sigma > 0:
                rows.append((means[members[flat]].mean(), (sigma / patches.unit) ** 2, len(flat)))
    levels, variances, counts = np.reshape(rows, (-1, 3)).T
    return levels, variances, counts
