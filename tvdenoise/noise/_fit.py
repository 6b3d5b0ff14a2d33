"""Measuring an image's noise model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from . import _rician
from ._kind import air_level, has_quiet_air, has_rayleigh_air, is_ct
from ._level import Level, believed, fit_level
from ._model import LUMA_CHROMA, NoiseModel
from ._patches import ENOUGH, Patches, coefficients, patches_of
from ._poisson import PhotonNoise, fit_photon_noise
from ._spectrum import Reading, Spectrum, ramp, read_chroma, read_spectrum
from ._spikes import find_spikes
from ._stack import Stack
from ._survey import Survey

_LEAST_PHOTONS = 2.0  # below this count the transform leaves less than σ
_SHARED = 0.4  # the correlation between channels that faint texture alone does not reach
_FRAMES_HELP = 0.9  # the share of a middling patch's deviation that is left in differences between frames
_DOUBTFUL = 2.0  # the bold reading's σ over the one that is used
_CANCELS = (0.35, 0.75)  # that share where frames cancel the picture, and where they may merely shift it
_MOST_SHARED = 0.85
_SLICES_SHARE = (0.15, 0.3)  # correlations between slices: what the picture may cause, and what is believed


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


@dataclass(frozen=True, eq=False)
class _Channel:
    """What one encoded channel shows."""

    patches: Patches  # with the level divided out
    reading: Reading
    sigma: float
    busyness: float  # the deviation within a middling patch, from picture and noise together
    level: Level | None
    log_levels: Array  # of each of the survey's patches, also where they are too even for a map
    likeness: float  # the correlation of the finest grain in neighbouring slices

    @property
    def _table(self) -> Array:
        return self.reading.table(self.patches.size)

    @property
    def spectrum(self) -> Spectrum:
        if not self.reading.trust and not self._between_slices:
            return Spectrum()
        spectrum = Spectrum(self._table / self._table.mean())
        return (
            spectrum.across(self.patches.size.index(1), self._between_slices)
            if self._between_slices
            else spectrum
        )

    @property
    def _between_slices(self) -> float:
        """The noise's correlation."""
        belief = ramp(self.likeness, *_SLICES_SHARE) * max(self.reading.trust, self.reading.purity)
        return min(self.likeness, _MOST_SHARED) * belief

    def beside(self, single: "_Channel", across_slices: bool) -> "_Channel":
        """Differences miss the noise that both sides share, which a single patch shows."""
        own = replace(self, likeness=single.likeness)
        if across_slices:
            return replace(own, sigma=max(own.sigma / math.sqrt(1 - own._between_slices), single.sure))
        cancelled = 1 - ramp(own.busyness / (single.busyness or 1.0), *_CANCELS)
        sigma, own = own.sigma, replace(own, reading=own.reading.trusting(cancelled))
        sigma *= math.sqrt(own._table.mean() / self._table.mean()) if sigma else 1.0
        return replace(own, sigma=max(sigma, single.sure))

    @property
    def colour(self) -> float:
        """σ over that of the finest grain."""
        return math.sqrt(self._table.mean() / self.reading.finest) if self.reading.finest else 1.0

    @property
    def unexplained(self) -> float:
        """The flattest patches' power, were all of it noise."""
        used = float(self.reading.power.mean())
        return self.sigma**2 * float(self.reading.bold.mean()) / used if used else 0.0

    @property
    def sure(self) -> float:
        """The σ that no texture explains: that of the finest grain, in patches that seem to hold nothing else."""
        return self.sigma / self.colour * self.reading.purity

    @property
    def is_doubtful(self) -> bool:
        return self.unexplained > (_DOUBTFUL * self.sigma) ** 2

    def bearing_out(self, sigma: float) -> "_Channel":
        if not self.sigma:
            return self
        variance = float(self._table.mean()) * (sigma / self.sigma) ** 2
        return replace(self, reading=self.reading.bearing_out(variance, self.patches.size))


def _fit_to(
    survey: Survey, model: NoiseModel, groups: int, has_air: bool, neighbours: Stack | None
) -> tuple[NoiseModel, list[_Channel]]:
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
    channels: list[_Channel] = []
    for start in range(0, len(encoded), len(encoded) // groups):
        lead = _fit_channel(survey, model, start, encoded[start], None)
        others = range(start + 1, start + len(encoded) // groups)
        channels += [lead, *(_fit_channel(survey, model, c, encoded[c], lead) for c in others)]
    return model, channels


def _fit_channel(
    survey: Survey, model: NoiseModel, c: int, patches: Patches, lead: _Channel | None
) -> _Channel:
    """`lead` is the first channel of its group, whose level it shares."""
    photons = None if model.luma_chroma else model.photons
    value_range = float(np.ptp(np.quantile(patches.means, [0.005, 0.995])))
    if model.kind == "rician":
        patches = _rician.evened(patches)
    if model.air is not None:
        patches = _if_enough(patches, patches.means > air_level(patches))
    elif photons is not None and not photons[c].is_flat:
        patches = _if_enough(patches, patches.means > photons[c].stabilised_count(_LEAST_PHOTONS))
    busyness = patches.unit * math.sqrt(np.median(patches.power.sum(axis=1)))
    level, shared = None, np.zeros(survey.count) if lead is None else lead.log_levels
    if lead is None:
        first = read_spectrum(patches, value_range)
        if first.finest and patches.is_square and len(patches) >= 4 * ENOUGH:
            level = fit_level(
                patches,
                first,
                survey,
                follows_brightness=model.kind == "gaussian" and model.air is None,
                is_scan=model.air is not None,
            )
            # Filtered noise looks like texture, and only scanners vary it much.
            level = level.scaled((1 - first.texture) * (1 if model.air is not None else 1 - first.trust))
            shared = level.of_patches(survey.means(patches), survey.centres)
            level = believed(level, shared[patches.index])
    patches = patches.evened(np.exp(2 * shared[patches.index]))
    if lead is not None and model.luma_chroma:
        reading = read_chroma(patches, lead.reading, (lead.patches.unit / patches.unit) ** 2)
    else:
        reading = read_spectrum(
            patches, value_range, is_photo=model.luma_chroma, is_emitted=photons is not None
        )
    sigma = patches.unit * math.sqrt(reading.table(patches.size).mean())
    channel = _Channel(
        patches, reading, sigma, busyness, level, shared, _likeness(survey, model, c, patches, reading)
    )
    if photons is not None:
        channel = replace(channel, sigma=max(sigma, photons[c].sigma * channel.colour))
    return channel


def _if_enough(patches: Patches, keep: Array) -> Patches:
    return patches.subset(keep) if np.count_nonzero(keep) >= max(4 * ENOUGH, len(patches) // 50) else patches


def _likeness(survey: Survey, model: NoiseModel, c: int, patches: Patches, reading: Reading) -> float:
    """From the flattest patches' coefficients in which the picture shows least."""
    if survey.beyond is None or not patches.is_square or not reading.finest:
        return 0.0
    rows = patches.index[reading.flat]
    rows = rows[~np.isnan(survey.beyond.values[rows].reshape(len(rows), -1)).all(axis=1)]
    if len(rows) < ENOUGH // 2:
        return 0.0
    pair = (survey.channels(model.encode(one.take(rows)))[c] for one in (survey.patches, survey.beyond))
    flat = (values.reshape(len(rows), -1) / patches.unit for values in pair)
    here, there = (
        coefficients((v - v[:, :1]).clip(-1e9, 1e9).astype(np.float32), patches.size) for v in flat
    )
    weights = (patches.basis.radius > 4) & patches.basis.cycles.all(axis=0)
    weights = weights / (reading.power + 0.1 * reading.power.mean())
    together, apart = (np.median(np.einsum("ij,j", (here + sign * there) ** 2, weights)) for sign in (1, -1))
    return float((together - apart) / (together + apart)) if together + apart else 0.0


def _correlation(channels: list[_Channel]) -> Array | None:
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
