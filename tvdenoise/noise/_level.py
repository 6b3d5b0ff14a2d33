"""How the noise's strength varies with brightness and with place."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import Array
from ._patches import SQUARE, Patches, basis_of
from ._poisson import PhotonNoise
from ._spectrum import Reading, ramp
from ._survey import Survey

_KNOTS = 25  # along brightness, and along each axis
_REACH = 1 / 14  # of a knot's kernel, as a share of the axis
_LEAST_REACH = 4.0  # pixels
_PRIOR = 2.0  # quarters' worth of belief that the level is even
_EDGE = 1.2  # the log excess of a quarter's coarse band at which it counts half
_CHANCE = 0.45  # the standard error of one quarter's evidence
_TILTED = (
    0.05,
    0.3,
)  # log ratios of the bands, beyond those in quiet places: that of noise, and that of texture
_PATCHY = (0.08, 0.25)  # the spread of the grain within patches: that of noise, and that of texture
_UNEVEN = (
    0.14,
    0.26,
)  # deviations of log σ: below the first it is even, and above the second wholly believed
_WILD = (math.log(3), math.log(5))  # σ over the quiet parts', at which a place stops counting as the object
_UNLIKELY = (0.25, 0.4)  # the same in an image that is no scan
_SHARP_RIM = 0.15  # a scan's background may be far noisier than the object, up to its very edge
_DROWNS = 6.0  # how much stronger the picture may be where the noise is
_BEYOND_GRAIN = 1.5  # a quarter's log energy over its patch's median grain, beyond which it holds a line
_CLIMBS = (0.3, 0.5)  # of log σ from dark to bright: what texture may cause, and what is believed
_KNOWN = 20.0  # quarters' worth of evidence at a knot
_DARKEST_SHARE = 0.3  # of the typical σ; the local brightness is too noisy to tell less
_WIDEST = math.log(30)  # from the typical σ


@dataclass(frozen=True, eq=False)
class Level:
    """σ over its typical value: a function of brightness times one of place, each as logarithms at even knots."""

    by_brightness: Array
    by_place: Array
    darkest: float
    brightest: float
    shape: tuple[int, ...]  # of the whole image

    def at(self, brightness: Array, origin: tuple[int, ...] | Array) -> Array:
        """For a piece of the image. `brightness` is smooth, and ends with the spatial axes."""
        level = self.by_place.astype(np.float32)
        for axis, (start, size) in enumerate(zip(origin, brightness.shape[-len(self.shape) :], strict=True)):
            knot = _knot_of(np.arange(start, start + size), self.shape[axis], level.shape[axis])
            below = np.minimum(knot.astype(np.intp), max(level.shape[axis] - 2, 0))
            share = np.expand_dims(
                (knot - below).astype(np.float32), [a for a in range(level.ndim) if a != axis]
            )
            low = level.take(below, axis)
            level = low + share * (level.take(np.minimum(below + 1, level.shape[axis] - 1), axis) - low)
        if self.by_brightness.any():
            table = np.interp(_warp(np.linspace(0, 1, 1024)), np.arange(_KNOTS), self.by_brightness)
            share = np.nan_to_num(self._share_of(brightness).astype(np.float32))
            level = level + table.astype(np.float32)[(share * 1023 + 0.5).astype(np.intp)]
        return np.broadcast_to(np.exp(level.clip(-_WIDEST, _WIDEST)), brightness.shape)

    def _share_of(self, brightness: Array) -> Array:
        with np.errstate(all="ignore"):
            return ((brightness - self.darkest) / (self.brightest - self.darkest or 1.0)).clip(0, 1)

    def scaled(self, belief: float) -> "Level":
        return replace(self, by_brightness=belief * self.by_brightness, by_place=belief * self.by_place)

    def of_patches(self, brightness: Array, centres: Array) -> Array:
        """Logarithms."""
        return (
            self.by_brightness[self._brightness_knots(brightness)] + self.by_place[self._place_knots(centres)]
        )

    def _brightness_knots(self, brightness: Array) -> tuple[Array, ...]:
        return (np.rint(_warp(self._share_of(brightness))).astype(np.intp),)

    def _place_knots(self, centres: Array) -> tuple[Array, ...]:
        places = zip(centres, self.shape, self.by_place.shape, strict=True)
        return tuple(np.rint(_knot_of(*place)).astype(np.intp) for place in places)


def _warp(share: Array) -> Array:
    """Brightness as a knot's number. The noise changes fastest in the dark."""
    return np.sqrt(share) * (_KNOTS - 1)


def _knot_of(position: Array, size: int, knots: int) -> Array:
    return position * ((knots - 1) / max(size - 1, 1))


def fit_level(
    patches: Patches, reading: Reading, survey: Survey, *, follows_brightness: bool, is_scan: bool
) -> Level:
    """From the quarters of the patches, which fit between edges where whole ones would not."""
    quarters = _Quarters.of(patches, reading, survey)
    knots = tuple(min(_KNOTS, int(n / _LEAST_REACH) + 1) for n in survey.shape)
    low, high = np.quantile(patches.means, [0.002, 0.998]).tolist()
    level = Level(np.zeros(_KNOTS), np.zeros(knots), low, high, survey.shape)
    reaches = [max(_REACH, _LEAST_REACH / n) * (k - 1) for n, k in zip(survey.shape, knots, strict=True)]
    where = (
        level._brightness_knots(quarters.brightness)[0],
        np.ravel_multi_index(level._place_knots(quarters.centres), knots),
    )
    expected, in_place = quarters.fine, np.zeros(len(quarters.fine))
    for _ in range(3):
        edge = quarters.coarse - expected
        beyond = (edge - max(_EDGE, np.quantile(edge[::7], 0.25))).clip(-20, 20)
        weights = 1 / (1 + np.exp(4 * beyond)) / survey.overlap
        light = _Regression(where[0], (_KNOTS,), [_REACH * _KNOTS], weights)
        space = _Regression(where[1], knots, reaches, weights)
        in_light = light.fitted(quarters.fine - in_place)[light.where] if follows_brightness else 0.0
        earlier, in_place = in_place, space.fitted(quarters.fine - in_light)[space.where]
        expected = in_light + in_place
    by_place = space.noise_rise(quarters, in_light, expected, _SHARP_RIM * is_scan)[0] / 2
    if not is_scan:  # then fine texture is the likelier cause of a modest rise
        by_place *= ramp(float(by_place[space.where].std()), *_UNLIKELY)
    level = replace(level, by_place=by_place.reshape(knots))
    if follows_brightness:
        least, most = light.noise_rise(quarters, earlier, expected, 0.0)
        # Sensors are noisier in the light, so a hump is some material's texture.
        is_known = light.evidence > _KNOWN
        most = np.minimum.accumulate(np.where(is_known, most, np.inf)[::-1])[::-1]
        least = np.maximum.accumulate(np.where(is_known, least, least[is_known.argmax()]))
        rise = np.minimum(least, most) / 2
        level = replace(level, by_brightness=rise * ramp(float(np.ptp(rise)), *_CLIMBS))
    # A scan's air has been left out already. Elsewhere the object is the bright part.
    in_object = weights if is_scan else weights * (level._share_of(quarters.brightness) ** 2 + 0.01)
    typical = _typical(level.of_patches(quarters.brightness, quarters.centres), in_object)
    return replace(level, by_place=level.by_place - typical)


@dataclass(frozen=True, eq=False)
class _Quarters:
    """Log energies in bands, over those in the flattest patches."""

    brightness: Array
    centres: Array
    coarse: Array  # edges show here
    even: Array  # two halves of the finest frequencies, which noise fills independently
    odd: Array

    @cached_property
    def fine(self) -> Array:
        return (self.even + self.odd) / 2

    @staticmethod
    def of(patches: Patches, reading: Reading, survey: Survey) -> "_Quarters":
        power, half, flat = patches.quarters, SQUARE // 2, reading.flat
        basis, expected = basis_of((half, half)), power[flat].mean(axis=(0, 1)) + 1e-30
        order = basis.cycles.sum(axis=0)

        def log_energy(band: Array) -> Array:
            logs = np.log(np.einsum("ijk,k", power, (band / expected / band.sum()).astype(np.float32)) + 1e-3)
            return (logs - logs[flat].mean()).ravel().astype(np.float64)

        offsets = np.zeros((len(survey.shape), 1, 4))
        offsets[list(survey.plane), 0] = (np.indices((2, 2)).reshape(2, 4) - 0.5) * half
        centres = (survey.centres[:, patches.index, np.newaxis] + offsets).reshape(len(offsets), -1)
        means = patches.pixels.reshape(-1, 2, half, 2, half).mean(axis=(2, 4)).reshape(-1, 4)
        brightness = (patches.means[:, np.newaxis] + patches.unit * means.astype(np.float64)).ravel()
        coarse, even, odd = map(
            log_energy, (order <= 2, (order > 2) & basis.is_even, (order > 2) & ~basis.is_even)
        )
        coarse += (1 - reading.trust) * math.log(expected[order <= 2].mean() / expected[order > 2].mean())
        grain = np.log(patches.grain() + 1e-30)
        most = np.repeat(grain - np.median(grain[flat]) + _BEYOND_GRAIN, 4).clip(-7)
        return _Quarters(brightness, centres, coarse, np.minimum(even, most), np.minimum(odd, most))


def photon_level(noise: PhotonNoise, means: Array, shape: tuple[int, ...]) -> Level:
    """That of photon counts, about its value at `noise.mean`."""
    low, high = np.quantile(means, [0.002, 0.998]).tolist()
    sigmas = noise.sigma_at(low + np.linspace(0, 1, _KNOTS) ** 2 * (high - low)) / noise.sigma
    return Level(np.log(sigmas.clip(_DARKEST_SHARE)), np.zeros((1,) * len(shape)), low, high, shape)


def _typical(logs: Array, weights: Array) -> float:
    """Their mean, but for a background far noisier than the rest."""
    quiet = np.quantile(logs, 0.25, weights=weights, method="inverted_cdf")
    return float(np.average(logs, weights=weights * np.interp(logs - quiet, _WILD, (1, 0))))


def believed(level: Level, samples: Array) -> Level | None:
    """None if it is nearly even, for a map slows the solver. `samples` are its logarithms across the object."""
    belief = ramp(float(np.sqrt(np.mean(samples**2))), *_UNEVEN)
    return level.scaled(belief) if belief else None


@dataclass(frozen=True, eq=False)
class _Regression:
    """Kernel regression from the quarters to a lattice of knots, whose values it gives flattened."""

    where: Array  # each quarter's nearest knot, by its number
    knots: tuple[int, ...]
    reaches: list[float]
    weights: Array

    def noise_rise(
        self, quarters: _Quarters, explained: Array | float, expected: Array, allowance: float
    ) -> tuple[Array, Array]:
        """The log variance beyond what is `explained` otherwise, as far as it is believed to be noise, and all.

        A stronger noise raises all bands alike, and evenly. Texture raises the coarser ones more, and in places;
        `allowance` is how patchy a rise may be for its size.
        """
        rise = self.fitted(quarters.fine - explained)
        chance = _CHANCE / np.sqrt(self.evidence)
        tilt = self._blurred(quarters.coarse - quarters.fine) / self.evidence
        quiet = rise[self.where] <= np.quantile(rise[self.where], 0.25)
        rise -= np.median(rise[self.where][quiet])
        # The picture that shows in quiet places would drown in a noise that much stronger.
        shown = math.expm1(max(float(np.median(tilt[self.where][quiet])), 0))
        tilt -= np.log1p(shown * np.minimum(_DROWNS * np.exp(-rise.clip(0)), 1)) + 2 * chance
        together = (quarters.even - expected).clip(-2, 2) * (quarters.odd - expected).clip(-2, 2)
        patchiness = self._blurred(together) / self.evidence - chance - allowance * rise.clip(0)
        belief = np.interp(tilt, _TILTED, (1, 0)) * np.interp(patchiness, _PATCHY, (1, 0))
        return np.minimum(rise, belief * rise.clip(0)), rise

    @cached_property
    def evidence(self) -> Array:
        return self._blurred(1.0) + _PRIOR

    def fitted(self, values: Array) -> Array:
        first = self._blurred(values) / self.evidence
        return (
            first + self._blurred(values - first[self.where]) / self.evidence
        )  # the peaks that blurring cut

    @cached_property
    def _kernels(self) -> list[Array]:
        distances = (np.subtract.outer(np.arange(n), np.arange(n)) for n in self.knots)
        return [
            np.exp(-((steps / max(reach, 1e-3)) ** 2) / 2)
            for steps, reach in zip(distances, self.reaches, strict=True)
        ]

    def _blurred(self, values: Array | float) -> Array:
        sums = np.bincount(self.where, self.weights * values, math.prod(self.knots))
        for kernel in self._kernels:  # each turn brings the next axis to the front
            sums = np.einsum("ij,jk->ki", kernel, sums.reshape(len(kernel), -1))
        return sums.ravel()
