"""Seeded series of frames, with noise of σ = 1."""

import numpy as np
from scipy import ndimage


def texture(shape, seed=0, contrast=3.0):
    """Fine detail, stronger in some places than in others, as in a picture and unlike noise."""
    rng = np.random.default_rng(seed)
    field, envelope = (
        ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap") for width in (1.2, 3)
    )
    field *= 1 + np.tanh(2 * envelope / envelope.std())
    return 20 + contrast * field / field.std()


def still(frames, shape=(48, 48)):
    return np.repeat(texture(shape)[np.newaxis], frames, axis=0)


def gliding_disc(frames, size=64, speed=3):
    rows, columns = np.indices((size, size))
    return np.stack([4.0 * (np.hypot(rows - size / 2, columns - 9 - speed * t) < 6) for t in range(frames)])


def with_noise(clean, sigma=1.0, seed=1):
    return (clean + sigma * np.random.default_rng(seed).normal(size=clean.shape)).astype(np.float32)


def error(image, clean, where=True):
    return float(np.sqrt(np.mean(np.abs(image - clean) ** 2, where=where)))
