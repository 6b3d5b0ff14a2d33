"""From the viewer's world to a layer's pixels."""

from typing import Any

import numpy as np

from ._arrays import Box, pixels_of

_WIDEST = {1: 1024, 2: 1024, 3: 128}  # pixels along each displayed axis, by their number


def camera_of(viewer: Any) -> Any:
    return getattr(viewer, "scene", viewer).camera  # it moved in napari 0.9


def visible_box(viewer: Any, layer: Any) -> Box:
    """The pixels of level 0 that are in view, or the middle of them if they are many. Empty if there are none."""
    missing = viewer.dims.ndim - layer.ndim
    displayed = [axis - missing for axis in viewer.dims.displayed if axis >= missing]
    point, *others = np.round(in_pixels(viewer, layer, [viewer.dims.point, *_canvas_corners(viewer)]))
    corners, box = np.array(others), []
    for axis, size in enumerate(pixels_of(layer).shape[: layer.ndim]):
        start, stop = point[axis], point[axis] + 1
        if axis in displayed:
            start, stop = 0, size
            if len(corners):
                start, stop = max(corners[:, axis].min(), 0), min(corners[:, axis].max() + 1, size)
            excess = max(stop - start - _WIDEST[len(displayed)], 0)
            start, stop = start + excess // 2, stop - (excess - excess // 2)
        if not 0 <= start < stop <= size:
            return ()
        box.append(slice(int(start), int(stop)))
    return (*box, *[slice(0, 3)] * layer.rgb)


def _canvas_corners(viewer: Any) -> list[Any]:
    """In the world; none in 3D. A layer's own `corner_pixels` lag behind, and never shrink if it is multiscale."""
    if len(viewer.dims.displayed) != 2:
        return []
    camera = camera_of(viewer)
    size = viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size
    reach = np.divide(size, 2 * camera.zoom)
    corners = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    corners[:, viewer.dims.displayed] = camera.center[-2:] + reach * [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    return list(corners)


def in_pixels(viewer: Any, layer: Any, positions: Any) -> Any:
    """Rows of world coordinates, as the layer's indices."""
    linear, offset = _to_world(viewer, layer)
    return np.linalg.solve(linear, (np.asarray(positions, float)[:, -layer.ndim :] - offset).T).T


def in_world(viewer: Any, layer: Any, indices: Any) -> Any:
    """Rows of the layer's indices, in the world. On axes that it lacks, they lie in the slice that is shown."""
    linear, offset = _to_world(viewer, layer)
    positions = np.tile(np.asarray(viewer.dims.point, float), (len(indices), 1))
    positions[:, -layer.ndim :] = indices @ linear.T + offset
    return positions


def _to_world(viewer: Any, layer: Any) -> tuple[Any, Any]:
    """A matrix and an offset. The world may be in other units than the layer."""
    units = (getattr(viewer.layers.extent, "units", None) or layer.units)[-layer.ndim :]
    steps = [
        (1.0 * own).to(world).magnitude if world != own and world.is_compatible_with(own) else 1.0
        for world, own in zip(units, layer.units, strict=True)
    ]
    offset, *ends = np.multiply(
        [layer.data_to_world(at) for at in np.eye(layer.ndim + 1, layer.ndim, -1)], steps
    )
    return (np.array(ends) - offset).T, offset
