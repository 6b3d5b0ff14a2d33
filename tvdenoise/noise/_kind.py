"""What the pixels say about the instrument, for the preset "auto"."""

import numpy as np

from .._base import Array
from ._patches import ENOUGH, Patches, coefficients, patches_of
from ._poisson import fit_photon_noise
from ._survey import Survey

_AIR_UNITS = (-1100, -900)  # Hounsfield
_TISSUE_UNITS = (-200, 200)
_LEAST_SHARE = 0.02  # of the patches, for air or tissue to be present
_AIR = 0.3  # of the way from the darkest patches to the bright ones
_RAYLEIGH = (1.85, 2.4)  # the fourth moment over the squared second, which for magnitudes of noise alone is 2
_STRAY_ZEROS = 0.003
_DARK = 0.12  # of the object's brightness
_FILTERED = 3.0  # the power at middle frequencies over that at the highest
_GROWTH = 0.35  # the rise of the variance from dark to bright, over that at the mean
_SPECKLED = 0.8  # a patch's finest power over its mean power, which for white noise is 1
_ALIKE = 0.5  # the correlation between the slopes of a picture's colours
_DARK_GROUND = 0.45  # of the way from the darkest patches to the brightest, for the median one
_EMPTY = 0.02  # of the most varied channel


def is_signed(survey: Survey) -> bool:
    """Beyond the few negative values that interpolation leaves in magnitudes."""
    return bool(np.mean(survey.patches.values < 0) > 0.02)


def is_ct(survey: Survey) -> bool:
    means = _means(survey)[:, 0]
    return all(
        np.mean((means > low) & (means < high)) > _LEAST_SHARE for low, high in (_AIR_UNITS, _TISSUE_UNITS)
    )


def air_level(patches: Patches) -> float:
    """The brightness that parts the object from what is around it."""
    dark = float(np.quantile(patches.means, 0.02))
    middle = min(float(np.sum(patches.means / len(patches))), float(patches.means.max()))
    return dark + _AIR * (float(np.median(patches.means[patches.means >= middle])) - dark)


def _air_and_object(survey: Survey) -> tuple[Array, Patches, Patches] | None:
    """The darkest patches' values, those patches, and the object's. None unless the values are magnitudes."""
    values = survey.channels(survey.patches)[0]
    means = np.quantile(_means(survey)[:, 0], [0.1, 0.9])
    if values.min() < 0 or means[0] > means[1] / 2 or len(patches := patches_of(values)) < 4 * ENOUGH:
        return None
    dark = patches.subset(np.argsort(patches.means, kind="stable")[len(patches) // 50 : len(patches) // 10])
    air, lit = values[dark.index].astype(np.float64), patches.subset(patches.means > air_level(patches))
    return (air, dark, lit) if air.any() and len(lit) >= ENOUGH else None


def has_rayleigh_air(survey: Survey) -> bool:
    """Whether the darkest parts are magnitudes of noise alone, and the object is too quiet for photons."""
    if (parts := _air_and_object(survey)) is None:
        return False
    air, dark, lit = parts
    squares = (air / air.mean()) ** 2
    is_rayleigh = _RAYLEIGH[0] < np.mean(squares**2) / squares.mean() ** 2 < _RAYLEIGH[1]
    is_clipped = np.mean(air == 0) > _STRAY_ZEROS + 1 / max(air.mean(), 1) ** 2  # more than rounding gives
    as_photons = dark.flattest()[1] * np.sqrt(lit.means.mean() / air.mean())
    return bool(is_rayleigh and not is_clipped and lit.flattest()[1] < 0.7 * as_photons)


def has_quiet_air(survey: Survey) -> bool:
    """Whether it is a volume whose dark background a scanner has quietened, around a filtered object."""
    if survey.beyond is None or (parts := _air_and_object(survey)) is None or not parts[2].is_square:
        return False
    air, dark, lit = parts
    flat, grain = lit.flattest()
    middle = lit.power[flat][:, (lit.basis.radius > 2.9) & (lit.basis.radius < 4.3)].mean() * lit.unit**2
    is_dark = air.mean() < _DARK * np.median(lit.means)
    return bool(is_dark and dark.flattest()[1] < grain and middle > _FILTERED * grain**2)


def counts_photons(survey: Survey) -> bool:
    """Whether the variance grows with brightness, in most channels."""
    growths = []
    for values in survey.channels(survey.patches):
        patches = patches_of(values, floor_is_data=True)
        if not is_drawn(patches) and (noise := fit_photon_noise(patches)).sigma:
            growths.append(noise.growth(patches.means))
    return bool(growths and np.median(growths) > _GROWTH)


def is_drawn(patches: Patches) -> bool:
    """Whether what lies on a blank ground is strokes and shapes. Photons on one would speckle it."""
    total, fine = patches.power.mean(axis=1), patches.basis.fine
    if total.all() or not total.any():
        return False
    shares = patches.energy(fine / fine.sum())[total > 0] / total[total > 0]
    return bool(np.quantile(shares, 0.9) < _SPECKLED)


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
    return bool(likeness < _ALIKE and middle - dark < _DARK_GROUND * (bright - dark))


def _means(survey: Survey) -> Array:
    values = survey.patches.values
    return values.reshape(*values.shape[:2], -1).mean(axis=2, dtype=np.float64)
