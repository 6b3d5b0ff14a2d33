"""What a frame's values are: a magnitude, a phase, a derived map. Each vendor says so in its own way."""

from typing import Any

from .._image_type import content_of
from ._frames import Frame, as_list, private_value

_GE_PARTS = {0: "MAGNITUDE", 1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_BY_CLASS = {"Parametric Map": "map", "RT Dose": "map", "Segmentation": "label"}


def modality(dataset: Any) -> str | None:
    return str(dataset.get("Modality") or "").strip().upper() or None


def content(frames: list[Frame], class_name: str) -> str | None:
    """What all of the frames hold; None if they differ or do not say."""
    for name, kind in _BY_CLASS.items():
        if name in class_name:
            return kind
    if modality(frames[0].dataset) != "MR":
        return None
    kinds = {frame_content(frame) for frame in frames}
    return kinds.pop() if len(kinds) == 1 else None


def frame_content(frame: Frame) -> str | None:
    macro = "MRImageFrameTypeSequence"
    words = as_list(frame.get("FrameType", macro) or frame.get("ImageType"))[2:]
    words += as_list(frame.get("ComplexImageComponent", macro))
    for code in private_value(frame.dataset, 0x0043, "GEMS_PARM_01", 0x2F, "SS"):
        words.append(_GE_PARTS.get(code, ""))
    words += private_value(frame.dataset, 0x2005, "Philips MR Imaging DD 001", 0x11, "CS")
    return content_of(words)
