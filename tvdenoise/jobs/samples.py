"""Synthetic noisy images: the files in sample_data/, and napari's sample menu."""

import numpy as np

from .._base import Array

VOLUME_SPACING = (2.0, 2.0, 4.0)  # mm, along X, Y and Z
CELL_PIXEL = 0.2  # µm

# Shepp and Logan's head as ellipsoids, with Toft's contrasts: value, semi-axes, centre, turn about Z in degrees.
_ELLIPSOIDS = (
    (1.0, (0.69, 0.92, 0.81), (0.0, 0.0, 0.0), 0),
    (-0.8, (0.6624, 0.874, 0.78), (0.0, -0.0184, 0.0), 0),
    (-0.2, (0.11, 0.31, 0.22), (0.22, 0.0, 0.0), -18),
    (-0.2, (0.16, 0.41, 0.28), (-0.22, 0.0, 0.0), 18),
    (0.1, (0.21, 0.25, 0.41), (0.0, 0.35, 0.0), 0),
    (0.1, (0.046, 0.046, 0.05), (0.0, 0.1, 0.0), 0),
    (0.1, (0.046, 0.046, 0.05), (0.0, -0.1, 0.0), 0),
    (0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0.0), 0),
    (0.1, (0.023, 0.023, 0.02), (0.0, -0.606, 0.0), 0),
    (0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0.0), 0),
)


def head(shape: tuple[int, int, int]) -> Array:
    """The clean phantom, from 0 to 1, on axes X, Y and Z. A single slice is the classic 2D one."""
    x, y, z = np.ix_(*((np.arange(size) - size // 2) * (2 / size) for size in shape))
    volume = np.zeros(shape)
    for value, (a, b, c), centre, degrees in _ELLIPSOIDS:
        turned = ((x - centre[0]) + 1j * (y - centre[1])) * np.exp(-1j * np.radians(degrees))
        volume += value * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 + ((z - centre[2]) / c) ** 2 <= 1)
    return volume.round(6) + 0.0


def phantom() -> Array:
    """400×400, uint8, with Gaussian noise of σ = 12. The background is raised so that little noise is clipped."""
    clean = 40 + 175 * head((400, 400, 1))[:, ::-1, 0].T
    return np.random.default_rng(0).normal(clean, 12).round().clip(0, 255).astype(np.uint8)


def mri_phantom() -> Array:
    """112×112×52 along X, Y and Z, int16, with Rician noise of σ = 50."""
    clean, rng = 1000 * head((112, 112, 52)), np.random.default_rng(1)
    return np.hypot(rng.normal(clean, 50), rng.normal(0, 50, clean.shape)).round().astype(np.int16)


def colour_disc() -> Array:
    """Yu, Yang and Zhang's 64×64 test: a black disc on (0.4, 0.7, 1), with Gaussian noise of σ = 1."""
    outside = np.hypot(*(np.indices((64, 64)) - 31.5)) > 16
    return np.random.default_rng(2).normal(outside[..., np.newaxis] * [0.4, 0.7, 1.0], 1).astype(np.float32)


def cells() -> Array:
    """3×512×512, uint16, with photon noise: the nuclei, fibres and vesicles of nine cells."""
    rng, rows, columns = np.random.default_rng(3), *np.ogrid[:512, :512]
    photons = np.full((3, 512, 512), 2.0)
    for row, column in 86 + 170 * np.indices((3, 3)).reshape(2, -1).T + rng.uniform(-18, 18, (9, 2)):
        place = (rows - row + 1j * (columns - column)) * np.exp(1j * rng.uniform(0, np.pi))
        radius = np.hypot(place.real / 88, place.imag / 62) * (1 + 0.08 * np.cos(5 * np.angle(place)))
        body, nucleus = _within(radius, 0.03), _within(np.hypot(place.real / 32, place.imag / 24), 0.05)
        fibres = np.cos(place.imag / 4 + np.sin(place.real / 25)) ** 8
        photons[0] += nucleus * (22 + 6 * np.cos(place.real / 4) * np.cos(place.imag / 5))
        photons[1] += body * (1 - nucleus) * (7 + 18 * fibres)
        for spot in rng.uniform(38, 58, 12) * np.exp(2j * np.pi * rng.random(12)):
            photons[2] += 35 * _within(np.abs(place - spot) / 4, 0.2)
    return rng.poisson(photons).astype(np.uint16)


def _within(radius: Array, blur: float) -> Array:
    """From 1 inside the radius 1 to 0 outside it."""
    return (1 + np.tanh((1 - radius) / (2 * blur))) / 2
