"""Seeded test images."""

import numpy as np

from tvdenoise.jobs.samples import head


def blocks(shape, seed=0, sigma=0.3):
    """A few flat regions, and the same with Gaussian noise."""
    clean = sum(
        (index > n * 0.4) * (axis + 1.0)
        for axis, (index, n) in enumerate(zip(np.indices(shape), shape, strict=True))
    )
    return clean, clean + np.random.default_rng(seed).normal(0, sigma, shape)


def noisy(shape, seed=0):
    return blocks(shape, seed)[1]


def phantom(size=128):
    return head((size, size, 1))[..., 0]


def rician(clean, sigma, seed=0):
    rng = np.random.default_rng(seed)
    return np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))


def psnr(image, clean):
    return 10 * np.log10(np.ptp(clean) ** 2 / np.mean((image - clean) ** 2))


def assert_close_as_certified(result, exact, image):
    """The promise of the gap, with room for the error of `exact` itself."""
    removed = np.linalg.norm(result.image - image)
    assert np.linalg.norm(result.image - exact) <= (np.sqrt(result.gap) + 3e-4) * removed
