"""How the noise's power is spread over frequencies.

The flattest patches give two readings. The gentle one is white: their finest grain, less what texture adds to it.
The bold one is their whole spectrum, which is right for an instrument that filters its noise and disastrous for a
picture that is textured throughout. Noise is equally strong all over a patch and texture is not, which says how far
to trust the bold reading.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import Array
from ._patches import ENOUGH, SQUARE, Patches, basis_of

_FLATTEST = 0.05  # the share of patches that is read
_RINGS = (1.5, 2.9, 4.3, 6.0)  # radii that part a square's coefficients, in half-periods
_SPREAD = (0.15, 0.35)  # of the grain's strength within a patch, squared: that of noise, and that of texture
_DOUBT = 0.015  # added to the spread, so that a faint excess over white is not trusted
_FAINT = 1 / 128  # of the image's range; compression and rounding make fainter grain uneven
_CORNER = 7.5  # the radius beyond which a filter leaves least
_TEXTURED = (0.15, 0.3)  # spreads over which the finest grain, too, turns out to be texture
_COLOURED = (0.3, 0.5)  # provided that so much of the grain is not white: lone photons are uneven as well
_EDGELESS = 0.4  # the share of a photograph's patches that is read
_NOISIER = 1.2  # how much more noise power those may have than the flattest
_WIPED = 9.0  # and the power that compression may have wiped from the flattest, in faint ones
_LEAST_GRAIN = 1 / 9  # the share of the finest power that counts as noise, whatever the texture
_COMB = 1.4  # how much more power noise may have than at the next lower frequency
_DARKEST = 0.15  # the share of a fluorescence image's patches that is read
_ONWARD = 0.7  # how much of the last rise goes on to the constant coefficient
_WEAKEST = (0.15, 0.87)  # a quantile of white noise's measured powers, and its value over their mean
_UNWIPED = (0.1, 0.2)  # the finest grain of colour over that of brightness; JPEG may leave none
_BLURRED = (2.0, 4.0)  # colour's power at middle frequencies over that at the highest
_PEAKED = 1.4  # how far the lowest frequencies of noise may rise above a bell
_OUTLIER = 12  # times a coefficient's mean power


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of noise with unit variance. Entry k of n along an axis is the power at k/2n cycles a pixel."""

    power: Array | None = None  # None for white noise

    def in_patch(self, size: tuple[int, ...]) -> Array:
        """The power in each cosine coefficient of a patch."""
        return self._at([np.arange(n) / (2 * n) for n in size])

    def _at(self, frequencies: list[Array]) -> Array:
        if self.power is None:
            return np.ones([len(along) for along in frequencies], np.float32)
        amplitude = np.sqrt(self.power)
        for axis, along in enumerate(frequencies):
            n = amplitude.shape[axis]
            hats = np.stack([np.interp(along * 2 * n, np.arange(n), hat) for hat in np.eye(n)], axis=1)
            amplitude = np.moveaxis(
                np.einsum("ij,j...->i...", hats, np.moveaxis(amplitude, axis, 0)), 0, axis
            )
        return np.square(amplitude, dtype=np.float32)

    def probe(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Random noise of this spectrum."""
        signs = rng.integers(0, 2, shape, np.int8).astype(np.float32) * 2 - 1
        if self.power is None:
            return signs
        padded = tuple(_quick_length(n) for n in shape)
        axes = tuple(range(len(shape)))
        frequencies = [*(np.abs(np.fft.fftfreq(n)) for n in padded[:-1]), np.fft.rfftfreq(padded[-1])]
        waves = np.fft.rfftn(signs, padded, axes) * np.sqrt(self._at(frequencies))
        noise = np.fft.irfftn(waves, padded, axes)[tuple(map(slice, shape))]
        return noise / np.sqrt(np.mean(np.square(noise)))

    @property
    def grain(self) -> float:
        """How many pixels share one fluctuation: 1 for white noise."""
        return 1.0 if self.power is None else float(np.mean(self.power**2))

    def across(self, axis: int, correlation: float) -> "Spectrum":
        """With this correlation between neighbours along an axis that the patches did not span."""
        assert self.power is not None
        lags = np.arange(1, SQUARE)
        waves = np.cos(np.pi * np.outer(np.arange(SQUARE), lags) / SQUARE)
        along = (1 + 2 * waves @ (correlation ** (lags**2) * (1 - lags / SQUARE))).clip(0)
        return Spectrum(self.power * np.expand_dims(along / along.mean(), [a for a in range(3) if a != axis]))


def _quick_length(n: int) -> int:
    """At least n, with no large prime factor to slow the Fourier transform."""
    step = 1 << max(n.bit_length() - 3, 0)
    return -(-n // step) * step


@dataclass(frozen=True, eq=False)
class Reading:
    """The noise's power per coefficient of the patches, in their units squared."""

    finest: float
    gentle: float
    bold: Array
    trust: float  # in the bold reading, from 0 to 1
    purity: float  # how surely the flattest patches hold nothing but noise, from 0 to 1
    flat: Array  # which patches those are
    texture: float = 0.0  # how surely even their finest grain is the picture's, from 0 to 1
    least_constant: float = 0.0  # the bold power below the patches' lowest frequency, where that is known

    @property
    def power(self) -> Array:
        return self.gentle + self.trust * (self.bold - self.gentle)

    def table(self, size: tuple[int, ...]) -> Array:
        """With the constant coefficient, to which the rise of the lowest ones is carried on."""
        radius = basis_of(size).radius
        lowest, next_lowest = (self.power[radius == r].mean() if (radius == r).any() else 0.0 for r in (1, 2))
        rise = max(lowest / next_lowest, 1) ** _ONWARD if next_lowest else 1.0
        return np.append(max(lowest * rise, self.trust * self.least_constant), self.power).reshape(size)

    def trusting(self, evidence: float) -> "Reading":
        """Given other evidence, from 0 to 1, that the patches hold no picture."""
        gentle = self.gentle + evidence * (self.finest - self.gentle)
        return replace(self, gentle=gentle, trust=max(self.trust, evidence))

    def bearing_out(self, variance: float, size: tuple[int, ...]) -> "Reading":
        """For a variance that the user knows: what the finest grain cannot explain lies at lower frequencies."""
        white = max(self.gentle, (1 - self.trust) * self.finest)
        excess = float(replace(self, trust=1.0).table(size).mean()) - white
        return replace(self, trust=float(np.clip((variance - white) / excess, 0, 1)) if excess > 0 else 0.0)


def ramp(value: float, low: float, high: float) -> float:
    """From 0 at `low` to 1 at `high`: a threshold that a small change of the input cannot flip."""
    return min(max((value - low) / (high - low), 0.0), 1.0)


def read_spectrum(
    patches: Patches,
    value_range: float,
    *,
    is_photo: bool = False,
    is_emitted: bool = False,
    colour: "WhiteColour | None" = None,
) -> Reading:
    """The patches' noise is of one level. `is_emitted` says that the picture is light on a dark ground."""
    flat, sigma = patches.flattest()
    finest = (sigma / patches.unit) ** 2
    if not (patches.show_spectrum and finest):
        return Reading(finest, finest, np.full(patches.power.shape[1], finest), 0.0, 0.0, flat)
    ring = _rings(patches)
    bold = np.full(len(ring), finest)
    for _ in range(2):
        measured, flat = _flattest_power(patches, 1 / (bold + 0.1 * bold[ring == 2].mean()), _FLATTEST)
        bold = _levelled_out(measured, patches, 2)
    # Ringing may lie at the highest frequencies, so these count for no more than the weakest ones show.
    finest = min(finest, float(np.quantile(measured, _WEAKEST[0])) / _WEAKEST[1])
    floor = min(finest, float(bold[patches.basis.radius > _CORNER].mean()))
    excess = float(np.mean(1 - floor / np.maximum(bold, floor)))  # the share of the grain that is not white
    if excess**2 * _SPREAD[1] <= _DOUBT:
        return Reading(finest, finest, bold, 0.0, 1.0, flat)
    faint = (_FAINT * value_range / patches.unit) ** 2
    spread = _spread(patches, flat, faint, len(flat))
    colour = colour or WhiteColour()
    trust = min(1 - ramp((max(spread, 0) + _DOUBT) / excess**2, *_SPREAD), 1 - colour.belief)
    texture = (1 - trust) * ramp(excess, *_COLOURED)
    if texture:
        texture *= ramp(_spread(patches, flat, 0.0, max(len(flat), len(patches) // 8)), *_TEXTURED)
    if trust and (is_photo or is_emitted):
        better = _typical_power(patches, 2) if is_photo else _darkest_power(patches)
        most = _NOISIER * bold[ring == 2].mean() + is_photo * _WIPED * faint
        bold = better * min(1.0, most / better[ring == 2].mean())
    purity = 1 - ramp(spread, 0, _SPREAD[0] / 2)
    gentle, as_colour = finest * _LEAST_GRAIN**texture, colour.belief * ramp(excess, *_COLOURED)
    gentle += as_colour * (min((colour.sigma / patches.unit) ** 2, finest) - gentle)
    return Reading(finest, gentle, bold, trust, purity, flat, max(texture, as_colour))


def read_chroma(patches: Patches, luma: Reading, scale: float) -> Reading:
    """Colour differences, whose noise is filtered if the brightness's is. `scale` turns its powers into theirs."""
    own = read_spectrum(patches, 0.0)
    if not (luma.trust and patches.show_spectrum and patches.power.any()):
        return replace(own, gentle=own.finest, trust=0.0)
    # Each site of a colour sensor has noise of its own, so at the lowest frequencies all three have as much.
    least = scale * float(luma.bold[patches.basis.radius == 1].mean())
    return replace(
        own, gentle=own.finest, bold=_typical_power(patches, 1), trust=luma.trust, least_constant=least
    )


class WhiteColour(NamedTuple):
    """Cameras blur colour noise more than any other, so where it is white the brightness's is too."""

    belief: float = 0.0
    sigma: float = 0.0


def white_colour(luma: Patches, chroma: Patches) -> WhiteColour:
    (flat, grain), luma_grain = chroma.flattest(), luma.flattest()[1]
    if not (chroma.is_square and grain and luma_grain):
        return WhiteColour()
    slope = float(chroma.power[flat][:, _rings(chroma) == 2].mean()) / (grain / chroma.unit) ** 2
    return WhiteColour(ramp(grain / luma_grain, *_UNWIPED) * (1 - ramp(slope, *_BLURRED)), grain)


def _rings(patches: Patches) -> Array:
    return np.digitize(patches.basis.radius, _RINGS)


def _typical_power(patches: Patches, doubtful_rings: int) -> Array:
    """Cameras and JPEG wipe the noise from the flattest patches, so a photograph's is read wherever no edge is."""
    measured, _ = _flattest_power(patches, 1.0 * (_rings(patches) == 0), _EDGELESS)
    return _levelled_out(measured, patches, doubtful_rings)


def _darkest_power(patches: Patches) -> Array:
    """Where little light is emitted there is little picture, so even the low frequencies are noise."""
    dark = patches.subset(
        np.argsort(patches.means, kind="stable")[: max(int(_DARKEST * len(patches)), 2 * ENOUGH)]
    )
    measured, _ = _flattest_power(dark, 1.0 * (_rings(dark) <= 1), 0.6)
    return _levelled_out(measured, dark, 1)


def _flattest_power(patches: Patches, weights: Array, share: float) -> tuple[Array, Array]:
    """Each half of the coefficients in the patches that the other half finds flattest, so picking biases nothing."""
    count, power = max(int(share * len(patches)), min(4 * ENOUGH, len(patches) // 4)), np.empty(len(weights))
    for half in (patches.basis.is_even, ~patches.basis.is_even):
        flat = np.argpartition(patches.energy(~half * weights), count)[:count]
        picked = patches.power[flat][:, half]
        power[half] = np.minimum(picked, _OUTLIER * picked.mean(axis=0)).mean(axis=0)
    return np.maximum(power, 1e-6 * power.mean()), np.argpartition(patches.energy(weights), count)[:count]


def _levelled_out(power: Array, patches: Patches, doubtful_rings: int) -> Array:
    """Pictures rise without end towards the lowest frequencies, and filtered noise at most like a bell."""
    table = np.append(0, power).reshape(SQUARE, SQUARE)
    for along in (table, table.T):  # edges and ringing that run along an axis
        along[2:, 0] = np.minimum(along[2:, 0], 2 * along[2:, 1])
        along[3:] = np.minimum(along[3:], _COMB * along[2:-1])
    power, squares = table.ravel()[1:], patches.basis.radius**2
    ring = _rings(patches)
    for doubtful in reversed(range(doubtful_rings)):
        inner, outer = ring == doubtful + 1, ring == doubtful + 2
        fall = max(math.log(power[inner].mean() / power[outer].mean()), 0)
        distances = (squares[inner].mean() - squares) / (squares[outer].mean() - squares[inner].mean())
        bell = power[inner].mean() * np.exp(fall * distances) * (1 if doubtful else _PEAKED)
        power = np.where(ring == doubtful, np.minimum(power, bell), power)
    return power


def _spread(patches: Patches, flat: Array, faint: float, count: int) -> float:
    """The variance of the grain's log strength between a flat patch's quarters, beyond what chance gives.

    That is the covariance of the even and the odd coefficients' energies, which for any stationary noise is zero.
    """
    power = patches.quarters
    expected = power[flat].mean(axis=(0, 1))
    expected += 0.05 * expected.mean() + faint
    is_even, energies = basis_of((SQUARE // 2,) * 2).is_even, []
    for side in (is_even, ~is_even):
        shares = (side / expected / side.sum()).astype(np.float32)
        energies.append(np.einsum("ijk,k", power, shares) + (faint * shares.sum() + 0.02))
    covariances = []
    for picking, other in (energies, energies[::-1]):
        picked = np.argpartition(picking.sum(axis=1), count)[:count]
        covariances.append(_log_covariance(picking[picked], other[picked]).mean())
    return float(np.mean(covariances))


def _log_covariance(first: Array, second: Array) -> Array:
    logs = np.log(first)
    return np.sum((logs - logs.mean(axis=1, keepdims=True)) * np.log(second), axis=1) / 3
