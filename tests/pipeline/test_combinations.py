"""Random combinations of options: each gives a right result, or a refusal that names the conflict."""

import re
from dataclasses import replace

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
