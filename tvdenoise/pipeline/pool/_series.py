"""One series under its plan: its frames evened out, denoised together or alone, and put back in place."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...grid import working_type
from ...noise import Stack
from ._alone import Tools, each_alone, frame_by_frame
from ._components import Components
from ._map import variance_ratios, with_variance
from ._sums import per_frame
from ._together import Pooling, pooled


def denoise_series(
    series: Stack, pooling: Pooling, strength: float, tools: Tools
) -> tuple[Array, Array | None]:
    """The answer, whose pixels outside may be anything, and any map of the σ found over the model's.

    `strength` is the plan's weight over the automatic one.
    """
    evened, own_map = even_frames(series, pooling.components), None
    if pooling.map_level is not None:
        ratios = variance_ratios(evened, pooling.noise, pooling.components)[0]
        evened, own_map = with_variance(evened, pooling.noise, ratios), np.sqrt(ratios)
    return _with_the_rest(_mixed(evened, pooling, strength, tools), series, pooling, tools), own_map


def _mixed(evened: Stack, pooling: Pooling, strength: float, tools: Tools) -> Array:
    alone = pooling.alone
    if alone == 1:
        x = each_alone(evened, pooling.weight, tools)
    else:
        x = pooled(evened, pooling, strength, tools.between(0, 0.6 if alone else 1))
        if alone:
            with np.errstate(all="ignore"):  # pixels outside may hold anything
                x += alone * (each_alone(evened, pooling.weight, tools.between(0.6, 1)) - x)
    if pooling.components.is_uneven:
        with np.errstate(all="ignore"):
            x *= per_frame(pooling.components.levels, evened.ndim)
    return x


def _with_the_rest(x: Array, series: Stack, pooling: Pooling, tools: Tools) -> Array:
    """From the live frames' answers, those of all."""
    if len(x) == len(series.values):
        return x
    tally, out = pooling.components.tally, np.empty(series.values.shape, x.dtype)
    out[tally.live] = x
    if len(blank := np.flatnonzero(tally.varied == 0)):
        out[blank] = frame_by_frame(series.take(blank), 1.0, tools.between(1, 1))
    return out[tally.originals]


def even_frames(series: Stack, components: Components) -> Stack:
    """The live frames, scaled so that the noise model holds for each."""
    if len(components.tally.live) < len(series.values):
        series = series.take(components.tally.live)
    if not components.is_uneven:
        return series
    levels = per_frame(components.levels, series.ndim).astype(working_type(series.values.dtype))
    with np.errstate(all="ignore"):
        return replace(series, values=series.values / levels)
