"""The noise model of an image: the way into the units in which it is denoised, and back."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from ..grid import working_type
from . import _rician
from ._poisson import PhotonNoise, fit_photon_noise
from ._spectra import Colour, sample_blocks, spectra_of
from ._stack import Stack, per_channel

# Orthonormal, so that white noise stays white and the certificate holds in red, green and blue too.
_LUMA_CHROMA = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_UNEVEN = 2.0
_CHUNK = 1 << 16  # pixels transformed at a time, so that temporaries stay in the cache


class TooSmallError(ValueError):
    """There are too few pixels to estimate σ from."""


@dataclass(frozen=True)
class NoiseModel:
    kind: str = "gaussian"
    luma_chroma: bool = False
    sigmas: tuple[float, ...] | None = None  # per encoded channel; with a σ map, its typical value
    colours: tuple[Colour, ...] = ()  # per encoded channel, where it was measured
    photons: tuple[PhotonNoise, ...] | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        if self.colours and not any(self.sigmas or ()):
            return ("No noise was found. To smooth all the same, give a weight.",)
        if any(colour.uneven for colour in self.colours):
            return (
                "The bright parts are much grainier than the flattest ones; σ is that of the bright parts.",
            )
        if any(colour.doubtful for colour in self.colours):
            return (
                "Even the flattest parts hold texture or correlated noise, and σ counts only the finest grain. "
                "If noise remains, raise the strength.",
            )
        if any(colour.spectrum is not None for colour in self.colours):
            return ("The noise is correlated, as after interpolation or compression; that is allowed for.",)
        return ()

    @property
    def decodes(self) -> bool:
        return self.luma_chroma or self.kind != "gaussian"

    def encode(self, stack: Stack) -> Stack:
        """What the solver sees: noise of even variance, or confidence that makes up for it."""
        axis = -stack.ndim - 1
        if stack.sigma_map is not None and self.sigmas is not None:
            typical = per_channel(np.array(self.sigmas[: stack.sigma_map.shape[axis]]), stack.ndim)
            precision = (typical / stack.sigma_map).astype(np.float32) ** 2
            stack = replace(
                stack, confidence=precision if stack.confidence is None else precision * stack.confidence
            )
        if self.photons is None and not self.luma_chroma:
            return stack
        values = np.moveaxis(stack.values, axis, 0).astype(working_type(stack.values.dtype), order="C")
        with np.errstate(all="ignore"):  # pixels outside may hold anything
            for chunk in _chunks(values):
                for channel, photons in zip(chunk, self.photons or (), strict=False):
                    channel[...] = photons.stabilise(channel)
                if self.luma_chroma:
                    chunk[...] = np.einsum("ij,jk", _LUMA_CHROMA.astype(chunk.dtype), chunk)
        inside = stack.inside_all() if self.luma_chroma else stack.inside
        return replace(stack, values=np.moveaxis(values, 0, axis), inside=inside)

    def decode(self, values: Array, sigma_map: Array | None) -> None:
        """Turn a denoised frame, C-contiguous and of shape (p, *shape), back into the image's units in place."""
        maps = None if sigma_map is None else _chunks(np.ascontiguousarray(sigma_map))
        with np.errstate(all="ignore"):
            for index, chunk in enumerate(_chunks(values)):
                if self.luma_chroma:
                    chunk[...] = np.einsum("ji,jk", _LUMA_CHROMA.astype(chunk.dtype), chunk)
                for c, channel in enumerate(chunk):
                    if self.photons is not None:
                        channel[...] = self.photons[c].restore(channel)
                    elif self.kind == "rician" and self.sigmas is not None and self.sigmas[c] > 0:
                        sigma = self.sigmas[c] if maps is None else maps[index][c % len(maps[index])]
                        channel[...] = _rician.remove_bias(channel, sigma)


def _chunks(values: Array) -> list[Array]:
    flat = values.reshape(len(values), -1)
    return [flat[:, start : start + _CHUNK] for start in range(0, flat.shape[1], _CHUNK)]


def fit_noise(stack: Stack, kind: str, luma_chroma: bool = False, sigmas: Array | None = None) -> NoiseModel:
    """Estimate whatever is not given. `sigmas` has one entry per channel of the stack."""
    model = NoiseModel(kind, luma_chroma)
    if sigmas is not None:
        mixed = (
            np.sqrt(_LUMA_CHROMA**2 @ (sigmas / (sigmas.max() or 1)) ** 2) * sigmas.max()
            if luma_chroma
            else sigmas
        )
        model = replace(model, sigmas=tuple(mixed.tolist()))
        if kind != "poisson":
            return model
    blocks = sample_blocks(stack)
    if blocks is None:
        if sigmas is not None:  # too few pixels to show a gain
            return replace(model, photons=tuple(PhotonNoise(0.0, float(sigma), 0.0) for sigma in sigmas))
        raise TooSmallError("the image has too few usable pixels to estimate its noise from")
    if kind == "poisson":
        photons = [fit_photon_noise(spectra_of(channel, floor_is_data=True)) for channel in _channels(blocks)]
        if sigmas is not None:
            photons = [_rescaled(noise, float(sigma)) for noise, sigma in zip(photons, sigmas, strict=True)]
        model = replace(model, photons=tuple(photons))
        if sigmas is not None:
            return model
    levels, colours = zip(
        *(_level(channel, kind) for channel in _channels(model.encode(blocks))), strict=True
    )
    if luma_chroma:  # the colour of a grey picture is rounding error
        levels = tuple(level if level > 1e-4 * levels[0] else 0.0 for level in levels)
    elif model.photons is not None:
        # At a count or two the transform leaves less than σ, and the flattest blocks would be those.
        levels = tuple(map(max, levels, (noise.sigma for noise in model.photons)))
    return replace(model, sigmas=levels, colours=colours)


def with_measured_spectrum(model: NoiseModel, stack: Stack) -> NoiseModel:
    """For a σ that was given. Correlation counts where that σ is too large for the finest grain alone."""
    blocks = None if stack.sigma_map is not None else sample_blocks(stack)
    if blocks is None or model.sigmas is None:
        return model
    colours = []
    for channel, given in zip(_channels(model.encode(blocks)), model.sigmas, strict=True):
        level, colour = _level(channel, model.kind)
        borne_out = colour.spectrum is not None and given > level / colour.spectrum.mean() ** 0.25
        colours.append(colour if borne_out else Colour())
    return replace(model, colours=tuple(colours)) if any(model.sigmas) else model


def _channels(blocks: Stack) -> list[Array]:
    """Each channel's blocks; zeros for one that is missing."""
    observed = blocks.observed()
    values = blocks.values if observed is None else np.where(observed, blocks.values, 0)
    return list(np.moveaxis(values, 1, 0))


def _rescaled(noise: PhotonNoise, sigma: float) -> PhotonNoise:
    return PhotonNoise(noise.mean, sigma, noise.gain * (sigma / noise.sigma) ** 2 if noise.sigma else 0.0)


def _level(blocks: Array, kind: str) -> tuple[float, Colour]:
    spectra = spectra_of(blocks, floor_is_data=kind == "poisson")
    sigma, spectra = _rician.fit_sigma(spectra) if kind == "rician" else (spectra.flattest()[1], spectra)
    # Scanners quieten the background, and photons add noise. The user looks at the foreground.
    if kind != "poisson" and (foreground := spectra.foreground_sigma()) > _UNEVEN * sigma:
        return foreground, Colour(uneven=True)
    colour = spectra.colour()
    return sigma * (1.0 if colour.spectrum is None else math.sqrt(colour.spectrum.mean())), colour
