"""Where each frame lies, and how frames stack into volumes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.errors import BytesLengthException
from pydicom.values import convert_value

from ..._base import Array

SAME_PLACE = 0.01  # mm
_SAME_DIRECTION = 1e-3


def read_dataset(path: Path, *, pixels: bool = False) -> Any:
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def as_list(value: Any) -> list[Any]:
    """An attribute's values, however many it has."""
    if value is None or value == "":
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else [value]


def private_value(dataset: Any, group: int, creator: str, element: int, vr: str) -> list[Any]:
    """A vendor's element as a list of values. `vr` serves where the file does not give one."""
    for block in range(0x10, 0x100):
        owner = dataset.get((group, block))
        if owner is None:
            return []
        if str(owner.value).strip().casefold() == creator.casefold():
            break
    raw = dataset.get_item((group, block << 8 | element))
    if raw is None or raw.value is None:
        return []
    if not isinstance(raw.value, bytes):
        return as_list(raw.value)
    little = getattr(raw, "is_little_endian", True) or raw.VR == "UN"
    try:
        return as_list(
            convert_value(vr, RawDataElement(raw.tag, vr, len(raw.value), raw.value, 0, True, little))
        )
    except (ValueError, BytesLengthException):
        return []


@dataclass(frozen=True, eq=False)
class Frame:
    dataset: Any
    file: int  # which of the source's files
    index: int  # which frame of it

    def get(self, keyword: str, macro: str = "") -> Any:
        """An attribute from this frame's functional group `macro`, the shared one, or the top level."""
        groups = (("PerFrameFunctionalGroupsSequence", self.index), ("SharedFunctionalGroupsSequence", 0))
        for name, index in groups if macro else ():
            items = self.dataset.get(name) or ()
            if index < len(items) and (group := items[index].get(macro)) and as_list(group[0].get(keyword)):
                return group[0].get(keyword)
        value = self.dataset.get(keyword)
        return value if as_list(value) else None

    def numbers(self, keyword: str, macro: str, count: int) -> Array | None:
        values = as_list(self.get(keyword, macro))
        return np.array(values, float) if len(values) == count else None

    def number(self, keyword: str, macro: str = "") -> float:
        """The first value, or 0."""
        return float(next(iter(as_list(self.get(keyword, macro))), 0))

    @property
    def orientation(self) -> Array | None:
        """The directions along a row and down a column."""
        values = self.numbers("ImageOrientationPatient", "PlaneOrientationSequence", 6)
        if values is None or np.linalg.norm(np.cross(values[:3], values[3:])) < 0.5:
            return None
        return values.reshape(2, 3)

    @property
    def normal(self) -> Array | None:
        orientation = self.orientation
        return None if orientation is None else np.cross(*orientation)

    @property
    def position(self) -> Array | None:
        position, normal = self.numbers("ImagePositionPatient", "PlanePositionSequence", 3), self.normal
        if position is None or normal is None:
            return None
        if offsets := as_list(self.dataset.get("GridFrameOffsetVector")):  # a dose grid
            return position + normal * (float(offsets[self.index]) - float(offsets[0]))
        if frame_count(self.dataset) > 1 and "PerFrameFunctionalGroupsSequence" not in self.dataset:
            return None  # the one position is not every frame's
        return position

    @property
    def pixel_spacing(self) -> Array | None:
        """Between rows, then between columns."""
        for keyword in ("PixelSpacing", "ImagerPixelSpacing"):
            if (values := self.numbers(keyword, "PixelMeasuresSequence", 2)) is not None and values.min() > 0:
                return values
        return None

    @property
    def scaling(self) -> tuple[float, float]:
        macro = "PixelValueTransformationSequence"
        return self.number("RescaleSlope", macro) or 1.0, self.number("RescaleIntercept", macro)

    @property
    def contrast(self) -> tuple[float, float, str]:
        """What tells images of one place apart: the echo, the inversion time, and magnitude or phase."""
        echo = self.number("EffectiveEchoTime", "MREchoSequence") or self.number("EchoTime")
        kinds = as_list(self.get("FrameType", "MRImageFrameTypeSequence") or self.get("ImageType"))
        part = str(self.get("ComplexImageComponent", "MRImageFrameTypeSequence") or "")
        if not part or part == "MIXED":
            part = next((kind for kind in kinds[2:] if kind in ("M", "P", "R", "I", "PHASE")), "")
        return round(echo, 2) or self.number("EchoNumbers"), round(self.number("InversionTime"), 2), part

    @property
    def moments(self) -> tuple[Any, ...]:
        """What may order the frames of one place, the most telling first."""
        return (
            self.number("TemporalPositionIndex", "FrameContentSequence")
            or self.number("TemporalPositionIdentifier"),
            self.number("AcquisitionNumber"),
            self.number("TriggerTime") or self.number("FrameReferenceTime"),
            str(self.get("AcquisitionTime") or ""),
            self.number("InstanceNumber"),
            self.index,
        )


def by_plane(frames: list[Frame]) -> list[list[Frame]]:
    """Frames in groups that are parallel and have the same pixel size. All must have a position."""
    groups: list[tuple[Array, list[Frame]]] = []
    for frame in frames:
        spacing = frame.pixel_spacing
        key = np.append(frame.orientation, (0, 0) if spacing is None else spacing)  # type: ignore[arg-type]
        same = next((group for other, group in groups if np.abs(key - other).max() < _SAME_DIRECTION), None)
        if same is None:
            groups.append((key, [frame]))
        else:
            same.append(frame)
    return [group for _, group in groups]


def by_contrast(frames: list[Frame]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[frame.contrast].append(frame)
    if len(groups) > 1 and len(_by_place(frames)) == len(frames):  # no place twice, so one volume after all
        return [frames]
    return [groups[key] for key in sorted(groups)]


def _by_place(frames: list[Frame]) -> list[list[Frame]]:
    normal = frames[0].normal
    depths = np.array([frame.position for frame in frames]) @ normal
    order = np.argsort(depths, kind="stable")
    starts = np.flatnonzero(np.diff(depths[order]) > SAME_PLACE) + 1
    return [[frames[i] for i in place] for place in np.split(order, starts)]


def by_time(frames: list[Frame]) -> list[list[Frame]]:
    """Parallel frames as volumes in order of time, each sorted along the normal."""
    moments = {frame: frame.moments for frame in frames}
    places = [sorted(place, key=moments.__getitem__) for place in _by_place(frames)]
    most = max(map(len, places))
    if any(len(place) < most for place in places):  # some are missing: only a label can say which
        for label in (0, 1):
            values = sorted({moment[label] for moment in moments.values()})
            if len(values) == most and all(len({moments[f][label] for f in p}) == len(p) for p in places):
                return [[f for p in places for f in p if moments[f][label] == value] for value in values]
    return [[place[k] for place in places if k < len(place)] for k in range(most)]
