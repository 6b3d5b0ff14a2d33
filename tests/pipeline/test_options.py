import dataclasses
import inspect

import numpy as np
import pytest
from grid_oracle import Oracle
from scenes import assert_close_as_certified, noisy

import tvdenoise
from tvdenoise import denoise, solve
from tvdenoise.options._options import DEFAULTS

IMAGE, COLOUR = noisy((24, 31)), noisy((24, 31, 3))


@pytest.mark.parametrize("function", [solve, denoise])
def test_the_signature_offers_every_option(function):
    _, *parameters = inspect.signature(function).parameters.values()
    assert {parameter.name: parameter.default for parameter in parameters} == DEFAULTS


def test_the_result_is_frozen_and_describes_the_run():
    result = solve(IMAGE, 0.2, strength=2)
    assert isinstance(result, tvdenoise.Result)
    assert (result.weight, result.sigma, result.method, result.converged) == (0.4, None, "admm", True)
    assert np.array_equal(result.image, denoise(IMAGE, 0.4))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gap = 0


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("?", "f4"),
        ("u1", "f4"),
        (">i2", "f4"),
        ("f2", "f4"),
        ("f4", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("c8", "c8"),
        (">c16", "c16"),
    ],
)
def test_types_and_units(given, returned):
    image = (np.abs(IMAGE) * 40).round().astype(given)
    out = denoise(image, 10)
    assert out.dtype == returned
    np.testing.assert_allclose(out.real, denoise(image.real.astype(float), 10), atol=0.7)


def test_complex_data_is_two_coupled_channels():
    pair = COLOUR[..., :2]
    out, expected = denoise(pair[..., 0] + 1j * pair[..., 1], 0.4), denoise(pair, 0.4, channel_axis=-1)
    assert np.array_equal(out, expected[..., 0] + 1j * expected[..., 1])


def test_separate_complex_channels_keep_their_parts_together():
    coils = COLOUR + 1j * noisy(COLOUR.shape, seed=1)
    out = denoise(coils, 0.4, channel_axis=2, channels="separate")
    assert np.array_equal(out[..., 1], denoise(coils[..., 1], 0.4))


def test_separate_channels_and_batch_frames_are_each_solved_alone():
    alone = np.stack([denoise(COLOUR[..., c], 0.3) for c in range(3)], axis=-1)
    assert np.array_equal(denoise(COLOUR, 0.3, channel_axis=-1, channels="separate"), alone)
    assert np.array_equal(denoise(COLOUR, 0.3, batch_axes=(2,)), alone)


def test_all_kinds_of_axis_at_once():
    image, mask = noisy((9, 2, 3, 10, 2)), np.random.default_rng(0).random((9, 10)) > 0.1
    result = solve(image, 0.3, channel_axis=2, batch_axes=(-1, 1), spacing=(1, 2), mask=mask, tol=1e-8)
    values, out = (np.moveaxis(array[:, 1, :, :, 0], 1, 0) for array in (image, result.image))
    np.testing.assert_allclose(out, np.where(mask, Oracle(values, (0.3, 0.15), mask).x, values), atol=1e-3)


def test_luma_chroma_is_two_problems_in_an_orthonormal_basis():
    luma = COLOUR.mean(axis=-1, keepdims=True)
    exact = denoise(luma * 3**0.5, 0.3, tol=1e-10) / 3**0.5 + denoise(
        COLOUR - luma, 0.3, channel_axis=-1, tol=1e-10
    )
    assert_close_as_certified(solve(COLOUR, 0.3, channel_axis=-1, channels="luma-chroma"), exact, COLOUR)


def test_very_many_coupled_channels():
    values, mask = noisy((70, 3, 4)), np.arange(12).reshape(3, 4) != 5
    result = solve(values, 2.0, channel_axis=0, spacing=(1, 2), mask=mask)
    Oracle(values, (2.0, 1.0), mask).assert_certified(result.image, result.gap)


@pytest.mark.parametrize("options", [{}, {"preset": "microscopy"}, {"penalty": "log"}, {"method": "tree"}])
def test_pixels_outside_come_back_and_influence_nothing(options):
    image = noisy((70, 80))
    mask = np.hypot(*(np.indices(image.shape) - 35)) < 33
    expected = denoise(image, mask=mask, **options)[mask]
    for junk in (1e30, np.nan, -np.inf):
        spoiled = np.where(mask, image, junk)
        out = denoise(spoiled, mask=mask if junk == 1e30 else None, **options)
        assert np.array_equal(out[mask], expected) and np.array_equal(
            out[~mask], spoiled[~mask], equal_nan=True
        )
    assert np.array_equal(denoise(np.ma.array(image, mask=~mask), **options)[mask], expected)


def test_a_nan_in_one_coupled_channel_takes_the_whole_pixel_out():
    image = COLOUR.copy()
    image[3, 4, 1] = np.nan
    assert np.array_equal(denoise(image, 0.3, channel_axis=-1)[3, 4], image[3, 4], equal_nan=True)


@pytest.mark.parametrize("method", ["admm", "iterated-tree", "tree"])
@pytest.mark.parametrize("weight", [0, 0.01, "auto"])
def test_latent_pixels_are_filled_in_whatever_they_held(method, weight):
    clean = np.repeat([[1.0] * 20 + [5.0] * 20], 30, axis=0)
    image, confidence = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape), np.ones(clean.shape)
    confidence[5:12, 4:11] = 0
    first, second = (
        denoise(np.where(confidence, image, junk), weight, confidence=confidence, method=method)
        for junk in (np.nan, 1e9)
    )
    assert np.array_equal(first, second) and np.abs(first - clean).max() < 0.25


def test_a_sigma_map_becomes_the_node_weights():
    sigma = np.where(np.arange(31) < 10, 0.6, 0.3) * np.ones((24, 1))
    result = solve(IMAGE, 0.3, sigma=sigma)
    assert result.sigma == pytest.approx(0.3)
    Oracle(IMAGE[None], (0.3, 0.3), confidence=(0.3 / sigma) ** 2).assert_certified(
        result.image[None], result.gap
    )


def test_a_sigma_that_nothing_uses_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="sigma has no effect"):
        denoise(IMAGE, 0.3, sigma=0.3)


def test_a_signal_is_solved_exactly():
    signal = noisy((60,))
    result = solve(signal, 0.7)
    assert result.method == "line" and result.gap < 1e-12
    np.testing.assert_allclose(result.image, Oracle(signal[None], (0.7,)).x[0], atol=1e-4)


def test_explicit_options_override_a_preset_even_with_the_default_value():
    image = np.abs(IMAGE)
    assert np.array_equal(denoise(image, preset="mri"), denoise(image, noise="rician", penalty="trend"))
    assert np.array_equal(denoise(image, preset="mri", penalty="tv"), denoise(image, noise="rician"))
    assert np.array_equal(
        denoise(image, preset="mri", method="tree"), denoise(image, noise="rician", method="tree")
    )


def test_the_seed_drives_the_randomness():
    first, again, other = (denoise(IMAGE, 0.5, method="tree", seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_progress_rises_to_one_and_ends_at_the_gap():
    seen = []
    result = solve(IMAGE, callback=seen.append)
    solving = [progress for progress in seen if progress.stage == "solve"]
    assert seen[0].stage == "weight" and [p.fraction for p in solving] == sorted(p.fraction for p in solving)
    assert (solving[-1].fraction, solving[-1].gap, solving[-1].iteration) == (
        1,
        result.gap,
        result.iterations,
    )


@pytest.mark.parametrize("stage", ["weight", "solve"])
def test_an_exception_in_the_callback_cancels_every_thread(stage):
    calls = []

    def cancel(progress):
        if progress.stage == stage:
            calls.append(progress)
            raise KeyError("stop")

    with pytest.raises(KeyError, match="stop"):
        solve(noisy((6, 30, 30)), batch_axes=0, callback=cancel, workers=3)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("image", "options", "error", "message"),
    [
        (np.zeros((0, 3)), {}, ValueError, "at least one axis and one pixel"),
        (3.0, {}, ValueError, "at least one axis"),
        ("a.png", {}, TypeError, "image must be an array of numbers"),
        ([[1, 2], [3]], {}, ValueError, "rectangular"),
        (np.zeros((2, 2, 2, 2)), {}, ValueError, "channel_axis or batch_axes"),
        (IMAGE, {"weight": -1}, ValueError, "weight must be finite and zero or more"),
        (IMAGE, {"weight": np.nan}, ValueError, "weight"),
        (IMAGE, {"weight": "big"}, ValueError, "weight must be 'auto'"),
        (IMAGE, {"weight": None}, TypeError, "weight"),
        (IMAGE, {"weight": 1e300, "strength": 1e300}, ValueError, "strength"),
        (IMAGE, {"tol": 0}, ValueError, "tol"),
        (IMAGE, {"workers": 0}, ValueError, "workers"),
        (IMAGE, {"max_iter": 2.5}, TypeError, "max_iter"),
        (IMAGE, {"method": "fast"}, ValueError, "method must be one of"),
        (IMAGE, {"mask": np.ones((31, 24))}, ValueError, r"mask has shape \(31, 24\).*\(24, 31\)"),
        (IMAGE, {"confidence": -np.ones((24, 31))}, ValueError, "confidence must be finite and zero or more"),
        (IMAGE, {"confidence": np.zeros((24, 31))}, ValueError, "confidence is zero everywhere"),
        (IMAGE, {"sigma": -np.ones((24, 31))}, ValueError, "sigma map must be finite and zero or more"),
        (IMAGE, {"spacing": (1,)}, ValueError, "each of the 2 spatial axes"),
        (IMAGE, {"spacing": (1, 0)}, ValueError, "spacing must be finite and above zero"),
        (IMAGE, {"channel_axis": 2}, ValueError, "out of range"),
        (IMAGE, {"channel_axis": 0, "batch_axes": -2}, ValueError, "name each axis once"),
        (IMAGE, {"trees": 3}, ValueError, "trees applies to"),
        (IMAGE, {"method": "tree", "tol": 1e-6}, ValueError, "tol has no meaning"),
        (IMAGE, {"method": "admm", "penalty": "trend"}, ValueError, "use augmented-admm"),
        (IMAGE, {"channels": "luma-chroma"}, ValueError, "red, green and blue"),
        (COLOUR, {"channel_axis": 2, "method": "tree", "channels": "coupled"}, ValueError, "scalar"),
        (COLOUR, {"channel_axis": 2, "confidence": np.abs(COLOUR)}, ValueError, "has a channel axis"),
        (COLOUR, {"channel_axis": 2, "weight": (1, 2, 3)}, TypeError, "one number.*use strength"),
        (IMAGE, {"weight": np.ones((24, 31))}, TypeError, "one number.*use confidence"),
        (IMAGE, {"sigma": [[1, 2], [3]]}, ValueError, "sigma must be a rectangular"),
        (IMAGE, {"confidence": [[1, 2], [3]]}, ValueError, "confidence must be a rectangular"),
        (IMAGE, {"sigma": 1e-25 + (IMAGE > 1)}, ValueError, "sigma map may span.*from 1e-25 to 1;"),
        (IMAGE - 2, {"noise": "rician"}, ValueError, "values are negative"),
        (IMAGE + 0j, {"noise": "rician"}, ValueError, "complex data"),
        (np.broadcast_to(np.uint8(1), (10**6, 10**6)), {}, MemoryError, "needs about"),
    ],
)
def test_bad_arguments_name_the_cause(image, options, error, message):
    with pytest.raises(error, match=message):
        solve(image, **options)


@pytest.mark.parametrize("name", ["confidence", "sigma"])
@pytest.mark.parametrize("channels", ["coupled", "luma-chroma"])
def test_a_map_may_repeat_itself_across_channels_that_share_it(name, channels):
    plane = np.random.default_rng(0).uniform(0.2, 0.4, COLOUR.shape[:2])
    once, repeated = (
        denoise(COLOUR, channel_axis=2, channels=channels, **{name: given})
        for given in (plane, np.stack([plane] * 3, axis=2))
    )
    np.testing.assert_allclose(repeated, once, atol=1e-3)
