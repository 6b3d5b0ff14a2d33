"""Micro-Manager's stacks without usable OME-XML, by their own index of planes and their summary."""

from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from .._channels import colour_name
from .._image_file import Extras

_INDEXED = 4  # axes: position, time, slice and channel, in some order


def positions(stack: Any) -> list[Any]:
    """A series per stage position that was visited."""
    shape, axes = stack.get_shape(False), stack.get_axes(False)
    pages = np.fromiter(stack.pages, object, len(stack.pages)).reshape(shape[:_INDEXED])
    pages = np.moveaxis(pages, (axes.index("R"), axes.index("T")), (0, 1))
    order = "T" + axes[:_INDEXED].replace("R", "").replace("T", "") + stack.keyframe.axes
    found = []
    for number, planes in enumerate(pages):
        if planes := _finished(planes):
            sizes = (len(planes), *planes[0].shape, *stack.keyframe.shape)
            listed = [page for moment in planes for page in moment.flat]
            found.append(
                tifffile.TiffPageSeries(
                    *(listed, sizes, stack.dtype, order),
                    name=f"Pos{number}",
                    kind="mmstack",
                    multifile=stack.is_multifile,
                )
            )
    return found


def _finished(moments: Any) -> list[Any]:
    """The time points before the acquisition was stopped. Planes missing before that are left to be refused."""
    begun = list(moments[: 1 + max(_times_with_planes(moments), default=-1)])
    return begun[:-1] if len(begun) > 1 and not all(begun[-1].flat) else begun


def _times_with_planes(moments: Any) -> list[int]:
    return [time for time, moment in enumerate(moments) if any(moment.flat)]


def summary_of(tiff: Any) -> dict[str, Any]:
    return (tiff.micromanager_metadata or {}).get("Summary", {}) if tiff.is_micromanager else {}


def steps(summary: dict[str, Any]) -> dict[str, float]:
    """In µm. It records 0 for what is not calibrated."""
    keys = {"X": "PixelSize_um", "Y": "PixelSize_um", "Z": "z-step_um"}
    return {axis: size for axis, key in keys.items() if (size := abs(float(summary.get(key) or 0)))}


def with_summary(extras: Extras, summary: dict[str, Any]) -> Extras:
    codes = summary.get("ChColors") or ()  # alpha, red, green and blue in a signed integer
    return replace(
        extras,
        time_step=float(summary.get("Interval_ms") or 0) / 1000 or None,
        channel_names=tuple(map(str, summary.get("ChNames") or ())),
        channel_colours=tuple(colour_name(*(int(code) % 2**24).to_bytes(3)) for code in codes),
    )
