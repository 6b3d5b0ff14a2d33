"""Weights so large that the answer is flat.

The ADMM only nears a flat image, and a large bound magnifies what is left. So the flat image is offered to the
certificate directly, where possible with duals that prove it at once.
"""

from itertools import product

import numpy as np

from .._base import Array
from ._problem import GridProblem
from ._scaling import Scaling


def _pull(problem: GridProblem, scaling: Scaling, observed: Array | None) -> tuple[Array, Array]:
    """μ, and y in working units, zero where unobserved."""
    mu = (
        np.ones(problem.shape)
        if problem.confidence is None
        else problem.confidence / scaling.typical_confidence
    )
    values = problem.values
    centre = scaling.centre.reshape(-1, *(1,) * len(problem.shape))
    if observed is not None:
        mu, values = np.where(observed, mu, 0.0), np.where(observed, values, centre)
    return mu, values.astype(np.float64) / scaling.unit - centre / scaling.unit


def flat_image(problem: GridProblem, scaling: Scaling, observed: Array | None) -> tuple[Array, float]:
    """Each connected region's mean, in the data's units, and its fit in working units."""
    mu, values = _pull(problem, scaling, observed)
    if problem.mask is None:
        regions = np.zeros(problem.shape, np.intp)
    else:
        from scipy.ndimage import label

        regions, _ = label(problem.mask)
    mass = np.bincount(regions.ravel(), mu.ravel())
    mass[mass == 0] = 1
    means = np.stack(
        [(np.bincount(regions.ravel(), (mu * channel).ravel()) / mass)[regions] for channel in values]
    )
    fit = 0.5 * float(np.sum(mu * (values - means) ** 2))
    centre = scaling.centre.reshape(-1, *(1,) * len(problem.shape))
    return (means + centre / scaling.unit) * scaling.unit, fit


def may_be_flat(problem: GridProblem, scaling: Scaling) -> bool:
    """Whether no pixel, and no cut across an axis, pulls harder than its edges can. For plain frames."""
    bounds = [bound + 2 * sum(problem.curvature or ()) for bound in problem.bounds]
    if 2 * sum(bounds) < np.max(scaling.high / 2 - scaling.low / 2):
        return False
    for (axis, bound), channel in product(enumerate(bounds), problem.values):
        others = tuple(other for other in range(channel.ndim) if other != axis)
        with np.errstate(over="ignore", invalid="ignore"):
            profile = channel.mean(axis=others, dtype=np.float64)
            if not np.abs(np.cumsum(profile - profile.mean())).max() <= bound:
                return False
    return True


def flat_duals(problem: GridProblem, scaling: Scaling) -> Array:
    """The least-squares flow that carries y − mean(y) along the edges: a Poisson solve by cosine transform."""
    from scipy import fft

    ndim = len(problem.shape)
    axes = tuple(range(1, ndim + 1))
    conductance = np.array(problem.bounds) / max(problem.bounds)
    waves = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in problem.shape))
    laplacian = np.asarray(sum(share * wave for share, wave in zip(conductance, waves, strict=True)))
    laplacian[(0,) * ndim] = np.inf  # drops the mean
    potential = fft.idctn(fft.dctn(_pull(problem, scaling, None)[1], axes=axes) / laplacian, axes=axes)
    duals = np.zeros((ndim, *potential.shape))
    for axis in axes:
        flow = np.diff(potential, axis=axis, append=potential.take([-1], axis))
        duals[axis - 1] = flow * -(conductance[axis - 1] * scaling.unit)
    return duals
