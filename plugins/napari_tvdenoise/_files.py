"""The reader and the writer, for NIfTI and DICOM."""

from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.notifications import show_info, show_warning

from tvdenoise.io import (
    SPATIAL,
    ImageFile,
    Source,
    describe,
    find_sources,
    format_by_content,
    format_by_extension,
    group_folder,
    inspect_source,
    millimetres,
    read_source,
    split_extension,
    write,
)
from tvdenoise.runtime import available_memory

from ._origin import ORIGIN, RESIDUAL, Origin, origin_of, upright
from ._samples import LayerData
from ._subject import guess_letters, sliceable

_FILES_TRIED = 20
_READ_IN_PARTS = ("TIFF", "NumPy", "slices")
_MOST_SCANNED = 20_000_000  # values of a store that are read for their range


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    first = Path(path if isinstance(path, str | Path) else path[0])
    if first.is_dir():
        files = islice(filter(Path.is_file, first.iterdir()), _FILES_TRIED)
        return read_layers if any(_format_of(file) == "DICOM" for file in files) else None
    if first.suffix.lower() in (".hdr", ".img"):  # other formats use these too
        header = first.with_suffix(".HDR" if first.suffix.isupper() else ".hdr")
        return read_layers if _format_of(header) == "NIfTI" else None
    return read_layers


def _format_of(path: Path) -> str | None:
    return getattr(format_by_content(path), "name", None) if path.is_file() else None


def read_layers(path: str | Sequence[str]) -> list[LayerData]:
    """A layer for each series."""
    paths = [Path(one).absolute() for one in ([path] if isinstance(path, str | Path) else path)]
    sources = find_sources(paths[0]) if len(paths) == 1 else group_folder(paths)
    return [_layer_of(source) for source in sources]


def open_in(viewer: Any, path: Path) -> None:
    """For `tvdenoise view`. napari's own reader drops axes and spacing, and goes by the extension."""
    first, *others = find_sources(path)
    header = inspect_source(first)
    is_picture = header.axes == "YX" or (header.axes == "YXC" and header.rgb)
    is_named = getattr(format_by_extension(path), "name", None) == first.format
    suits_napari = is_picture and is_named and first.format not in ("NIfTI", "DICOM", "Zarr")
    if not others and (suits_napari or not header.axes):
        viewer.open(str(path), plugin="napari")
        return
    for data, settings, _ in read_layers(str(path)):
        viewer.add_image(data, **settings)


def _layer_of(source: Source) -> LayerData:
    is_lazy = source.format == "Zarr" or (
        source.format in _READ_IN_PARTS and describe(source).nbytes > available_memory() // 2
    )
    image = read_source(source, lazy=is_lazy)
    origin = Origin(image, upright(image), source.path, source.series if source.label else None)
    letters, steps = origin.letters.removesuffix("C" * image.rgb), image._steps()
    name = split_extension(source.path)[0]
    settings: dict[str, Any] = {
        "name": f"{name} {source.label}".strip(),
        "rgb": image.rgb,
        "scale": [steps.get(letter, 1.0) for letter in letters],
        "axis_labels": tuple(letters),
        "metadata": {ORIGIN: origin},
    }
    if millimetres(image.unit) and steps:
        settings["units"] = [image.unit if letter in SPATIAL else "pixel" for letter in letters]
    if image._extras.white_is_low is not None:
        settings["colormap"] = "gray_r"
    stored = image._metadata.levels.values() if source.format == "Zarr" else [image.data]
    levels = [origin.turn.to_layer(sliceable(level)) for level in stored]
    if image.data.dtype.kind == "c":
        show_info(f"{name} is complex, so its magnitude is shown. `tvdenoise denoise` keeps the phase.")
        levels, settings["metadata"] = [np.abs(level) for level in levels], {}
    is_at_hand = not is_lazy or levels[-1].size <= _MOST_SCANNED
    if not image.rgb and is_at_hand and (limits := _range_of(np.asarray(levels[-1]))):
        settings["contrast_limits"] = limits  # napari would judge a large volume by a few slices
    return levels if len(levels) > 1 else levels[0], settings, "image"


def _range_of(data: Any) -> tuple[float, float] | None:
    low, high = (float(extreme.reduce(data, axis=None)) for extreme in (np.fmin, np.fmax))
    return (low, high) if -np.inf < low < high < np.inf else None


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """With the header of the file that the layer, or the layer that it was denoised from, came from."""
    array = data[0] if attributes.get("multiscale") else data
    origin = origin_of(attributes.get("metadata", {}), tuple(array.shape))
    if origin is None:
        header = _header_for(Path(path), array, attributes)
    else:
        array, header = origin.turn.to_file(array), _own_header(origin, attributes)
    if path.lower().endswith(".dcm") and header.format == "DICOM" and header.path.is_dir():
        path = path[: -len(".dcm")]  # a series is a folder
    dtype = array.dtype if RESIDUAL in attributes.get("metadata", {}) else None  # small, and of either sign
    try:
        written = write(path, array, like=header, dtype=dtype)
    except ValueError as error:  # napari would take this to mean that there is no writer, and drop the reason
        raise OSError(str(error)) from error
    for note in written.notes:
        show_info(f"{Path(path).name}: {note}")
    if written.clipped:
        show_warning(f"{Path(path).name}: {written.clipped:,} values were clipped to fit the stored type")
    return [str(one) for one in written.paths]


def _own_header(origin: Origin, attributes: dict[str, Any]) -> ImageFile:
    """The file's own header, with a word to the user if the layer's scale has left it."""
    steps = origin.image._steps()
    sizes = dict(zip(origin.letters, attributes.get("scale", ()), strict=False))
    if any(not np.isclose(sizes.get(letter, step), step) for letter, step in steps.items()):
        show_warning("The layer's scale was changed, but the file keeps the voxel sizes of its header.")
    return origin.image


def _header_for(path: Path, array: Any, attributes: dict[str, Any]) -> ImageFile:
    rgb = bool(attributes.get("rgb"))
    letters = guess_letters(attributes.get("axis_labels") or [""] * (array.ndim - rgb), rgb)
    spatial = [axis for axis, letter in enumerate(letters) if letter in SPATIAL]
    spacing = tuple(abs(float(attributes.get("scale", [1] * array.ndim)[axis])) for axis in spatial)
    units = {str(unit) for axis, unit in enumerate(attributes.get("units") or ()) if axis in spatial}
    unit = (
        {"millimeter": "mm", "micrometer": "µm", "meter": "m"}.get(units.pop()) if len(units) == 1 else None
    )
    return ImageFile(array, letters, spacing, unit, "", path, np.dtype(array.dtype), rgb=rgb)
