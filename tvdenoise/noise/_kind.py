"""What the pixels say about the instrument, for the preset "auto"."""

import numpy as np

from .._base import Array
from ._patches import ENOUGH, coefficients, patches_of
from ._poisson import fit_photon_noise
from ._survey import Survey

_AIR_UNITS = (-1100, -900)  # Hounsfield
_TISSUE_UNITS = (-200, 200)
_LEAST_SHARE = 0.02  # of the patches, for air or tissue to be present
_RAYLEIGH = (1.6, 2.3)  # the mean over the deviation of magnitudes of noise alone, which is 1.91
_GROWTH = 1.0  # the rise of the variance from dark to bright, over that at the mean
_ALIKE = 0.5  # the correlation between the slopes of a picture's colours
_EMPTY = 0.02  # of the most varied channel


def is_signed(survey: Survey) -> bool:
    """Beyond the few negative values that interpolation leaves in magnitudes."""
    return bool(np.mean(survey.patches.values < 0) > 0.02)


def is_ct(survey: Survey) -> bool:
    means = _means(survey)[:, 0]
    return all(
        np.mean((means > low) & (means < high)) > _LEAST_SHARE for low, high in (_AIR_UNITS, _TISSUE_UNITS)
    )


def has_rayleigh_air(survey: Survey) -> bool:
    """Whether the darkest parts are magnitudes of noise alone, and the bright ones too even for photons."""
    values = survey.channels(survey.patches)[0]
    patches = patches_of(values)
    if values.min() < 0 or len(patches) < 4 * ENOUGH:
        return False
    order = np.argsort(patches.means)
    dark, bright = order[len(order) // 50 : len(order) // 10], order[-len(order) // 4 :]
    air = values[patches.index[dark]].astype(np.float64)
    if not air.std() or not _RAYLEIGH[0] < air.mean() / air.std() < _RAYLEIGH[1] or np.mean(air == 0) > 0.03:
        return False
    grain = [patches.subset(part).flattest()[1] for part in (dark, bright)]
    return bool(grain[1] < 0.7 * grain[0] * np.sqrt(patches.means[bright].mean() / air.mean()))


def counts_photons(survey: Survey) -> bool:
    """Whether the variance grows with brightness, in most channels."""
    growths = []
    for values in survey.channels(survey.patches):
        patches = patches_of(values, floor_is_data=True)
        if (noise := fit_photon_noise(patches)).sigma:
            span = float(np.ptp(np.quantile(patches.means, [0.01, 0.99])))
            growths.append(noise.gain / noise.sigma * (span / noise.sigma))
    return bool(growths and np.median(growths) > _GROWTH)


def holds_dyes(survey: Survey) -> bool:
    """Of three channels: whether one is empty, or they show different things on a dark ground."""
    values = np.stack(survey.channels(survey.patches)).reshape(3, survey.count, -1).astype(np.float64)
    spreads = values.std(axis=(1, 2))
    if spreads.min() <= _EMPTY * spreads.max():
        return True
    scaled = ((values - values[..., :1]) / spreads.max()).astype(np.float32)
    slopes = np.stack([coefficients(one, survey.patches.shape)[:, 0] for one in scaled])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-30)
    likeness = np.einsum("ik,jk", slopes, slopes)[np.triu_indices(3, 1)].mean()
    dark, middle, bright = np.quantile(values.mean(axis=(0, 2)), [0.01, 0.5, 0.99])
    return bool(likeness < _ALIKE and middle - dark < (bright - dark) / 4)


def _means(survey: Survey) -> Array:
    values = survey.patches.values
    return values.reshape(*values.shape[:2], -1).mean(axis=2, dtype=np.float64)
