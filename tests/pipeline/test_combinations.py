"""Random combinations of options: each gives a right result, or a refusal that names the conflict."""

import re
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from grid_oracle import Oracle
from scenes import blocks

from tvdenoise import solve
from tvdenoise.options._options import CHOICES
from tvdenoise.pipeline._recipe import CURVATURE


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape, count = pick((150,), (13, 14), (13, 14), (5, 6, 7)), pick(1, 1, 3)
    clean = 3 + np.stack([blocks(shape)[0] * (1 + c / 4) for c in range(count)])
    options = {
        "method": pick("auto", "auto", "auto", *CHOICES["method"]),
        "channels": pick("auto", "auto", *CHOICES["channels"]),
        "noise": pick("gaussian", *CHOICES["noise"]),
        "penalty": pick("tv", "tv", *CHOICES["penalty"]),
        "mask": pick(None, rng.random(shape) > 0.1),
        "confidence": pick(None, None, rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.1)),
        "spacing": pick(None, rng.uniform(1, 2, len(shape))),
    }
    return clean, clean + rng.normal(0, 0.25, clean.shape), pick("auto", 0.15), options


def conflicts(options, count):
    """Pairs of words that a refusal must hold."""
    method, penalty, channels = options["method"], options["penalty"], options["channels"]
    able = {"trend": ("auto", "augmented-admm"), "log": ("auto", "admm", "network-lasso")}
    able["isotropic"] = able["trend"]
    rules = [
        (method not in able.get(penalty, (method,)), f"{method}.*{penalty}"),
        ("tree" in method and channels == "coupled", f"{method}.*coupled"),
        (channels == "luma-chroma" and count != 3, "luma-chroma.*red, green and blue"),
        (channels == "luma-chroma" and options["noise"] == "rician", "rician.*colours"),
    ]
    return [pattern for applies, pattern in rules if applies]


@pytest.mark.parametrize("seed", range(80))
def test_right_or_refused(seed):
    clean, image, weight, options = draw(seed)
    if patterns := conflicts(options, len(image)):
        with pytest.raises(ValueError, match=re.compile("|".join(patterns))):
            solve(image, weight, channel_axis=0, **options)
        return
    refine = seed % 3 == 0
    result = solve(image, weight, channel_axis=0, refine=refine, **options)
    inside = np.ones(image.shape[1:], bool) if options["mask"] is None else options["mask"]
    seen = inside if options["confidence"] is None else inside & (options["confidence"] > 0)
    assert result.converged and np.isfinite(result.image).all()
    assert np.array_equal(result.image[:, ~inside], image[:, ~inside])
    assert np.linalg.norm((result.image - clean)[:, seen]) < np.linalg.norm((image - clean)[:, seen])
    if (
        options["noise"] == "gaussian"
        and options["penalty"] != "log"
        and options["channels"] != "luma-chroma"
    ):
        if refine:  # the gap is that of the TV answer
            result = replace(result, image=solve(image, weight, channel_axis=0, **options).image)
        check_against_cvxpy(result, image, options)


def check_against_cvxpy(result, image, options):
    ndim = image.ndim - 1
    shares = np.ones(ndim) if options["spacing"] is None else options["spacing"].min() / options["spacing"]
    apart = options["channels"] == "separate" or "tree" in options["method"]
    parts = [slice(c, c + 1) for c in range(len(image))] if apart else [slice(None)]
    excess = fit = 0
    for part, weight in zip(parts, np.broadcast_to(result.weight, len(parts)), strict=True):
        seconds = CURVATURE * weight * np.outer(shares, shares)[np.triu_indices(ndim)]
        curvature = tuple(seconds) if options["penalty"] == "trend" else None
        maps, isotropic = (options["mask"], options["confidence"]), options["penalty"] == "isotropic"
        oracle = Oracle(image[part], weight * shares, *maps, curvature, isotropic)
        excess += oracle.objective(result.image[part]) - oracle.objective(oracle.x)
        fit += oracle.fit(result.image[part])
    assert excess <= result.gap * fit + 1e-6


def draw_series(seed):
    """Options that rest on the noise model, for one frame or several. Those that are None are left out."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape, count, frames = pick((150,), (24, 26), (24, 26), (26, 24)), pick(1, 1, 3), pick(1, 2, 2, 6)
    clean = 3 + np.array([[blocks(shape)[0] * (1 + c / 4) for c in range(count)]] * frames)
    sigmas = np.where(rng.random(shape) > 0.1, rng.uniform(0.2, 0.3, shape), pick(0, np.nan))
    options = {
        "channel_axis": 1,
        pick("batch_axes", "pool_axis"): 0,
        "weight": pick(None, None, 0.15),
        "strength": pick(None, 1.3),
        "preset": pick(None, "auto", "auto", "auto", "ct", "mri", "microscopy"),
        "noise": pick(None, None, None, *CHOICES["noise"]),
        "penalty": pick(None, None, "tv", "isotropic"),
        "sigma": pick(None, None, sigmas),
        "mask": pick(None, None, rng.random(shape) > 0.1),
        "spacing": pick(None, rng.uniform(1, 2, len(shape))),
        "despike": pick(None, True),
        "refine": pick(None, None, True),
    }
    given = {name: value for name, value in options.items() if value is not None}
    return clean, clean + rng.normal(0, 0.25, clean.shape), given


@pytest.mark.parametrize("seed", range(24))
def test_right_and_repeatable_or_refused(seed):
    clean, image, options = draw_series(seed)
    source = da.from_array(image, chunks=12) if seed % 3 == 0 else image
    rules = [
        ("pool_axis" in options and len(image) == 1, "pool_axis.*one frame"),
        ("sigma" in options and options.get("noise") == "poisson", "poisson.*sigma map"),
    ]
    if patterns := [pattern for applies, pattern in rules if applies]:
        with pytest.raises(ValueError, match="|".join(patterns)):
            solve(source, **options)
        return
    result = solve(source, **options)
    x = np.asarray(result.image)
    inside = np.broadcast_to(options.get("mask", True) & (options.get("sigma", 1) > 0), image.shape)
    assert result.converged and np.isfinite(x).all()
    assert np.array_equal(x[~inside], image[~inside])
    assert np.linalg.norm((x - clean)[inside]) < 0.8 * np.linalg.norm((image - clean)[inside])
    assert np.array_equal(np.asarray(solve(source, **result.settings).image), x)


def test_settings_repeat_a_line_by_blocks():
    """In memory a line has an exact solver, which blocks cannot use."""
    lines = np.stack([blocks((150,), seed)[1] for seed in range(2)])
    source = da.from_array(lines, chunks=50)
    result = solve(source, preset="auto", penalty="tv", channel_axis=0)
    assert np.array_equal(np.asarray(solve(source, **result.settings).image), np.asarray(result.image))
