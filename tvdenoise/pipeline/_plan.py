"""The noise model and the weights: all that is chosen from the image as a whole.

A plan then serves for any piece of that image, such as a preview or a block.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from ..grid import Controls, GridProblem, WarmStart
from ..noise import (
    NoiseModel,
    Risk,
    Sample,
    Stack,
    TooSmallError,
    fit_noise,
    minimise,
    with_measured_spectrum,
)
from ..options import METHODS, Options
from ._arguments import given_sigmas
from ._progress import Tracker
from ._recipe import Recipe

# Where the search starts, in σ·√p, for a plane. It only saves steps.
_FIRST_GUESS = {"tv": 0.7, "trend": 0.3, "log": 1.15, "isotropic": 0.9}
_SEARCH_TOL = 1e-3


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    model: NoiseModel
    weights: tuple[float, ...]  # per part, before `strength`
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def scaled(self, strength: float) -> "Plan":
        return replace(self, weights=tuple(float(weight * strength) for weight in self.weights))

    def sigma(self, part: int) -> float | None:
        if self.model.sigmas is None:
            return None
        sigmas = self.model.sigmas[self.recipe.parts[part]]
        return math.hypot(*sigmas) / math.sqrt(len(sigmas))

    def problem(self, encoded_frame: Stack, part: int) -> GridProblem:
        return self.recipe.problem(
            encoded_frame.part(self.recipe.parts[part]), self.weights[part], self.sigma(part)
        )


def make_plan(
    stack: Stack,
    recipe: Recipe,
    options: Options,
    tracker: Tracker,
    *,
    always_sigma: bool = False,
) -> Plan:
    """`always_sigma` estimates σ for display, even where nothing else needs it."""
    automatic = options.weight == "auto"
    weights = (0.0 if automatic else float(options.weight),) * len(recipe.parts)
    plan = Plan(recipe, NoiseModel(luma_chroma=recipe.channels == "luma-chroma"), weights, recipe.notes)
    solving_uses_sigma = recipe.noise != "gaussian" or recipe.penalty == "log"
    needs_sigma = automatic or (any(weights) and solving_uses_sigma)
    if options.sigma is not None and stack.sigma_map is None and not needs_sigma and any(weights):
        plan = _caution(
            plan,
            "sigma has no effect here: with a given weight, only a sigma map, "
            "the log penalty and the rician and poisson models use it.",
        )
    if recipe.noise == "rician" and needs_sigma and (negative := check_magnitudes(stack)):
        plan = _caution(
            plan, f"{negative} negative values, which magnitudes cannot have, come back as zero or more."
        )
    if needs_sigma or always_sigma or options.sigma is not None:
        try:
            sigmas = given_sigmas(options.sigma, stack, recipe.axes)
            plan = replace(plan, model=fit_noise(stack, recipe.noise, plan.model.luma_chroma, sigmas))
        except TooSmallError as error:
            if automatic:
                remedy = "Give sigma." if solving_uses_sigma else "Give a weight."
                return _caution(plan, f"{str(error).capitalize()}, so it is left as it is. {remedy}")
            if needs_sigma:
                raise ValueError(f"{error}; give sigma, or use gaussian noise and the tv penalty") from None
    if automatic and options.sigma is not None:
        plan = replace(plan, model=with_measured_spectrum(plan.model, stack))
    if needs_sigma:
        plan = replace(plan, notes=(*plan.notes, *plan.model.notes))
    if automatic:
        return replace(plan, weights=_choose_weights(stack, plan, options, tracker))
    if recipe.penalty == "log" and any(weights) and not all(map(plan.sigma, range(len(weights)))):
        return _caution(
            plan, "The log penalty keeps every step much larger than σ, which is zero here. Give sigma."
        )
    return plan


def _caution(plan: Plan, text: str) -> Plan:
    return replace(plan, cautions=(*plan.cautions, text))


def check_magnitudes(stack: Stack) -> int:
    """The number of negative values. A few come from interpolation; many mean another kind of data."""
    observed = stack.observed()
    negative = np.count_nonzero(stack.values < 0 if observed is None else (stack.values < 0) & observed)
    if not negative:
        return 0
    share = negative / (
        stack.values.size if observed is None else np.broadcast_to(observed, stack.values.shape).sum()
    )
    if share > 0.1:
        raise ValueError(
            f"noise rician is for magnitudes, but {share:.0%} of the values are negative; use gaussian"
        )
    return int(negative)


def _choose_weights(stack: Stack, plan: Plan, options: Options, tracker: Tracker) -> tuple[float, ...]:
    recipe, observed = plan.recipe, stack.observed()
    if observed is not None and not observed.any():
        return plan.weights
    rng = np.random.default_rng(options.seed)
    sample = Sample(stack, rng)
    # Methods that reach the optimum share their best weight, so the fastest searches for all.
    shares_optimum = recipe.method in ("iterated-tree", "network-lasso")
    solve = (METHODS["admm"] if shares_optimum else recipe.solver).load()
    controls = Controls(_SEARCH_TOL, 1000, seed=options.seed, trees=options.trees, report=tracker.searching)
    weights = []
    for index, part in enumerate(recipe.parts):
        sigma = plan.sigma(index)

        def denoise(frame: Stack, weight: float, warm: WarmStart, sigma: float | None = sigma) -> Array:
            x = np.empty_like(frame.values)
            with tracker.stopping_together():
                solve(recipe.problem(frame, weight, sigma), replace(controls, warm=warm), x)
            return x

        tracker.begin_search(index / len(recipe.parts))
        if sigma:
            risk = Risk(sample, plan.model, part, denoise, rng, tracker.workers)
            frame = sample.frame.part(part)
            guesses = [_first_guess(recipe, frame) * level for level in _noise_levels(frame, sigma)]
            weights.append(minimise(risk, guesses[0] if len(guesses) == 1 else min(guesses, key=risk)))
        else:
            weights.append(0.0)
    return tuple(weights)


def _noise_levels(frame: Stack, sigma: float) -> list[float]:
    """μ·σ at the median of a σ map, and at any far noisier level: a quiet background may be the majority."""
    levels, observed = [sigma], frame.observed()
    if frame.sigma_map is not None and observed is not None and observed.any():
        known = frame.sigma_map[0][observed.any(axis=0)]
        for high in np.quantile(known, [0.75, 0.9, 0.97, 0.995]).tolist():
            if (level := sigma / high * sigma) < levels[-1] / 5:
                levels.append(level)
    return levels


def _first_guess(recipe: Recipe, frame: Stack) -> float:
    reach = (
        sum(share for share, size in zip(recipe.edge_weights, frame.shape, strict=True) if size > 1) or 1.0
    )
    guess = _FIRST_GUESS[recipe.penalty] * math.sqrt(frame.channels) * (2 / reach) ** 1.8
    observed = frame.observed()
    if frame.confidence is not None and observed is not None and observed.any():
        guess *= float(np.broadcast_to(frame.confidence, observed.shape)[observed].mean())
    return guess * reach * 1.2 if recipe.solver.approximate else guess
