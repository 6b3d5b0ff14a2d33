"""The pixels of an image that a Shapes or Labels layer marks."""

from typing import Any

import numpy as np
from napari.layers import Shapes

from ._arrays import pixels_of
from ._geometry import in_pixels, in_world

_AROUND = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None]


def marked_regions(viewer: Any, marker: Any, image: Any) -> list[Any]:
    """For each shape or painted patch, a row of indices for each of the image's pixels in it."""

    def on_image(indices: Any) -> Any:
        return in_pixels(viewer, image, in_world(viewer, marker, indices))

    if isinstance(marker, Shapes):
        outlines = map(_outline, marker.data, marker.shape_type)
        regions = [_filled(on_image(outline)) for outline in outlines if outline is not None]
    else:
        regions = [np.unique(np.rint(on_image(patch)).astype(int), axis=0) for patch in _patches(marker)]
    shape = pixels_of(image).shape[: image.ndim]
    inside = [region[((region >= 0) & (region < shape)).all(axis=1)] for region in regions]
    return [region for region in inside if len(region)]


def _patches(labels: Any) -> list[Any]:
    from skimage.measure import label

    numbers = label(np.asarray(pixels_of(labels)))
    indices, own = np.argwhere(numbers), numbers[numbers > 0]
    return np.split(indices[np.argsort(own, kind="stable")], np.cumsum(np.bincount(own, minlength=1))[1:-1])


def _outline(vertices: Any, kind: str) -> Any:
    """None for a line, which encloses nothing."""
    if kind != "ellipse":
        return vertices if kind in ("rectangle", "polygon") else None
    one_way, other_way = vertices[1] - vertices[0], vertices[3] - vertices[0]  # of the box around it
    return vertices.mean(axis=0) + (np.cos(_AROUND) * one_way + np.sin(_AROUND) * other_way) / 2


def _filled(outline: Any) -> Any:
    from skimage.draw import polygon

    plane = np.sort(np.argsort(np.ptp(outline, axis=0))[-2:])
    pixels = np.column_stack(polygon(*outline[:, plane].T))
    indices = np.tile(np.rint(outline.mean(axis=0)).astype(int), (len(pixels), 1))
    indices[:, plane] = pixels
    return indices
