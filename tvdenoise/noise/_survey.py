"""The patches from which an image's noise is measured, with their places and their neighbours."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from ._patches import Patches, sample_patches, wholly_observed
from ._stack import Stack


@dataclass(frozen=True, eq=False)
class Placement:
    """Says that a stack's first axis holds windows of a larger image."""

    shape: tuple[int, ...]  # of that image's frames
    origins: Array  # a row per window


@dataclass(frozen=True, eq=False)
class Survey:
    patches: Stack
    centres: Array  # in the whole image; a row per spatial axis
    shape: tuple[int, ...]  # of the whole image's frames
    overlap: float  # how many of the patches tell as much as a lone one
    later: Stack | None  # the same patches in the next frame
    beyond: Stack | None  # and in the next slice

    @property
    def count(self) -> int:
        return len(self.patches.values)

    @property
    def plane(self) -> tuple[int, ...]:
        return tuple(axis for axis, side in enumerate(self.patches.shape) if side > 1)

    def subset(self, keep: Array) -> "Survey":
        later, beyond = (None if one is None else one.take(keep) for one in (self.later, self.beyond))
        return replace(
            self, patches=self.patches.take(keep), centres=self.centres[:, keep], later=later, beyond=beyond
        )

    def channels(self, patches: Stack) -> list[Array]:
        """Each channel's values; zeros for one that is missing."""
        values = patches.values if patches.inside is None else np.where(patches.inside, patches.values, 0)
        return list(np.moveaxis(values, 1, 0))

    def means(self, usable: Patches) -> Array:
        """The brightness of every patch; that of the darkest usable one for the rest."""
        means = np.full(self.count, usable.means.min())
        means[usable.index] = usable.means
        return means


def survey_of(stack: Stack, placement: Placement | None = None) -> Survey | None:
    """None if there are too few usable pixels."""
    if (sampled := sample_patches(stack)) is None:
        return None
    patches, corners = sampled
    first = 0 if placement is None else 1
    frames = max(range(first, len(stack.batch_shape)), key=stack.batch_shape.__getitem__, default=None)
    slices = next((axis for axis, n in enumerate(stack.shape) if n > 1 and patches.shape[axis] == 1), None)
    later = None if frames is None else _next_along(stack, patches, corners, frames)
    beyond = None if slices is None else _next_along(stack, patches, corners, len(stack.batch_shape) + slices)
    centres = corners[-stack.ndim :] + (np.array(patches.shape)[:, np.newaxis] - 1) / 2
    if placement is not None:
        centres += placement.origins[corners[0]].T
    observed = stack.observed()
    pixels = (
        stack.pixels if observed is None else np.count_nonzero(observed) / observed.shape[-stack.ndim - 1]
    )
    overlap = 1 + len(patches.values) * math.prod(patches.shape) / pixels
    return Survey(
        patches, centres, stack.shape if placement is None else placement.shape, overlap, later, beyond
    )


def _next_along(stack: Stack, patches: Stack, corners: Array, axis: int) -> Stack | None:
    """The patches one step on, or back at the end. NaN where they cannot serve, and None if few can."""
    size = (*stack.batch_shape, *stack.shape)[axis]
    if size < 2:
        return None
    moved = corners.copy()
    moved[axis] += np.where(corners[axis] + 1 < size, 1, -1)
    neighbours = stack.windows(patches.shape, moved)
    present = (
        np.ones(patches.channels, bool)
        if patches.inside is None
        else patches.inside[0].reshape(len(patches.inside[0]), -1).any(axis=1)
    )
    whole = wholly_observed(neighbours, present)
    is_new = (neighbours.values != patches.values).reshape(len(whole), -1).any(axis=1)
    is_blank = (patches.values.reshape(len(whole), -1) == patches.values.reshape(len(whole), -1)[:, :1]).all(
        axis=1
    )
    whole &= is_new | is_blank  # a repeated frame would show no noise
    if whole.mean() < 0.3:
        return None
    return replace(
        patches,
        values=np.where(
            np.expand_dims(whole, tuple(range(1, patches.values.ndim))), neighbours.values, np.nan
        ),
    )
