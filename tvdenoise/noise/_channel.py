"""What one encoded channel shows of the noise: its level, its spectrum and σ."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base import Array
from . import _rician
from ._kind import air_level, is_drawn
from ._level import Level, believed, fit_level, photon_level
from ._model import NoiseModel
from ._patches import ENOUGH, Patches, coefficients
from ._poisson import PhotonNoise, fit_photon_noise
from ._spectrum import Reading, Spectrum, WhiteColour, ramp, read_chroma, read_spectrum
from ._survey import Survey

_LEAST_PHOTONS = 2.0  # below this count the transform leaves less than σ
_DOUBTFUL = 2.0  # the bold reading's σ over the one that is used
_CANCELS = (0.35, 0.75)  # the deviation left in differences: where frames cancel the picture, or shift it
_NOISIER = 0.3  # how much more noise a middling patch may have than the flattest
_PLAIN_GROWTH = 1.2  # of the variance from dark to bright, over that at the mean
_MEDIAN_GRAIN = 1.35  # of `Patches.grain`'s root, for noise of σ = 1
_SPECKLED = 0.4  # the least share of σ that a bright patch's median grain shows
_MOST_SHARED = 0.85
_SLICES_SHARE = (0.15, 0.3)  # correlations between slices: what the picture may cause, and what is believed


@dataclass(frozen=True, eq=False)
class Channel:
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
        if not (self.reading.trust or self._between_slices) or not self._table.any():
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

    def beside(self, single: "Channel", across_slices: bool) -> "Channel":
        """Differences miss the noise that both sides share, which a single patch shows."""
        own = replace(self, likeness=single.likeness)
        if across_slices:
            return replace(own, sigma=max(own.sigma / math.sqrt(1 - own._between_slices), single.sure))
        cancelled = 1 - ramp(own.busyness / (single.busyness or 1.0), *_CANCELS)
        sigma, own = own.sigma, replace(own, reading=own.reading.trusting(cancelled))
        sigma *= math.sqrt(own._table.mean() / self._table.mean()) if self._table.any() else 1.0
        # With the picture gone a middling patch is noise too, and the flattest are merely the quietest.
        middling = own.busyness / math.sqrt(math.prod(own.patches.size) - 1)
        sigma += cancelled * min(max(middling - sigma, 0), _NOISIER * sigma)
        return replace(own, sigma=max(sigma, single.sure))

    @property
    def colour(self) -> float:
        """σ over that of the finest grain."""
        return math.sqrt(self._table.mean() / self.reading.finest) if self.reading.finest else 1.0

    @property
    def sure(self) -> float:
        """The σ that no texture explains: that of the finest grain, in patches that seem to hold nothing else."""
        return self.sigma / self.colour * self.reading.purity

    @property
    def is_doubtful(self) -> bool:
        used = float(self.reading.power.mean())
        return bool(self.sigma and used and self.reading.bold.mean() > _DOUBTFUL**2 * used)

    def bearing_out(self, sigma: float) -> "Channel":
        if not self.sigma:
            return self
        variance = float(self._table.mean()) * (sigma / self.sigma) ** 2
        return replace(self, reading=self.reading.bearing_out(variance, self.patches.size))


def fit_channel(
    survey: Survey,
    model: NoiseModel,
    c: int,
    patches: Patches,
    lead: Channel | None,
    colour: WhiteColour | None = None,
) -> Channel:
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
    read = partial(
        read_spectrum,
        value_range=value_range,
        is_photo=model.luma_chroma,
        is_emitted=photons is not None,
        colour=colour,
    )
    counts = None if photons is None else photons[c]
    level, reading, shared = None, None, np.zeros(survey.count) if lead is None else lead.log_levels
    if lead is None:
        line, brightness = _as_counts(model, patches), patches.means
        if line is not None:
            is_lit = line.light(brightness) > _LEAST_PHOTONS * line.gain
            counts, patches = line, _if_enough(patches, is_lit)
        reading = read(patches)
        level = (
            _level_of(survey, model, patches, reading)
            if line is None
            else photon_level(line, brightness, survey.shape)
        )
        if level is not None:
            shared = level.of_patches(survey.means(patches), survey.centres)
            level = believed(level, shared[patches.index])
    if shared.any():
        patches, reading = patches.evened(np.exp(2 * shared[patches.index])), None
    if lead is not None and model.luma_chroma:
        reading = read_chroma(patches, lead.reading, (lead.patches.unit / patches.unit) ** 2)
    elif reading is None:
        reading = read(patches)
    sigma = patches.unit * math.sqrt(reading.table(patches.size).mean())
    channel = Channel(
        patches, reading, sigma, busyness, level, shared, _likeness(survey, model, c, patches, reading)
    )
    if counts is not None:  # the flattest patches may be those with next to no photons
        channel = replace(channel, sigma=max(sigma, counts.sigma * channel.colour))
    return channel


def _as_counts(model: NoiseModel, patches: Patches) -> PhotonNoise | None:
    """Under the Gaussian model, a variance that plainly rises in line with brightness. It shows even amid cells."""
    if model.kind != "gaussian" or model.air is not None or model.luma_chroma:
        return None
    if not patches.show_spectrum:
        return None
    noise = fit_photon_noise(patches)
    if noise.growth(patches.means) <= _PLAIN_GROWTH or is_drawn(patches):
        return None
    bright = patches.subset(patches.means >= np.quantile(patches.means, 0.9))
    grain = math.sqrt(np.median(bright.grain())) * bright.unit / _MEDIAN_GRAIN
    if grain < _SPECKLED * float(np.median(noise.sigma_at(bright.means))):  # thin lines, or letters
        return None
    # About the object, which is the bright part.
    lit = float(
        np.average(
            patches.means, weights=((patches.means - patches.means.min()) / np.ptp(patches.means)) ** 2
        )
    )
    return PhotonNoise(lit, float(noise.sigma_at(np.array([lit]))[0]), noise.gain)


def _level_of(survey: Survey, model: NoiseModel, patches: Patches, reading: Reading) -> Level | None:
    is_scan = model.air is not None
    # Filtered noise looks like texture, and only scanners vary it much.
    belief = (1 - reading.texture) * (1 if is_scan else 1 - reading.trust)
    if not (belief and reading.finest and patches.show_spectrum):
        return None
    follows_brightness = model.kind == "gaussian" and not is_scan
    return fit_level(patches, reading, survey, follows_brightness=follows_brightness, is_scan=is_scan).scaled(
        belief
    )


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
