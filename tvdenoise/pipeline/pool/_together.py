"""Denoising frames together: by their components, and then giving back what happens only briefly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import Array
from ...grid import working_type
from ...noise import Stack, per_channel
from ._alone import Tools, frame_by_frame, refined_frames
from ._components import Components
from ._events import Events
from ._local import Tiled, share_locally
from ._sums import Noise, observed_in, over_frames, per_frame

_FLOAT32_RANGE = 1e3  # σ; beyond it, float32's products would drown the noise
_FILL_STEPS = 12
_LEAST_STRENGTH = 1e-6


@dataclass(frozen=True, eq=False)
class Pooling:
    """All that was chosen for one group of frames and one part of the channels."""

    noise: Noise
    components: Components
    map_level: float | None = None  # where the series shows another noise than the model's: its typical share
    weight: float = 1.0  # of a frame, over the plan's: another where the noise is corrected
    alone: float = 0.0  # the share of the answer that comes from denoising each frame alone
    refined: float = 0.0  # the share of the refining pass that the components take

    @property
    def corrects_noise(self) -> bool:
        return self.map_level is not None or self.components.is_uneven

    @property
    def levels(self) -> Array:
        """For every frame, its σ over the model's, apart from any map."""
        tally = self.components.tally
        levels = np.ones(len(tally.counts), np.float32)
        levels[tally.live] = self.components.levels
        return levels[tally.originals]


def pooled(series: Stack, pooling: Pooling, strength: float, tools: Tools) -> Array:
    """For a series from `even_frames`."""
    noise, components, ndim = pooling.noise, pooling.components, series.ndim
    dtype, levels = working_type(series.values.dtype), per_frame(components.tally.levels, ndim)
    sigmas = per_channel(noise.sigmas, ndim)
    centres = (per_frame(components.tally.centres / components.levels[:, np.newaxis], ndim) * sigmas).astype(
        dtype
    )
    units, observed = (levels * sigmas).astype(dtype), observed_in(series)
    with np.errstate(all="ignore"):
        values = (series.values - centres) / units
    if observed is not None:
        np.copyto(values, 0, where=~observed)
    is_narrow = max(values.max(), -values.min()) < _FLOAT32_RANGE
    values = values.astype(np.float32 if is_narrow else np.float64, order="C", copy=False)
    if observed is not None:
        _fill_in(values, observed, components)
    if (variance := noise.variance(series, observed)) is not None:
        assert observed is not None
        variance /= levels**2
    x = _by_components(values, _scene(series, variance, observed, noise), pooling, strength, tools)
    values -= x
    x += _events(values, series, variance, pooling, strength, tools.between(0.9, 1))
    return x.astype(dtype, copy=False) * units + centres


def _scene(series: Stack, variance: Array | None, observed: Array | None, noise: Noise) -> Stack:
    """One frame with the mask, confidence and σ map that all the components share."""
    scene, inside = Stack(series.values[0], series.ndim), series.inside_all()
    if inside is not None and not (inside := np.asarray(inside.any(axis=0))).all():
        scene = replace(scene, inside=inside)
    if variance is None or observed is None:
        return scene
    mean = over_frames(variance, observed)
    sigma_map = None if series.sigma_map is None else np.sqrt(mean) * per_channel(noise.sigmas, series.ndim)
    return replace(scene, confidence=noise.confidence / mean * observed.any(axis=0), sigma_map=sigma_map)


def _fill_in(values: Array, observed: Array, components: Components) -> None:
    """Where some frames lack a pixel, put what the others predict: conjugate gradients on the likelihood."""
    patchy = observed.any(axis=(0, 1)) & ~observed.all(axis=(0, 1))
    if not patchy.any():
        return
    basis, missing, filled = components.basis, ~observed[..., patchy], values[..., patchy].astype(np.float64)
    precision = np.eye(len(basis)) - basis * (1 - 1 / components.energies.clip(1)) @ basis.T
    residual = -np.tensordot(precision, filled, 1) * missing
    direction, size = residual.copy(), np.sum(residual**2, axis=0)
    for _ in range(min(_FILL_STEPS, int(missing.sum(axis=0).max()))):
        bent = np.tensordot(precision, direction, 1) * missing
        curvature = np.sum(direction * bent, axis=0)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
        filled += step * direction
        residual -= step * bent
        before, size = size, np.sum(residual**2, axis=0)
        direction = residual + np.divide(size, before, out=np.zeros_like(size), where=before > 0) * direction
    values[..., patchy] = filled


def _by_components(values: Array, scene: Stack, pooling: Pooling, strength: float, tools: Tools) -> Array:
    """From values in σ: TV on each component, then what they share locally."""
    basis = pooling.components.basis.astype(values.dtype)
    sigmas = per_channel(pooling.noise.sigmas, scene.ndim)
    data = np.tensordot(basis.T, values, 1)
    batch = scene.map(lambda array: np.broadcast_to(array, (len(data), *array.shape)))
    units = sigmas.astype(np.result_type(data.dtype, working_type(scene.values.dtype)))
    weights = pooling.weight * pooling.components.weights
    smooth = frame_by_frame(replace(batch, values=data * units), weights, tools.between(0, 0.45))
    variance = None
    if scene.inside is not None or scene.confidence is not None:
        variance = np.ones((1, *scene.shape), np.float32)
        if scene.inside is not None:
            np.copyto(smooth, 0, where=~scene.inside)
            variance *= scene.inside
        if scene.confidence is not None:
            latent = scene.confidence == 0
            np.copyto(data, smooth / units, where=latent)
            variance *= np.divide(
                pooling.noise.confidence, scene.confidence, out=variance.copy(), where=~latent
            )
        variance = variance.ravel()
    scale = max(strength, _LEAST_STRENGTH)

    def by_pixel(array: Array) -> Array:
        return np.ascontiguousarray(array.reshape(-1, data[0, 0].size).T, values.dtype) / scale

    tiled = Tiled(by_pixel(data), scene.shape, pooling.noise.grain, variance, tools.workers, tools.poll)
    smooth = by_pixel(smooth / units)
    shared = share_locally(tiled, smooth).T.reshape(data.shape) * scale
    if pooling.refined:
        refined = refined_frames(replace(batch, values=data * units), shared * units, tools) / units
        shared += pooling.refined * (refined - shared)
    tools.report(0.9)
    if strength >= 1:
        return np.tensordot(basis, shared, 1)
    stays = 1 - strength  # of the components that were dropped
    return np.tensordot(basis, shared - stays * data, 1) + stays * values


def _events(
    residual: Array, series: Stack, variance: Array | None, pooling: Pooling, strength: float, tools: Tools
) -> Array:
    """What of the residual, in σ, is more than noise. Changes `residual`."""
    observed, noise = observed_in(series), pooling.noise
    deviation: Any = max(strength, 1.0)
    if observed is not None:
        residual *= observed
    if variance is not None:
        deviation = deviation * np.sqrt(np.where(variance > 0, variance, 1))
    scores = residual / deviation
    events = [Events(channel, noise.grain, tools.workers, tools.poll) for channel in scores.swapaxes(0, 1)]
    if supports := [support for one in events if (support := one.plain()) is not None]:
        support = np.any(supports, axis=0)[:, np.newaxis]
        support = support if observed is None else support & observed
        scores -= _outlined(residual, support, series, pooling, tools) / deviation
    seen = np.ones(scores[:, 0].shape, bool) if observed is None else observed[:, 0]
    for channel, found in zip(scores.swapaxes(0, 1), events, strict=True):
        found.pursue(channel, seen)
    residual -= scores * deviation
    return residual


def _outlined(residual: Array, support: Array, series: Stack, pooling: Pooling, tools: Tools) -> Array:
    """The TV answer of each frame's residual within its support, and zero elsewhere."""
    out, frames = np.zeros_like(residual), np.flatnonzero(support.reshape(len(support), -1).any(axis=1))
    sigmas = per_channel(pooling.noise.sigmas, series.ndim)

    def solve(number: int, threads: int) -> None:
        index = int(frames[number])
        box = (slice(None), *(slice(along.min(), along.max() + 1) for along in np.nonzero(support[index, 0])))
        units = (sigmas * pooling.components.tally.levels[index]).astype(working_type(series.values.dtype))
        frame = replace(series.frame((index,)), values=residual[index], inside=support[index])
        frame = frame.map(lambda array: array[box])
        x = tools.solve(replace(frame, values=frame.values * units), pooling.weight, threads)
        np.divide(x, units, out=out[index][box], where=support[index][box], casting="same_kind")

    tools.each(solve, len(frames), residual[0].size)
    return out
