"""Read DICOM frames as one array, with its geometry."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

from ..._base import Array
from .._axes import spacing_along
from .._convert import DType, scaled_dtype
from .._errors import DEFLATE_RATIO, Refusal, reading, require_content
from .._image_file import Extras, ImageFile, unread
from .._source import Source
from . import _content, _pixels
from ._frames import SAME_PLACE, Frame, as_list, by_contrast, by_plane, by_time, frame_count, read_dataset
from ._series import class_name, is_image

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_UNEVEN = 0.05  # of the slice spacing; positions are rounded


@dataclass(frozen=True)
class Dicom:
    files: tuple[Path, ...]
    datasets: tuple[Any, ...]  # without their pixels
    frames: tuple[Frame, ...]  # in the order of the data
    frame_shape: tuple[int, ...]

    def by_file(self) -> list[list[tuple[int, Frame]]]:
        """Each file's frames in its own order, with their places in the data."""
        files: list[list[tuple[int, Frame]]] = [[] for _ in self.files]
        for place, frame in sorted(enumerate(self.frames), key=lambda pair: pair[1].index):
            files[frame.file].append((place, frame))
        return files


def inspect(source: Source) -> ImageFile:
    datasets = tuple(_checked_header(path) for path in source.files)
    first = datasets[0]
    frames = [Frame(d, file, i) for file, d in enumerate(datasets) for i in range(frame_count(d))]
    frames, outer, notes = _stacked(frames)
    rgb = first.PhotometricInterpretation not in ("MONOCHROME1", "MONOCHROME2")
    frame_shape = (int(first.Rows), int(first.Columns), *[3] * rgb)
    axes = "".join(outer) + "YX" + "C" * rgb
    steps, affine, uneven = _geometry(frames[: outer.get("Z", 1)])
    if uneven:
        notes += (uneven,)
    if "ModalityLUTSequence" in first:
        notes += ("its modality LUT is kept but not applied: the values are the stored ones",)
    stored = _pixels.stored_dtype(first)
    dtype, extras = _values(frames, stored)
    spacing = spacing_along(axes, steps)
    milliseconds = frames[0].number("FrameTime") or frames[0].number(
        "RepetitionTime", "MRTimingAndRelatedParametersSequence"
    )
    extras = replace(extras, time_step=milliseconds / 1e3 or None, uneven_slices=bool(uneven))
    data, unit = unread((*outer.values(), *frame_shape), dtype), "mm" if spacing else None
    return ImageFile(
        *(data, axes, spacing, unit, "DICOM", source.path, stored, rgb, notes),
        zero_is_background=first.get("Modality") == "MR" and not rgb,
        _affine=affine if "Q" not in outer or "Z" in outer else None,
        _metadata=Dicom(source.files, datasets, tuple(frames), frame_shape),
        _extras=extras,
    )


def _checked_header(path: Path) -> Any:
    with reading(path, "DICOM"):
        dataset = read_dataset(path)
        if not is_image(dataset):
            raise Refusal(f"this DICOM file holds no image: it is {class_name(dataset)}")
        if "MOSAIC" in as_list(dataset.get("ImageType")):
            raise Refusal(
                "it is a Siemens mosaic, with its slices side by side; convert it with dcm2niix first"
            )
        if dataset.BitsAllocated == 1 or "Segmentation" in class_name(dataset):
            raise Refusal("it is a DICOM segmentation or bitmap, which is not supported")
        if "TotalPixelMatrixRows" in dataset:
            raise Refusal("it is a tiled whole-slide image, which is not supported; convert it to OME-TIFF")
        _pixels.check_decodable(dataset)
        syntax = dataset.file_meta.TransferSyntaxUID
        claimed = frame_count(dataset) * dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
        if syntax.is_encapsulated:
            require_content(8 * frame_count(dataset), path)  # the tag and length before each frame
        else:
            require_content(
                claimed, path, ratio=DEFLATE_RATIO if syntax == uid.DeflatedExplicitVRLittleEndian else 1
            )
    return dataset


def _stacked(frames: list[Frame]) -> tuple[list[Frame], dict[str, int], tuple[str, ...]]:
    """The frames in order, the sizes of the axes that they form, and notes."""
    first = frames[0]
    if len(frames) == 1:
        return frames, {}, ()
    if any(frame.position is None for frame in frames):
        if first.number("FrameTime") or first.get("FrameTimeVector"):
            return frames, {"T": len(frames)}, ()
        note = "its frames have no positions, so each is denoised alone; if they are slices, give --axes"
        return frames, {"Q": len(frames)}, (note,)
    contrasts = [by_time(contrast) for contrast in by_contrast(frames)] if len(by_plane(frames)) == 1 else []
    volumes = [volume for times in contrasts for volume in times]
    if not volumes or len({len(times) for times in contrasts}) > 1 or not _same_places(volumes):
        return (
            frames,
            {"Q": len(frames)},
            ("its frames do not form a regular stack, so each is denoised alone",),
        )
    sizes = {"Q": len(contrasts), "T": len(contrasts[0]), "Z": len(volumes[0])}
    return [frame for volume in volumes for frame in volume], {a: n for a, n in sizes.items() if n > 1}, ()


def _same_places(volumes: list[list[Frame]]) -> bool:
    if len({len(volume) for volume in volumes}) > 1:
        return False
    positions = np.array([[frame.position for frame in volume] for volume in volumes])
    return bool(np.abs(positions - positions[0]).max() <= 10 * SAME_PLACE)


def _geometry(slices: list[Frame]) -> tuple[dict[str, float], Array | None, str | None]:
    """Steps by axis, the affine, and a note if no one step describes the slices."""
    first = slices[0]
    spacing, orientation, origin = first.pixel_spacing, first.orientation, first.position
    if spacing is None:
        return {}, None, None
    steps = {"Y": float(spacing[0]), "X": float(spacing[1])}
    if origin is None or orientation is None:
        return steps, None, None
    normal, uneven = np.cross(*orientation), None
    if len(slices) == 1:
        macro = "PixelMeasuresSequence"
        step = normal * (
            abs(first.number("SpacingBetweenSlices", macro)) or first.number("SliceThickness", macro) or 1
        )
    else:
        positions = np.array([frame.position for frame in slices])
        step = (positions[-1] - origin) / (len(slices) - 1)
        expected = origin + np.outer(np.arange(len(slices)), step)
        if np.linalg.norm(positions - expected, axis=1).max() > max(
            _UNEVEN * np.linalg.norm(step), SAME_PLACE
        ):
            gaps = np.diff(positions @ normal)
            steps["Z"] = float(np.median(gaps))
            uneven = (
                f"the slices are unevenly spaced ({gaps.min():.4g} to {gaps.max():.4g} mm), so some may be "
                f"missing; {steps['Z']:.4g} mm is used"
            )
            return steps, None, uneven
    steps["Z"] = round(float(np.linalg.norm(step)), 6)
    affine = np.eye(4)
    affine[:3] = np.column_stack([orientation[0] * steps["X"], orientation[1] * steps["Y"], step, origin])
    return steps, _LPS_TO_RAS @ affine, uneven


def _values(frames: list[Frame], stored: DType) -> tuple[DType, Extras]:
    """The type of the rescaled values, and what other formats need to know of them."""
    dataset = frames[0].dataset
    scalings = {frame.scaling for frame in frames}
    slope, intercept = frames[0].scaling
    is_scaled = scalings != {(1, 0)}
    inverse = dataset.PhotometricInterpretation == "MONOCHROME1" and stored.kind != "f"
    extras = Extras(
        scaling=(slope, intercept) if is_scaled else None,
        scaled_per_frame=len(scalings) > 1,
        white_is_low=sum(_pixels.bounds(dataset, stored)) * slope + 2 * intercept if inverse else None,
        icc=dataset.get("ICCProfile"),
        modality=_content.modality(dataset),
        content=_content.content(frames, class_name(dataset)),
        private=("the patient, study and acquisition details",),
    )
    return np.result_type(
        *(scaled_dtype(stored, *pair) for pair in scalings)
    ) if is_scaled else stored, extras


def load(image: ImageFile) -> ImageFile:
    dicom: Dicom = image._metadata
    data = np.empty((len(dicom.frames), *dicom.frame_shape), image.data.dtype)
    padding = None
    for path, frames in zip(dicom.files, dicom.by_file(), strict=True):
        with reading(path, "DICOM"):
            dataset = read_dataset(path, pixels=True)
            for (place, frame), raw in zip(frames, _pixels.decode(dataset), strict=True):
                slope, intercept = frame.scaling
                data[place] = raw * np.float64(slope) + intercept if image._extras.scaling else raw
                if (limits := _pixels.padding_range(dataset)) and not image.rgb:
                    padding = np.zeros(data.shape, bool) if padding is None else padding
                    padding[place] = (limits[0] <= raw) & (raw <= limits[1])
    shape = image.data.shape
    padding = padding.reshape(shape) if padding is not None and padding.any() else None
    return replace(image, data=data.reshape(shape), _padding=padding)
