"""What every grid method takes and gives."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

from .._base import Array

MOST_CHANNELS = 64  # that a stencil couples: its compilation takes longer with each one


@dataclass(frozen=True)
class GridProblem:
    """One frame: minimise ½ Σ μ‖x − y‖² + Σ bound·‖difference‖, with the norms taken across channels.

    Attributes
    ----------
    values : (p, *shape) array
        y, on one to three axes, of any real type and memory layout. Never written to. It is finite, except
        perhaps at pixels that are outside or latent, whose values must influence nothing.
    bounds : one float per axis
        λ·w of the edges along each axis.
    mask : bool array of `shape`, optional
        False where a pixel is outside.
    confidence : array of `shape`, optional
        μ ≥ 0. Zero makes a pixel latent.
    curvature : one float per axis pair, optional
        For the trend penalty: the bounds of the second differences, in the order of
        `itertools.combinations_with_replacement(range(ndim), 2)`.
    log_scale : float, optional
        For the log penalty: ε, where an edge costs bound·ε·log(1 + ‖difference‖/ε).
    isotropic : bool
        The forward differences that start at a pixel, each times its bound, share one norm.
    radii : array of `shape`, optional
        If isotropic: a factor on each pixel's norm.
    """

    values: Array
    bounds: tuple[float, ...]
    mask: Array | None = None
    confidence: Array | None = None
    curvature: tuple[float, ...] | None = None
    log_scale: float | None = None
    isotropic: bool = False
    radii: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def kinds(self) -> list[tuple[int, ...]]:
        """The axes that each kind of difference is taken along, in the order of the bounds and the duals."""
        axes = range(len(self.shape))
        seconds = combinations_with_replacement(axes, 2) if self.curvature else ()
        return [*((axis,) for axis in axes), *seconds]


def _unobserved(iteration: int, gap: float | None) -> None:
    pass


@dataclass
class WarmStart:
    """Passed again with the same data under other bounds, it lets a method go on from where it stopped."""

    solver: Any = None


@dataclass(frozen=True)
class Controls:
    """How to solve. `report(iteration, gap)` is called a few times a second, and may raise to cancel.

    An ADMM whose gap foretells more iterations than `patience` stops after half as many. It may also spend what
    another problem, solved `beside` it, left of `tol`, so that only the two together are within it.
    """

    tol: float = 1e-4
    max_iter: int | None = None
    workers: int = 1
    seed: int = 0
    trees: int = 1
    report: Callable[[int, float | None], None] = _unobserved
    warm: WarmStart | None = None
    patience: int | None = None
    beside: "Certificate | None" = None


@dataclass(frozen=True)
class Certificate:
    """The duality gap G (None where there is none) and the fit ½ Σ μ‖x − y‖², which add up over frames.

    Both are in units of `unit` squared, so that neither overflows whatever the data's scale.
    """

    excess: float | None
    fit: float
    iterations: int
    converged: bool
    unit: float = 1.0

    @property
    def gap(self) -> float | None:
        if self.excess is None or self.excess == 0:
            return self.excess
        return self.excess / self.fit if self.fit > 0 else math.inf


def combine(certificates: Iterable[Certificate]) -> Certificate:
    """The certificate of independent problems taken as one."""
    parts = list(certificates)
    unit = max((part.unit for part in parts if part.fit or part.excess), default=1.0)
    weighted = [(part, min(part.unit / unit, 1.0) ** 2) for part in parts]
    certified = all(part.excess is not None for part in parts)
    return Certificate(
        math.fsum((part.excess or 0.0) * factor for part, factor in weighted) if certified else None,
        math.fsum(part.fit * factor for part, factor in weighted),
        max((part.iterations for part in parts), default=0),
        all(part.converged for part in parts),
        unit,
    )


GridMethod = Callable[[GridProblem, Controls, Array], Certificate]
"""Solves into its third argument, a float array shaped like `values`. Outside pixels may be left as anything."""
