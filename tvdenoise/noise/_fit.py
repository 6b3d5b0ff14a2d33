"""Measuring an image's noise model."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from ._channel import Channel, fit_channel
from ._kind import air_level, has_quiet_air, has_rayleigh_air, is_ct
from ._model import LUMA_CHROMA, NoiseModel
from ._patches import Patches, coefficients, patches_of
from ._poisson import PhotonNoise, fit_photon_noise
from ._spectrum import ramp, white_colour
from ._spikes import find_spikes
from ._stack import Stack
from ._survey import Survey

_CLIPPED = 1 / 32  # of a patch's values
_LEAST_UNCLIPPED = 0.1  # of the patches
_SHARED = 0.4  # the correlation between channels that faint texture alone does not reach
_FRAMES_HELP = 0.9  # the share of a middling patch's deviation that is left in differences between frames


class TooSmallError(ValueError):
    """There are too few pixels to estimate σ from."""


def fit_noise(
    survey: Survey | None,
    kind: str,
    *,
    luma_chroma: bool = False,
    groups: int = 1,
    has_air: bool = False,
    sigmas: Array | None = None,
) -> NoiseModel:
    """Estimate whatever is not given. `sigmas` has one per channel, and `groups` of channels share a level."""
    model = NoiseModel(kind, luma_chroma)
    if survey is None:
        if sigmas is None:
            raise TooSmallError("the image has too few usable pixels to estimate its noise from")
        flat = tuple(PhotonNoise(0.0, float(sigma), 0.0) for sigma in sigmas)  # too few to show a gain
        return replace(_with_given(model, sigmas), photons=flat if kind == "poisson" else None)
    model = replace(model, plane=survey.plane)
    survey = _unclipped(survey) if luma_chroma else survey
    is_plain = kind == "gaussian" and survey.patches.channels == 1
    has_air = (
        has_air
        or kind == "rician"
        or (is_plain and (is_ct(survey) or has_rayleigh_air(survey) or has_quiet_air(survey)))
    )
    fitted = _fit(survey, model, groups, has_air, sigmas)
    spiked = find_spikes(replace(fitted, levels=()).encode(survey.patches), fitted)
    inner = tuple(slice(1, -1) if side > 2 else slice(None) for side in survey.patches.shape)
    clean = ~spiked[(..., *inner)].reshape(len(spiked), -1).any(axis=1)
    if 0.5 < clean.mean() < 0.98:
        clean = ~spiked.reshape(len(spiked), -1).any(axis=1)
        fitted = _fit(survey.subset(np.asarray(clean)), model, groups, has_air, sigmas)
    return fitted


def _unclipped(survey: Survey) -> Survey:
    """Black and white cut the noise off, which no longer shows once the colours are mixed."""
    values = survey.patches.values.reshape(survey.count, survey.patches.channels, -1)
    at_limits = (values == values.min()) | (values == values.max())
    keep = at_limits.mean(axis=(1, 2)) <= _CLIPPED
    return survey.subset(keep) if keep.mean() > _LEAST_UNCLIPPED else survey


def _with_given(model: NoiseModel, sigmas: Array) -> NoiseModel:
    if model.luma_chroma:
        sigmas = np.sqrt(LUMA_CHROMA**2 @ (sigmas / (sigmas.max() or 1)) ** 2) * sigmas.max()
    return replace(model, sigmas=tuple(sigmas.tolist()))


def _fit(survey: Survey, model: NoiseModel, groups: int, has_air: bool, sigmas: Array | None) -> NoiseModel:
    model, channels = _fit_to(survey, model, groups, has_air, None)
    neighbours = survey.later or survey.beyond
    if neighbours is not None and any(one.sigma for one in channels):
        other_model, others = _fit_to(survey, model, groups, has_air, neighbours)
        others = [
            other.beside(one, survey.later is None) for other, one in zip(others, channels, strict=True)
        ]
        ratios = [
            other.busyness / one.busyness for other, one in zip(others, channels, strict=True) if one.busyness
        ]
        if ratios and min(ratios) > 0 and np.mean(ratios) < _FRAMES_HELP:
            model, channels = replace(other_model, across_frames=survey.later is not None), others
    found = [one.sigma for one in channels]
    if model.luma_chroma:  # the colour of a grey picture is rounding error
        found = [sigma if sigma > 1e-4 * found[0] else 0.0 for sigma in found]
    if sigmas is None:
        model = replace(model, sigmas=tuple(found), is_doubtful=any(one.is_doubtful for one in channels))
        levels = tuple(one.level for one in channels[:: len(channels) // groups])
        model = replace(model, levels=levels if any(levels) else ())
    else:
        model = _with_given(model, sigmas)
        channels = [one.bearing_out(sigma) for one, sigma in zip(channels, model.sigmas or (), strict=True)]
    if model.photons is not None:
        if sigmas is None:
            gains = [channels[0].colour] * 3 if model.luma_chroma else [one.colour for one in channels]
            sigmas = np.multiply(gains, [noise.sigma for noise in model.photons])
        photons = (noise.rescaled(float(sigma)) for noise, sigma in zip(model.photons, sigmas, strict=True))
        model = replace(model, photons=tuple(photons))
    return replace(model, spectra=tuple(one.spectrum for one in channels), correlation=_correlation(channels))


def _fit_to(
    survey: Survey, model: NoiseModel, groups: int, has_air: bool, neighbours: Stack | None
) -> tuple[NoiseModel, list[Channel]]:
    """To the patches themselves, or to what differs between them and their `neighbours`."""

    def cut(model: NoiseModel) -> list[Patches]:
        now = survey.channels(model.encode(survey.patches))
        later = None if neighbours is None else survey.channels(model.encode(neighbours))
        return [
            patches_of(values, later=later[c] if later else None, floor_is_data=model.kind == "poisson")
            for c, values in enumerate(now)
        ]

    if model.kind == "poisson":
        raw = cut(replace(model, luma_chroma=False, photons=None))
        model = replace(model, photons=tuple(map(fit_photon_noise, raw)))
    encoded = cut(model)
    air = air_level(encoded[0]) if has_air else None
    model = replace(model, air=air)
    colour = white_colour(*encoded[:2]) if model.luma_chroma else None
    channels: list[Channel] = []
    for start in range(0, len(encoded), len(encoded) // groups):
        lead = fit_channel(survey, model, start, encoded[start], None, colour)
        others = range(start + 1, start + len(encoded) // groups)
        channels += [lead, *(fit_channel(survey, model, c, encoded[c], lead) for c in others)]
    return model, channels


def _correlation(channels: list[Channel]) -> Array | None:
    """Of the noise, as in a grey picture stored as RGB or after demosaicing. None if it is weak or unknown."""
    noisy = [c for c, one in enumerate(channels) if one.sigma]
    if len(noisy) < 2 or (first := channels[noisy[0]]).patches.basis.fine.all():
        return None
    rows = first.patches.index
    for c in noisy:
        rows = np.intersect1d(rows, channels[c].patches.index, assume_unique=True)
    basis = first.patches.basis
    parts = [channels[c].patches.subset(np.searchsorted(channels[c].patches.index, rows)) for c in noisy]
    energy = sum(part.energy(~basis.fine) for part in parts)
    flattest = np.argsort(energy, kind="stable")[: len(rows) // 5]
    grain = np.stack(
        [coefficients(part.pixels[flattest], part.size)[:, basis.fine].ravel() for part in parts]
    )
    if grain.shape[1] < 100 + 10 * len(noisy):
        return None
    grain /= np.linalg.norm(grain, axis=1, keepdims=True).clip(1e-30)
    found = np.einsum("ik,jk", grain, grain) * (1 - np.eye(len(noisy)))
    belief = ramp(math.sqrt(np.sum(found**2) / (found.size - len(found))), _SHARED * 0.75, _SHARED * 1.25)
    correlation = np.eye(len(channels))
    correlation[np.ix_(noisy, noisy)] += belief * found
    return correlation if belief else None
