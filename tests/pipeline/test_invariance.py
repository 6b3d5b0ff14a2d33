"""What must not change the answer."""

import numpy as np
import pytest
from scenes import assert_close_as_certified, noisy

from tvdenoise import denoise, solve
from tvdenoise.grid import _packing, _sweep

IMAGE = noisy((33, 40))
EXACT = denoise(IMAGE, 0.4, tol=1e-10)


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-200, 0), (1e200, 0), (-1, 0)]
)
def test_scale_and_offset(scale, offset):
    result = solve(IMAGE * scale + offset, 0.4 * abs(scale))
    back = (result.image - offset) / scale
    assert result.converged
    assert np.linalg.norm(back - EXACT) <= np.sqrt(result.gap) * np.linalg.norm(back - IMAGE)


@pytest.mark.parametrize("options", [{}, {"penalty": "trend"}, {"penalty": "log"}, {"noise": "poisson"}])
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-30, 0), (1e100, 0)])
def test_the_automatic_weight_follows_the_units(scale, offset, options):
    plain, moved = solve(IMAGE, **options), solve(IMAGE * scale + offset, **options)
    assert moved.weight / scale == pytest.approx(plain.weight, rel=0.03)
    assert np.abs((moved.image - offset) / scale - plain.image).mean() < 0.005


@pytest.mark.parametrize("hot", [1e4, 1e9])
def test_a_hot_pixel_does_not_loosen_the_gap(hot):
    image, mild = IMAGE.copy(), IMAGE.copy()
    image[5, 5], mild[5, 5] = hot, 50
    exact = denoise(mild, 0.4, tol=1e-10)
    exact[5, 5] = hot - 4 * 0.4
    assert_close_as_certified(solve(image, 0.4), exact, image)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("shape", [(50,), (33, 40), (9, 12, 17)])
@pytest.mark.parametrize(
    "store",
    [
        lambda a: a.astype(">f8"),
        np.asfortranarray,
        lambda a: np.repeat(a[::-1], 2, -1)[::-1, ..., ::2] if a.ndim > 1 else np.repeat(a, 2)[::2],
        read_only,
    ],
)
def test_memory_layout(shape, store):
    image = noisy(shape)
    stored = store(image)
    out = denoise(stored)
    assert out.dtype.isnative and np.array_equal(out, denoise(image))
    assert np.array_equal(stored, image)


CASES = [
    ((300, 410), {}),
    ((300, 410), {"penalty": "trend"}),
    ((200, 320), {"penalty": "log"}),
    ((200, 150, 3), {"channel_axis": -1}),
    ((61, 45, 50), {"spacing": (2, 1, 1)}),
    ((61, 45, 50), {"penalty": "trend"}),
    ((5, 40, 30), {"batch_axes": 0}),
    ((300, 410), {"confidence": np.random.default_rng(0).random((300, 410)).round(1)}),
]


@pytest.mark.parametrize(("shape", "options"), CASES)
def test_workers_give_the_same_bits(shape, options):
    image = noisy(shape).astype(np.float32)
    image[4, 7] = np.nan
    one, *others = (solve(image, workers=workers, tol=1e-3, **options) for workers in (1, 2, 3, 8))
    for other in others:
        assert np.array_equal(other.image, one.image, equal_nan=True)
        assert (other.weight, other.gap, other.iterations) == (one.weight, one.gap, one.iterations)


@pytest.mark.parametrize("penalty", ["tv", "trend"])
def test_cache_blocking_gives_the_bits_of_plain_sweeps(monkeypatch, penalty):
    image = noisy((14, 45, 20))
    monkeypatch.setattr(_sweep, "_CACHE_BYTES", 1)
    blocked = denoise(image, 0.2, penalty=penalty)
    monkeypatch.setattr(_sweep, "_blocking", lambda state, iterations: (1, state.rows))
    assert np.array_equal(blocked, denoise(image, 0.2, penalty=penalty))


@pytest.mark.parametrize("method", ["admm", "augmented-admm"])
@pytest.mark.parametrize("lanes", [8, 16])
def test_either_vector_width_gives_the_same_answer(monkeypatch, lanes, method):
    monkeypatch.setattr(_packing, "_vector_lanes", lambda: lanes)
    assert_close_as_certified(solve(IMAGE, 0.4, method=method), EXACT, IMAGE)


@pytest.mark.parametrize("options", [{"channel_axis": 0}, {"penalty": "log"}])
def test_padding_against_cache_aliasing_changes_nothing(monkeypatch, options):
    image = noisy((3, 12, 21))
    plain = denoise(image, 0.3, **options)
    monkeypatch.setattr(_packing, "_ALIASING_PERIOD", 1)
    assert np.array_equal(denoise(image, 0.3, **options), plain)


def test_transposing_the_image_transposes_the_answer():
    volume = noisy((6, 30, 11))
    exact = denoise(volume, 0.3, spacing=(3, 1, 2), tol=1e-10)
    result = solve(volume.transpose(2, 0, 1), 0.3, spacing=(2, 3, 1))
    assert_close_as_certified(result, exact.transpose(2, 0, 1), volume.transpose(2, 0, 1))
