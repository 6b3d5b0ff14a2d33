"""Sums over a piece of a series, which add up to those of the whole.

A series is here a stack of shape (frames, channels, *shape): one part of the channels, already encoded.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._base import Array
from ...noise import Stack, per_channel
from ._grain import Grain, Shape, finest_detail

_PEAK = 20.0  # times the median size
_SCALE_SAMPLES = 500


@dataclass(frozen=True, eq=False)
class Noise:
    """Of one part of the channels."""

    sigmas: Array  # per channel
    grain: Grain
    confidence: float  # that of a pixel whose noise is `sigmas`

    def variance(self, series: Stack, observed: Array | None) -> Array | None:
        """Over that of `sigmas`, as (frames, 1, *shape), and zero where not observed. None if it is 1."""
        if series.confidence is None:
            return None
        assert observed is not None
        variance = np.zeros(observed.shape, np.float32)
        return np.divide(self.confidence, series.confidence[:, :1], out=variance, where=observed)


def observed_in(series: Stack) -> Array | None:
    """As (frames, 1, *shape)."""
    observed = series.observed()
    return None if observed is None else np.asarray(observed.all(axis=1, keepdims=True))


def varying(series: Stack) -> Array:
    """A pixel that never changes is padding or saturated, and would pass for a weaker noise."""
    return np.asarray((series.values[1:] != series.values[0]).any(axis=(0, 1)))


def per_frame(numbers: Array, ndim: int) -> Array:
    """Numbers per frame, or per frame and channel, shaped to broadcast against a series."""
    return numbers.reshape(len(numbers), -1, *(1,) * ndim)


def over_frames(variance: Array, observed: Array) -> Array:
    """The mean where a pixel is observed; 1 where it never is."""
    counts = observed.sum(axis=0, dtype=variance.dtype)
    return np.divide(variance.sum(axis=0), counts, out=np.ones_like(counts), where=counts > 0)


class _Additive:
    def __add__(self: Any, other: Any) -> Any:
        return type(self)(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))


@dataclass(frozen=True, eq=False)
class Tally(_Additive):
    """Per frame, over its observed pixels."""

    counts: Array
    sums: Array  # per channel too, in σ
    variances: Array
    varied: Array  # in how many pieces the frame is not constant
    fingerprints: Array  # equal only for equal frames

    @classmethod
    def of(cls, series: Stack, noise: Noise) -> Self:
        observed, space = observed_in(series), tuple(range(2, series.values.ndim))
        where = True if observed is None else observed
        counts = np.full(len(series.values), math.prod(series.shape))
        counts = counts if observed is None else np.count_nonzero(observed, axis=(1, *space))
        variance = noise.variance(series, observed)
        with np.errstate(all="ignore"):  # pixels outside may hold anything
            values = series.values / per_channel(noise.sigmas, series.ndim)
        low, high = (
            values.min(space, initial=np.inf, where=where),
            values.max(space, initial=-np.inf, where=where),
        )
        variances = counts if variance is None else variance.sum((1, *space), np.float64)
        sums, varied = values.sum(space, where=where), (high > low).any(axis=1).astype(int)
        weights = np.random.default_rng(0).random(values.shape[1:])
        np.multiply(values, weights, out=values, where=where)
        return cls(counts, sums, variances, varied, values.sum((1, *space), where=where))

    @cached_property
    def originals(self) -> Array:
        """For each frame, the first that is equal to it."""
        _, first, kinds = np.unique(self.fingerprints, return_index=True, return_inverse=True)
        return np.where(self.varied, first[kinds], np.arange(len(kinds)))

    @cached_property
    def live(self) -> Array:
        """The frames that take part. A blank one has nothing to share, and a repeat would confirm its noise."""
        return np.flatnonzero((self.varied > 0) & (self.originals == np.arange(len(self.varied))))

    @property
    def centres(self) -> Array:
        """Of the live frames, per channel, in σ."""
        return self.sums[self.live] / self.counts[self.live, np.newaxis]

    @property
    def levels(self) -> Array:
        """The live frames' noise relative to each other's, as far as the σ map and the confidence tell it."""
        variances = self.variances[self.live] / self.counts[self.live]
        return np.sqrt(variances / variances.mean())


@dataclass(frozen=True, eq=False)
class Gram(_Additive):
    """The sums of products of the live frames over some pixels, in units of their noise."""

    products: Array
    count: int

    @classmethod
    def of(cls, columns: Array) -> Self:
        columns = columns.reshape(len(columns), math.prod(columns.shape[1:])).astype(np.float64, copy=False)
        return cls(columns @ columns.T, columns.shape[1])

    @property
    def mean(self) -> Array:
        return self.products / max(self.count, 1)


@dataclass(frozen=True, eq=False)
class Moments(_Additive):
    whole: Gram  # of the pixels that every frame observes
    patchy: Gram  # of those that only some do, with their mean for the rest
    finest: Gram  # of the finest detail


def moments_of(series: Stack, noise: Noise, tally: Tally, cell: Shape) -> tuple[Moments, Array]:
    """And per cell of the piece: how many of its pixels are observed, and how much they change, in σ²."""
    series = series.take(tally.live)
    observed = observed_in(series)
    with np.errstate(all="ignore"):
        values = series.values / per_channel(noise.sigmas, series.ndim) - per_frame(
            tally.centres, series.ndim
        )
        values /= per_frame(tally.levels, series.ndim)
    seen = whole = varying(series)
    if observed is not None:
        whole = whole & observed.all(axis=(0, 1))
        seen = whole | (observed.any(axis=(0, 1)) & ~observed.all(axis=(0, 1)))
        np.copyto(values, 0, where=~observed)
        if (variance := noise.variance(series, observed)) is not None:
            values /= np.sqrt(over_frames(variance / per_frame(tally.levels**2, series.ndim), observed))
        np.copyto(values, values.sum(axis=0) / observed.sum(axis=0).clip(1), where=~observed)
    finest = finest_detail(values if whole.all() else np.where(whole, values, np.nan), noise.grain.tile)
    moments = Moments(
        Gram.of(values if whole.all() else values[..., whole]),
        Gram.of(values[..., seen & ~whole]),
        Gram.of(_without_lone_peaks(finest[:, np.isfinite(finest[0])])),
    )
    change = np.mean(np.diff(values, axis=0) ** 2, axis=(0, 1)) / 2
    cells = np.stack([seen, change * seen])
    for axis, side in enumerate(cell, 1):
        cells = np.add.reduceat(cells, np.arange(0, cells.shape[axis], side), axis)
    return moments, cells


def _without_lone_peaks(columns: Array) -> Array:
    """A cosmic ray stands out both in its frame and among the frames, and does not make that frame noisy."""
    sizes = np.abs(columns)
    if not sizes.size:
        return columns
    high = sizes > _PEAK * np.median(sizes[:, :: sizes.shape[1] // _SCALE_SAMPLES + 1], axis=1, keepdims=True)
    suspects = np.flatnonzero(high.any(axis=0))
    usual = np.quantile(sizes[:, suspects], 0.5, axis=0, method="lower") if len(suspects) else 0
    return np.delete(
        columns, suspects[(high[:, suspects] & (sizes[:, suspects] > _PEAK * usual)).any(axis=0)], 1
    )
