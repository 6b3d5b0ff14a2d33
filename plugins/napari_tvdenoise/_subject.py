"""From a layer and the form's values to an image and choices, as the command line would have them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvdenoise.io import SPATIAL, UNKNOWN, ImageFile, with_axes
from tvdenoise.jobs import MAPS, Choices

from ._origin import Origin, Turn, origin_of

_LABELS = {"c": "C", "ch": "C", "channel": "C", "channels": "C", "t": "T", "time": "T"}


@dataclass(frozen=True, eq=False)
class Subject:
    """What to denoise. It holds no layer, so a worker may use it. Arrays are in the file's axis order."""

    image: ImageFile
    choices: Choices
    turn: Turn
    alpha: Any  # in the layer's order
    origin: Origin | None
    path: Path | None

    def for_display(self, denoised: Any, box: tuple[slice, ...] = ()) -> Any:
        """Put alpha back on an array in the layer's order. Beside floats, napari wants it from 0 to 1."""
        if self.alpha is None:
            return denoised
        alpha = self.alpha[box[:-1]]
        alpha = np.asarray(alpha) if isinstance(denoised, np.ndarray) else alpha
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        return np.concatenate([denoised, (alpha / opaque).astype(denoised.dtype)], axis=-1)


def pixels_of(layer: Any) -> Any:
    """At full resolution, and unread if lazy."""
    return layer.data[0] if layer.multiscale else layer.data


def letters_of(layer: Any) -> str:
    origin = origin_of(layer.metadata, tuple(pixels_of(layer).shape))
    return guess_letters(layer.axis_labels, layer.rgb) if origin is None else origin.letters


def guess_letters(labels: Sequence[str], rgb: bool) -> str:
    """Labels name channels and time. Of the other axes, the last three are space."""
    named = [_LABELS.get(str(label).lower()) for label in labels] + ["C"] * rgb
    channel = max((axis for axis, letter in enumerate(named) if letter == "C"), default=None)
    free = [axis for axis, letter in enumerate(named) if letter is None]
    return _lettered(len(named), channel, free[-3:])


def _lettered(ndim: int, channel: int | None, spatial: Sequence[int]) -> str:
    letters = dict(zip(spatial[::-1], SPATIAL, strict=False))
    spare = iter("T" + UNKNOWN)
    return "".join("C" if axis == channel else letters.get(axis) or next(spare) for axis in range(ndim))


def roles(letters: str) -> tuple[int | None, tuple[int, ...]]:
    """The channel axis and the batch axes."""
    batch = tuple(axis for axis, letter in enumerate(letters) if letter not in SPATIAL + "C")
    return letters.index("C") if "C" in letters else None, batch


def chosen_letters(layer: Any, channel: int | None, batch: Sequence[int]) -> str:
    letters = letters_of(layer)
    ndim = len(letters)
    if not all(-ndim <= axis < ndim for axis in batch):
        raise ValueError(f"batch_axes must be from 0 to {ndim - 1} for this layer")
    batch = sorted({axis % ndim for axis in batch} - {channel})
    if roles(letters) == (channel, tuple(batch)):
        return letters
    spatial = [axis for axis in range(ndim) if axis != channel and axis not in batch]
    if not 1 <= len(spatial) <= 3:
        raise ValueError(
            f"this leaves {len(spatial)} axes to smooth across, but there must be one to three; "
            "change channel_axis or batch_axes"
        )
    return _lettered(ndim, channel, spatial)


def layer_spacing(layer: Any, letters: str) -> list[float]:
    """The scale along the spatial axes, in one unit where they have several."""
    axes = [axis for axis, letter in enumerate(letters[: layer.ndim]) if letter in SPATIAL]
    sizes = [abs(float(layer.scale[axis])) * layer.units[axis] for axis in axes]
    unit = sizes[-1].units
    return [float((size.to(unit) if size.is_compatible_with(unit) else size).magnitude) for size in sizes]


def make_subject(layer: Any, values: dict[str, Any]) -> Subject:
    """Reads no pixels. `values` holds what the user chose, with layers for maps."""
    options, data = dict(values), pixels_of(layer)
    origin = origin_of(layer.metadata, tuple(data.shape))
    turn = Turn(tuple(range(data.ndim))) if origin is None else origin.turn
    letters = chosen_letters(layer, options.pop("channel_axis", None), options.pop("batch_axes", ()))
    slicewise, alpha = options.pop("slicewise", False), None
    if layer.rgb and data.shape[-1] == 4:
        data = sliceable(data)
        data, alpha = data[..., :3], data[..., 3:]
    spatial = [letter for letter in letters if letter in SPATIAL]
    sizes = list(options.get("spacing") or layer_spacing(layer, letters))
    if slicewise and len(sizes) == len(spatial) - 1:
        sizes.insert(spatial.index("Z"), min(sizes))
    if len(sizes) != len(spatial) or not all(0 < size < np.inf for size in sizes):
        raise ValueError(f"spacing needs a size above zero for each of {', '.join(spatial)}")
    axes = "".join(turn.in_file_order(letters))
    spacing = options["spacing"] = tuple(sizes[spatial.index(a)] for a in axes if a in SPATIAL)
    for name in MAPS:
        if hasattr(options.get(name), "multiscale"):
            options[name] = turn.to_file(_map_for(name, options[name], tuple(data.shape), letters))
    if origin is None:
        image = ImageFile(
            data, axes, spacing, None, "", Path(layer.name), np.dtype(data.dtype), rgb=layer.rgb
        )
    else:
        image = replace(with_axes(origin.image, axes), data=turn.to_file(data), notes=())
    path = origin.path if origin else Path(layer.source.path).absolute() if layer.source.path else None
    choices = Choices(options, axes, slicewise, series=origin.series if origin else None)
    return Subject(image, choices, turn, alpha, origin, path)


def sliceable(array: Any) -> Any:
    """An array whose slices and transposes read nothing, as a Zarr array's would."""
    if hasattr(array, "transpose"):
        return array
    import dask.array

    return dask.array.from_array(array, chunks=getattr(array, "chunks", None) or "auto", name=False)


def _map_for(name: str, layer: Any, shape: tuple[int, ...], letters: str) -> Any:
    """The layer's pixels with the image's axes, of length 1 where it is the same all along them."""
    array, every = sliceable(pixels_of(layer)), range(len(shape))
    forms = [
        [axis for axis in every if letters[axis] in SPATIAL],
        [axis for axis in every if letters[axis] != "C"],
        list(every),
    ]
    for form in forms:
        if tuple(array.shape) == tuple(shape[axis] for axis in form):
            return array[tuple(slice(None) if axis in form else None for axis in every)]
    raise ValueError(f"{name}: the layer {layer.name} has shape {array.shape}, but the image has {shape}")
