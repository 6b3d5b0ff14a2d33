"""ScanImage stores a flat run of pages. Its settings, whose names vary by version, tell what they are."""

import re
from typing import Any

import tifffile

from .._errors import Refusal

OFFSET_LIMIT = 2**31  # bytes; beyond it, the pages of a classic file no longer point to each other


def arranged(series: Any) -> Any:
    page, count = series.keyframe, len(series.pages)
    header = (page.parent.scanimage_metadata or {}).get("FrameData", {})
    settings = "\n".join([page.description, page.software, *(f".{k} = {v}" for k, v in header.items())])

    def setting(name: str, default: str) -> str:
        found = re.search(rf"\.{name} ?= ?([^\r\n]*)", settings)
        return found[1].strip().lower() if found else default

    def number(name: str, default: int) -> int:
        return int(text) if (text := setting(name, "")).isdigit() and int(text) else default

    def is_on(name: str, default: str) -> bool:
        return setting(name, default) in ("1", "true")

    channels = number("numberOfChannelsSave", len(re.findall(r"\d+", setting("channels?Save", ""))) or 1)
    if count % channels:
        raise Refusal(f"truncated or incomplete: {count} pages cannot be {channels} channels")
    frames = count // channels
    slices = number("actualNumSlices", number("(?:stackNumSlices|numSlices|numberOfZSlices)", 1))
    by_volume = is_on(r"(?:hFastZ\.enable|fastZEnable)", "0")
    if by_volume:  # a volume includes the frames taken while the focus flies back
        slices = number("numFramesPerVolumeWithFlyback", number("numFramesPerVolume", slices))
    if frames % slices or not is_on(r"hStackManager\.enable", "1"):
        slices = 1
    sizes = {"Z": slices, "T": frames // slices, "C": channels}
    order = "TZC" if by_volume else "ZTC"
    shape = (*(sizes[axis] for axis in order), *page.shape)
    return tifffile.TiffPageSeries(
        list(series.pages), shape, series.dtype, order + page.axes, kind="scanimage"
    )
