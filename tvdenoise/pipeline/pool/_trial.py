"""Whether frames gain from each other: both ways are tried on a few windows, and judged by Stein's estimate."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base import Array
from ...noise import Stack, per_channel
from ._alone import Tools, each_alone
from ._grain import box_sums
from ._sums import observed_in, per_frame
from ._together import Pooling, pooled

_PROBE_SIZE = 0.2  # σ
_KURTOSIS = 3.6  # of sums over tiles; noise has 3
_LITTLE, _NEARLY_ALL = 0.25, 0.7  # shares that are rounded to none and all, which saves one of the two runs


def pick_cells(pixels: Array, change: Array, count: int) -> tuple[Array, Array]:
    """Which cells to try, and for how many each stands. Busy ones come first: it is there that pooling can fail."""
    cells = np.flatnonzero(pixels)
    if len(cells) <= count:
        return cells, np.ones(len(cells))
    excess = np.maximum(change[cells] - pixels[cells], 0)
    chance = pixels[cells] / pixels.sum() + 2 * excess / max(excess.sum(), np.finfo(float).tiny)
    order = np.argsort(chance, kind="stable")
    picks = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(count) + 0.5) / count * chance.sum())]
    picks, times = np.unique(picks, return_counts=True)
    return cells[picks], times / chance[picks]


def side_by_side(windows: list[Stack], importance: Array) -> tuple[Stack, Array]:
    """One series from several of one shape, and the importance of each of its pixels."""
    axis = int(np.argmax(windows[0].shape)) - windows[0].ndim

    def joined(name: str) -> Array | None:
        arrays = [getattr(window, name) for window in windows]
        if all(array is None for array in arrays):
            return None
        return np.concatenate(np.broadcast_arrays(*(True if one is None else one for one in arrays)), axis)

    values = np.concatenate([window.values for window in windows], axis)
    series = Stack(values, windows[0].ndim, *map(joined, ("inside", "confidence", "sigma_map")))
    return series, np.repeat(importance, windows[0].shape[axis]).reshape(-1, *(1,) * (-axis - 1))


def own_noise(series: Stack, pooling: Pooling, rng: np.random.Generator) -> Array | None:
    """A probe made of the noise itself, moved about, where frames differ by nothing else.

    A camera whose noise is not white and even also adds stripes and blotches, which no model holds.
    """
    components, observed = pooling.components, observed_in(series)
    is_plain = pooling.noise.grain.clump == 1 and pooling.map_level is None
    if (
        is_plain
        or components.quiet is None
        or components.strong > 1
        or not (observed is None or observed.all())
    ):
        return None
    units = per_frame(components.tally.levels, series.ndim) * per_channel(pooling.noise.sigmas, series.ndim)
    values = series.values / units
    values -= values.mean(axis=tuple(range(2, values.ndim)), keepdims=True)
    quiet = np.tensordot((components.quiet / np.linalg.norm(components.quiet, axis=0)).T, values, 1)
    if (variance := pooling.noise.variance(series, observed)) is not None:
        quiet /= np.sqrt(np.mean(variance / per_frame(components.tally.levels**2, series.ndim), axis=0))
    blotches = box_sums(quiet, pooling.noise.grain.tile).astype(np.float64) ** 2
    if not np.mean(blotches**2) < _KURTOSIS * np.mean(blotches) ** 2:
        return None  # something moves in a few places
    space = tuple(range(-series.ndim, 0))
    shifts = rng.integers(
        np.array(series.shape) // 4, 1 + 3 * np.array(series.shape) // 4, (len(values), len(space))
    )
    return np.stack([np.roll(quiet[at % len(quiet)], shift, space) for at, shift in enumerate(shifts)])


def share_alone(series: Stack, importance: Array, probe: Array, pooling: Pooling, tools: Tools) -> float:
    """The share of the frame-by-frame answer in the best mix. `probe` is noise of unit variance."""
    share = _best_share(
        series, importance, probe, pooling, tools, lambda one: each_alone(one, pooling.weight, tools)
    )
    # Where only one picture stands above the noise, pooling is taken whole as long as it is the better of the two.
    if share < (0.5 if pooling.components.strong == 1 else _LITTLE):
        return 0.0
    return share if share < _NEARLY_ALL else 1.0


def share_refined(series: Stack, importance: Array, probe: Array, pooling: Pooling, tools: Tools) -> float:
    """The best share of the refining pass in the components, which have been through a Wiener filter already."""
    wholly = replace(pooling, refined=1.0)
    share = _best_share(
        series, importance, probe, pooling, tools, lambda one: pooled(one, wholly, 1.0, tools)
    )
    return min(max(share, 0.0), 1.0)


def _best_share(
    series: Stack,
    importance: Array,
    probe: Array,
    pooling: Pooling,
    tools: Tools,
    other: Callable[[Stack], Array],
) -> float:
    """Of the `other` answer, mixed with the pooled one."""
    observed, sigmas = observed_in(series), per_channel(pooling.noise.sigmas, series.ndim)
    if (variance := pooling.noise.variance(series, observed)) is not None:
        probe = probe * np.sqrt(variance)
    with np.errstate(all="ignore"):  # pixels outside may hold anything
        together = pooled(series, pooling, 1.0, tools)
        step = (other(series) - together) / sigmas
        moved = replace(series, values=series.values + (_PROBE_SIZE * sigmas * probe).astype(together.dtype))
        moved_step = (other(moved) - pooled(moved, pooling, 1.0, tools)) / sigmas
        slope = (series.values - together) / sigmas * step - probe * (moved_step - step) / _PROBE_SIZE
        gain, cost = (
            float(np.sum(importance * terms, where=True if observed is None else observed))
            for terms in (slope, step * step)
        )
    return gain / cost if cost > 0 and math.isfinite(gain) else 1.0
