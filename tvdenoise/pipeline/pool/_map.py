"""The noise at each pixel, as the weakest components show it.

In a single frame, texture hides how the noise varies. Here the scene has been taken out; and only the finest
detail is looked at, where what moves leaves least.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base import Array
from ...grid import working_type
from ...noise import Stack, per_channel
from ._components import Components
from ._grain import finest_axes
from ._sums import Noise, observed_in, over_frames, per_frame, varying

_SAMPLES = (
    128  # squares that are averaged for one pixel; neighbours overlap, so they tell as much as half as many
)
_PRIOR = 0.02  # the weight of the noise model, which stands in where no pixel is usable
_WIDEST = 20.0  # between the σ that is found and the model's
_NOISELESS = 0.01  # a channel's σ over the largest, below which it tells nothing
_MISFIT = 0.2  # the root mean square of the variances' log ratio, from which the model is overruled


def misfit(series: Stack, noise: Noise, components: Components, importance: Array) -> float | None:
    """The typical σ found, over the model's. None if the model holds throughout, or the series cannot tell."""
    if components.quiet is None:
        return None
    ratios, usable = variance_ratios(series, noise, components)
    logs, weights, chance = np.log(ratios), importance * usable, 4 / _SAMPLES
    if not weights.any() or np.average(logs**2, weights=weights) < _MISFIT**2 + chance:
        return None
    return math.exp(np.average(logs, weights=weights) / 2)


def with_variance(series: Stack, noise: Noise, ratios: Array) -> Stack:
    """With the σ map and the confidence of a noise whose variance is `ratios` times as large."""
    sigma_map = per_channel(noise.sigmas, series.ndim) if series.sigma_map is None else series.sigma_map
    sigma_map = np.broadcast_to(sigma_map * np.sqrt(ratios), series.values.shape)
    confidence = (1 if series.confidence is None else series.confidence[:, :1]) / ratios
    return replace(
        series, sigma_map=sigma_map, confidence=np.broadcast_to(confidence, series.values[:, :1].shape)
    )


def variance_ratios(series: Stack, noise: Noise, components: Components) -> tuple[Array, Array]:
    """The variance found over the model's, and the pixels that tell it."""
    from scipy.ndimage import gaussian_filter

    assert components.quiet is not None
    observed, usable = observed_in(series), varying(series)
    if observed is not None:
        usable &= observed.all(axis=(0, 1))
    units = per_frame(components.tally.levels, series.ndim) * per_channel(noise.sigmas, series.ndim)
    with np.errstate(all="ignore"):  # pixels outside may hold anything
        detail = np.where(usable, series.values, 0).astype(working_type(series.values.dtype))
        for axis in finest_axes(noise.grain.tile):
            detail = np.diff(detail, axis=axis) * math.sqrt(0.5)
            usable = np.delete(usable, 0, axis) & np.delete(usable, -1, axis)
        detail /= units.astype(detail.dtype)
    quiet = np.tensordot(components.quiet.T.astype(detail.dtype), detail, 1)
    power = np.mean(np.mean(quiet**2, axis=0)[noise.sigmas > _NOISELESS * noise.sigmas.max()], axis=0)
    sums = np.stack([np.where(usable, power, 0), usable])
    for axis in finest_axes(noise.grain.tile):  # each difference counts half for either of its pixels
        edges = (
            [pad if other == axis else (0, 0) for other in range(-sums.ndim, 0)] for pad in ((0, 1), (1, 0))
        )
        sums = np.add(*(np.pad(sums, pad) for pad in edges)) / 2
    expected: Array | float = 1.0
    if observed is not None and (variance := noise.variance(series, observed)) is not None:
        expected = over_frames(variance / per_frame(components.tally.levels**2, series.ndim), observed)[0]
    spanned = np.greater(noise.grain.tile, 1)
    pixels = _SAMPLES / (components.quiet.shape[1] * series.channels)
    widths = max(pixels ** (1 / max(spanned.sum(), 1)) / (2 * math.sqrt(math.pi)), 1.0) * spanned
    found, weight = (gaussian_filter(one, widths) for one in (sums[0] / expected, sums[1]))
    ratios = (found + _PRIOR) / (weight + _PRIOR)
    return ratios.clip(_WIDEST**-2, _WIDEST**2).astype(np.float32), sums[1] > 0
