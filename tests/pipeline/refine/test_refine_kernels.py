"""The compiled stages against the same formulas in plain numpy and scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

from tvdenoise.pipeline.refine import Pass, choose_geometry
from tvdenoise.pipeline.refine._geometry import Canvas
from tvdenoise.pipeline.refine._groups import match
from tvdenoise.pipeline.refine._pass import FIRST_BLUR, MEANS, RIDGE, WIENER

CASES = [
    ((150,), (1,)),
    ((21, 30), (1, 1)),
    ((9, 11, 10), (1, 1, 1)),
    ((14, 13, 5), (1, 1, 0.3)),
    ((40, 3), (1, 1)),
]


def scene(shape, weights=None):
    rng = np.random.default_rng(0)
    guide = (4 * ndimage.gaussian_filter(rng.normal(size=shape), 1)).astype(np.float32)
    noisy = guide + rng.standard_normal(shape, np.float32)
    return noisy, guide, choose_geometry(shape, weights or [1] * len(shape))


def stages(noisy, guide, geometry, power=None, sigma=1.0, **more):
    power = np.ones(geometry.sides) if power is None else power
    changes = Pass([noisy], [guide], geometry, [sigma], **more).changes([power])
    return {stage: change.copy() for stage, _, change in changes}


def groups_of(guide, geometry, sides):
    """Each group's boxes, as the kernel finds them; checked against a search by brute force."""
    canvas = Canvas(geometry, guide.shape)
    flat, where = np.full(canvas.size, np.nan, np.float32), np.full(canvas.size, -1)
    canvas.pixels(flat)[...], canvas.pixels(where)[...] = guide, np.arange(guide.size).reshape(guide.shape)
    patches, corners = canvas.patches(sides), canvas.corners(sides, (0,) * guide.ndim)
    groups = np.empty((len(corners), 16), np.uint16)
    whole = np.add.outer(patches.runs, np.arange(4)).ravel()
    barred = 0 * flat[np.add.outer(np.arange(canvas.size - whole[-1]), whole)].sum(axis=1)
    match(flat, barred, patches.chequer, patches, np.ones(16, np.float32), corners, groups)
    pixels = np.add.outer(patches.chequer, [0, 2]).ravel()
    for corner, group in zip(corners, groups, strict=True):
        others = flat[np.add.outer(corner + patches.candidates, pixels)]
        distances = np.sum((others - flat[corner + pixels]) ** 2, axis=1) + patches.costs
        distances += barred[corner + patches.candidates]
        best = np.sort(distances)[:16]
        assert_allclose(distances[group], np.where(np.isfinite(best), best, 0), rtol=3e-4)
        firsts = np.transpose(np.unravel_index(where[corner + patches.candidates[group]], guide.shape))
        yield [tuple(slice(at, at + n) for at, n in zip(first, sides, strict=True)) for first in firsts]


def aggregated(noisy, guide, geometry, sides, estimate):
    window = np.prod(np.meshgrid(*(np.kaiser(n, 2) for n in sides), indexing="ij"), axis=0)
    sums, total = np.zeros((2, *guide.shape))
    for boxes in groups_of(guide, geometry, sides):
        patches, weights = estimate(*(np.array([a[box] for box in boxes], float) for a in (noisy, guide)))
        for box, patch, weight in zip(boxes, patches, weights, strict=True):
            sums[box] += weight * window * patch
            total[box] += weight * window
    return sums / total


def haar_matrix():
    rows = np.ones((1, 1))
    while len(rows) < 16:
        rows = np.vstack([np.kron(rows, [1, 1]), np.kron(np.eye(len(rows)), [1, -1])]) / np.sqrt(2)
    return rows


@pytest.mark.parametrize(("shape", "weights"), CASES)
def test_the_groups_are_filtered_as_the_formulas_say(shape, weights):
    noisy, guide, geometry = scene(shape, weights)
    power = np.random.default_rng(1).uniform(0.01, 2, geometry.sides)
    found, haar, axes = stages(noisy, guide, geometry, power), haar_matrix(), range(1, len(shape) + 1)

    def wiener(noisy, guide):
        y, g = (np.tensordot(haar, fft.dctn(a, axes=axes, norm="ortho"), 1) for a in (noisy, guide))
        gain = g**2 / (g**2 + power)
        gain.flat[0] = 1
        patches = fft.idctn(np.tensordot(haar.T, gain * y, 1), axes=axes, norm="ortho")
        return patches, [1 / np.sum(gain**2 * power)] * 16

    def ridge(noisy, guide):
        g = guide.reshape(16, -1)
        gram, ones = g @ g.T, np.ones((16, 1))
        system = np.block([[gram + g.shape[1] * np.eye(16), ones], [ones.T, np.zeros((1, 1))]])
        theta = np.linalg.solve(system, np.vstack([gram, ones.T]))[:16]
        return np.tensordot(theta.T, noisy, 1), 1 / np.sum(theta**2, axis=0)

    first = guide + found[WIENER]
    assert_allclose(first, aggregated(noisy, guide, geometry, geometry.sides, wiener), atol=1e-4)
    assert_allclose(
        first + found[RIDGE], aggregated(noisy, first, geometry, geometry.small_sides, ridge), atol=2e-3
    )


def test_the_means_and_the_blur_are_as_the_formulas_say():
    noisy, guide, geometry = scene((21, 30))
    found = stages(noisy, guide, geometry)
    first = guide + found[WIENER]
    local = ndimage.uniform_filter(first, 3, mode="nearest")
    assert_allclose(first + found[FIRST_BLUR], local, atol=1e-5)
    y, x = np.indices(guide.shape)
    for at in (0, 0), (10, 14), (20, 27):
        distance = ((first - first[at]) ** 2 + 3 * (local - local[at]) ** 2) / (4 * 0.4**2)
        weights = (1 - distance / 8).clip(0) ** 8 * (np.hypot(y - at[0], x - at[1]) <= 5.5)
        assert first[at] + found[MEANS][at] == pytest.approx(np.average(noisy, weights=weights), abs=1e-4)


@pytest.mark.parametrize("shape", [(70_000,), (300, 200), (50, 40, 30)])
def test_workers_change_no_bit(shape):
    one, many = (stages(*scene(shape), workers=workers) for workers in (1, 3))
    for stage in one:
        assert_array_equal(one[stage], many[stage])


def test_an_even_noise_map_is_the_same_as_that_sigma():
    noisy, guide, geometry = scene((30, 40))
    mapped, plain = (
        stages(noisy, guide, geometry, levels=np.full(guide.shape, 4.0)),
        stages(noisy, guide, geometry, sigma=2),
    )
    for stage in plain:
        assert_allclose(mapped[stage], 2 * plain[stage], atol=1e-5)


@pytest.mark.parametrize("contrast", [1e3, 1e6, 1e30])
def test_a_huge_contrast_leaves_the_changes_within_the_noise(contrast):
    noisy, guide, geometry = scene((40, 40))
    edges = contrast * (np.random.default_rng(2).random(guide.shape) < 0.05)
    found = stages(noisy + edges, guide + edges, geometry)
    assert max(np.abs(found[stage]).max() for stage in (WIENER, RIDGE, MEANS)) < 6


@pytest.mark.parametrize(
    ("shape", "spacing", "sides"),
    [
        ((99, 99, 99), (1, 1, 1), (4, 4, 4)),
        ((99, 99, 99), (3, 1, 1), (2, 8, 8)),
        ((99, 99, 99), (1, 1, 20), (8, 8, 1)),
        ((1, 99, 99), (1, 1, 1), (1, 8, 8)),
        ((3, 3), (1, 1), None),
    ],
)
def test_patches_follow_the_spacing_and_fit_the_image(shape, spacing, sides):
    geometry = choose_geometry(shape, [1 / size for size in spacing])
    assert (geometry and geometry.sides) == sides
