"""The principal components of a group of frames, and what they show of its noise."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ._sums import Moments, Noise, Tally

_ENOUGH_WHOLE = 0.2  # the share of pixels that every frame must observe, for those alone to be used
_SLACK = 0.02  # of an eigenvalue; real frames never have quite the same noise
_CHANCE = 1.15  # the spread of a sample's eigenvalues, over Marchenko and Pastur's limit
_FEW = 0.2  # the share of the components that may be strong, for the others to be dropped
_FLAT = 1.3  # the ratio within which variances count as equal
_UNLIKE_NOISE = 1.5  # a variance over that which its finest detail foretells, or the inverse
_UNEVEN = 1.3  # a frame's σ over the usual one, from which they count as different
_AS_FINE = 1.15  # the ratio within which shares of the finest detail count as equal
_SURE_DETAIL = 300  # samples of the finest detail that tell a frame's σ well enough
_WIDEST = 1e3  # between a frame's σ and the usual one
_LIGHTEST, _HEAVIEST = 0.2, 0.5  # a component's weight over a frame's
_WEIGHT_DECAY = 0.25  # the best weight falls with this power of a picture's energy


@dataclass(frozen=True, eq=False)
class Components:
    tally: Tally
    levels: Array  # per live frame: its σ over the noise model's, where frames differ
    basis: Array  # (live frames, components), orthonormal, the strongest first
    energies: Array  # of each, in units of the noise's variance
    strong: int  # how many stand above the noise
    quiet: (
        Array | None
    )  # like `basis`, those that hold only noise; scaled so that their finest detail tells its σ

    @property
    def is_uneven(self) -> bool:
        return bool((self.levels != 1).any())

    @property
    def weights(self) -> Array:
        """Relative to a frame's. They are light for the weak components, which the local stage cleans better."""
        signal = np.maximum(self.energies - 1, _SLACK)
        weights = ((signal.sum() / len(self.basis) / signal) ** _WEIGHT_DECAY).clip(_LIGHTEST, _HEAVIEST)
        return np.where(np.arange(len(weights)) < self.strong, weights, 0.0)


def find_components(tally: Tally, moments: Moments, noise: Noise, *, may_measure: bool) -> Components:
    gram = moments.whole + moments.patchy
    if has_enough := moments.whole.count >= _ENOUGH_WHOLE * gram.count:
        gram = moments.whole
    measures = has_enough and may_measure and moments.finest.count >= _SURE_DETAIL
    levels = _uneven_levels(moments, noise) if measures else np.ones(len(tally.live))
    evened = np.outer(levels, levels)
    energies, basis = np.linalg.eigh(gram.mean / evened)
    samples, quiet = max(gram.count / noise.grain.clump, 1.0), None
    if measures and (found := _quiet(energies, basis, moments.finest.mean / evened, noise.grain.checker)):
        quiet, floor = found
        energies = energies / floor
    edge = (1 + _SLACK) * (1 + math.sqrt(len(energies) / samples)) ** 2
    strong = max(len(energies) - min(_bulk(energies, samples), int(np.searchsorted(energies, edge))), 1)
    # A faint local course is spread over all the components. It must be either kept whole, or dropped so
    # nearly whole that it is found again among what was removed.
    kept = strong if strong <= max(_FEW * len(energies), 1) else len(energies)
    return Components(
        tally, levels, basis[:, ::-1][:, :kept].copy(), energies[::-1][:kept].copy(), strong, quiet
    )


def _quiet(energies: Array, basis: Array, finest: Array, checker: float) -> tuple[Array, float] | None:
    """The components that hold only noise, and their variance. None unless those are half of all.

    Noise makes them equally strong, and gives them its own share of the finest detail. A moving scene does neither.
    """
    half = max(len(energies) // 2, 1)
    count = int(np.searchsorted(energies[:-1], _FLAT * energies[half // 2]))
    if count < half or energies[half // 2] > _FLAT * energies[0]:
        return None
    quiet, floor = basis[:, :count], float(np.median(energies[:count]))
    detail = float(np.trace(quiet.T @ finest @ quiet)) / (count * checker)
    if not detail / _UNLIKE_NOISE < floor < detail * _UNLIKE_NOISE:
        return None
    return quiet * math.sqrt(min(floor / detail, 1) / checker), floor


def _bulk(energies: Array, samples: float) -> int:
    """How many of the weakest lie as close together as those of noise alone do, by Marchenko and Pastur's law."""
    counts = np.arange(1, len(energies) + 1)
    width = (4 * _CHANCE * np.sqrt(counts / samples) + _SLACK) * np.cumsum(energies) / counts
    return int(counts[energies - energies[0] <= np.maximum(width, 0)].max())


def _uneven_levels(moments: Moments, noise: Noise) -> Array:
    """Each frame's σ over the model's, from the finest detail that the others cannot predict. Ones if alike."""
    finest = _unpredicted(moments.finest.mean) / noise.grain.checker
    usual = float(np.quantile(finest, 0.5, method="lower"))
    # More noise gives the finest detail a larger share of a frame's variance. More contrast gives it a smaller one.
    shares = np.diag(moments.finest.mean) / np.maximum(np.diag(moments.whole.mean), np.finfo(float).tiny)
    may_be_noisier = shares * _AS_FINE > np.median(shares)
    ratios = (finest / usual).clip(_WIDEST**-2, np.where(may_be_noisier, _WIDEST**2, 1))
    if max(ratios.max(), 1 / ratios.min()) < _UNEVEN**2:
        return np.ones(len(ratios))
    return np.sqrt(ratios * usual)


def _unpredicted(covariance: Array) -> Array:
    """The variance of each frame that is left after regression on the others."""
    ridge = 1e-9 * max(np.trace(covariance) / len(covariance), 1.0)
    return 1 / np.diag(np.linalg.inv(covariance + ridge * np.eye(len(covariance))))
