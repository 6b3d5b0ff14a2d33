"""HDF5: each data set of numbers with two or more axes is a series.

An output holds the one that was read, under its name and attributes, and all else in the file but the other series.
"""

import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._base import Array
from ._axes import as_stored, checked_axes, guess_axes, millimetres, spacing_along
from ._convert import DType, Losses, cast, slabs, unscaled_dtype
from ._errors import Refusal
from ._image_file import SPATIAL, Extras, ImageFile, unread
from ._lazy import LazyArray
from ._source import Source, distinct_labels

_VOXEL = "element_size_um"  # Z, Y and X, as Fiji and ilastik keep it
_NEW_NAME = "data"
_OWN_FILTERS = ("gzip", "lzf")  # those that every h5py can write


@dataclass(frozen=True)
class DataSet(LazyArray):
    name: str

    def read_box(self, box: tuple[slice, ...]) -> Array:
        with _open(self.path) as file:
            return np.asarray(file[self.name][box], self.dtype)


def _open(path: Path, mode: str = "r") -> Any:
    return h5py.File(path, mode, locking=False)  # many network disks have no locks


def _is_series(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and item.ndim >= 2 and item.size > 0


def _series_names(file: Any) -> list[str]:
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if _is_series(item) else None)
    return names


def sources(path: Path) -> list[Source]:
    with _open(path) as file:
        names = _series_names(file)
    labels = distinct_labels(names) if len(names) > 1 else [""] * len(names)
    return [
        Source(path, (path,), "/" + name, label, "HDF5") for name, label in zip(names, labels, strict=True)
    ]


def inspect(source: Source) -> ImageFile:
    with _open(source.path) as file:
        stored = file[source.series or _series_names(file)[0]]
        data = unread(stored.shape, stored.dtype)
        named = _named_axes(stored)
        voxel = np.ravel(stored.attrs.get(_VOXEL, ()))
        private = ("the HDF5 attributes",) * bool(len(stored.attrs) or len(file.attrs))
        notes = _absent_chunks(stored)
        pixels = DataSet(source.path, data.shape, data.dtype, stored.name)
    axes, doubt = (named, None) if named else guess_axes(data.shape)
    steps = dict(zip(SPATIAL, voxel[::-1], strict=False)) if voxel.dtype.kind in "iuf" else {}
    spacing = spacing_along(axes, steps)
    return ImageFile(
        data,
        axes,
        spacing,
        "µm" if spacing else None,
        "HDF5",
        source.path,
        data.dtype,
        notes=(doubt, *notes) if axes and doubt else notes,
        _metadata=pixels,
        _extras=Extras(private=private),
        _axes_doubt=doubt,
    )


def _absent_chunks(stored: Any) -> tuple[str, ...]:
    if not stored.chunks:
        return ()
    count = math.prod(math.ceil(n / chunk) for n, chunk in zip(stored.shape, stored.chunks, strict=True))
    absent = count - stored.id.get_num_chunks()
    return (f"{absent} of its {count} chunks are absent, and read as {stored.fillvalue}",) * (absent > 0)


def _named_axes(stored: Any) -> str | None:
    """From the labels of its dimensions, an attribute `axes`, or ilastik's tags."""
    namings = [[dimension.label for dimension in stored.dims], stored.attrs.get("axes", "")]
    with suppress(KeyError, TypeError, ValueError):
        namings.append([axis["key"] for axis in json.loads(stored.attrs["axistags"])["axes"]])
    for naming in namings:
        words = [
            word.decode(errors="replace") if isinstance(word, bytes) else str(word)
            for word in np.ravel(naming)
        ]
        with suppress(Refusal):
            return checked_axes("".join(words), stored.shape)
    return None


def load(image: ImageFile) -> ImageFile:
    return replace(image, data=image._metadata[...])


def load_lazily(image: ImageFile) -> ImageFile:
    return replace(image, data=image._metadata)


def plan(path: Path, image: ImageFile, dtype: DType | None) -> DType:
    return dtype or unscaled_dtype(image)


def write(path: Path, image: ImageFile, dtype: DType, losses: Losses) -> None:
    # Through a Python file, a full disk is an OSError rather than a message from the library at exit.
    with path.open("w+b") as plain, h5py.File(plain, "w") as file:
        if image.format == "HDF5" and image.path.is_file():
            with _open(image.path) as original:
                stored = _like_original(file, original, image._metadata.name, dtype, losses)
        else:
            stored = _new(file, as_stored(image) if image.format == "HDF5" else image, dtype, losses)
        for index in slabs(stored.shape):
            stored[index] = cast(np.asarray(image.data[index]), dtype, losses)


def _new(file: Any, image: ImageFile, dtype: DType, losses: Losses) -> Any:
    stored = file.create_dataset(_NEW_NAME, image.data.shape, dtype)
    if image.format:
        for dimension, axis in zip(stored.dims, image.axes, strict=False):
            dimension.label = axis.lower()
    steps, unit = image._steps(), millimetres(image.unit)
    if steps and unit:
        stored.attrs[_VOXEL] = [steps[axis] * unit * 1000 if axis in steps else 1 for axis in "ZYX"]
    losses.note_dropped(image, "HDF5", kept="spacing" * bool(unit))
    if image.format == "HDF5":
        losses.note(f"the attributes are not kept, since {image.path.name} is gone")
    return stored


def _like_original(file: Any, original: Any, name: str, dtype: DType, losses: Losses) -> Any:
    _copy_all_but_series(original, file, losses)
    was = original[name]
    own_filter = was.compression in _OWN_FILTERS
    stored = file.create_dataset(
        name,
        was.shape,
        dtype,
        chunks=was.chunks,
        maxshape=was.maxshape if was.chunks else None,
        compression=was.compression if own_filter else None,
        compression_opts=was.compression_opts if own_filter else None,
        shuffle=was.shuffle,
        fletcher32=was.fletcher32,
    )
    _copy_attributes(was, stored, losses)
    for old, new in zip(was.dims, stored.dims, strict=True):
        for scale in old.values():
            if scale.name in file:
                new.attach_scale(file[scale.name])
    return stored


def _copy_all_but_series(original: Any, file: Any, losses: Losses) -> None:
    def copy_members(name: str, group: Any) -> None:
        if not isinstance(group, h5py.Group):
            return
        copy = file.require_group(name)
        _copy_attributes(group, copy, losses)
        for key in group:
            if not isinstance(link := group.get(key, getlink=True), h5py.HardLink):
                copy[key] = link
            elif not (isinstance(group[key], h5py.Group) or _is_series(group[key])):
                group.copy(key, copy, without_attrs=True)
                _copy_attributes(group[key], copy[key], losses)

    copy_members("/", original)
    original.visititems(copy_members)


def _copy_attributes(old: Any, new: Any, losses: Losses) -> None:
    for key in old.attrs.keys() - {"DIMENSION_LIST", "REFERENCE_LIST"}:  # which attaching a scale makes anew
        kind = old.attrs.get_id(key).dtype
        if h5py.check_ref_dtype(kind):
            losses.note(f"not kept: the attribute {key}, which points into the input")
        else:
            new.attrs.create(key, old.attrs[key], dtype=kind)
