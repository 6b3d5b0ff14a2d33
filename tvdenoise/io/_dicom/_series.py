"""Sort a folder's DICOM files into volumes."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from .._errors import Refusal, reading
from .._source import Source, as_label
from ._frames import Frame, by_contrast, by_plane, by_time, frame_count, read_dataset

_SAME_IN_A_VOLUME = (
    *("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation"),
    *("BitsAllocated", "PixelRepresentation"),
)
_PARTS = {"M": "magnitude", "P": "phase", "R": "real", "I": "imaginary"}


def class_name(dataset: Any) -> str:
    found = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    return found.name if found else ""


def is_image(dataset: Any) -> bool:
    """False for reports, plans and directories. Refuses an image that lacks its pixels."""
    name = class_name(dataset)
    if "Rows" in dataset and "BitsAllocated" in dataset:
        return True
    if not name or "Image Storage" in name:
        raise Refusal("truncated or damaged: it has no image")
    return False


def group(files: list[Path]) -> tuple[list[Source], dict[Path, Exception]]:
    """A source for each series, echo and time point; and the error of each file that cannot be placed."""
    series: dict[tuple[str, ...], list[Frame]] = defaultdict(list)
    alone, damaged = [], {}
    for index, path in enumerate(files):
        try:
            with reading(path, "DICOM"):
                if not is_image(dataset := read_dataset(path)):
                    continue
                frame = Frame(dataset, index, 0)
                if frame_count(dataset) > 1 or frame.position is None:
                    alone.append(path)
                else:
                    _ = frame.contrast, frame.moments, frame.pixel_spacing  # a bad value is this file's fault
                    series[tuple(str(dataset.get(key)) for key in _SAME_IN_A_VOLUME)].append(frame)
        except (OSError, ValueError, MemoryError) as error:
            damaged[path] = error
    with reading(files[0].parent, "DICOM"):
        ordered = sorted(series.values(), key=lambda frames: frames[0].number("SeriesNumber"))
        volumes = [volume for frames in ordered for volume in _labelled_volumes(frames)]
    labelled = [(label, tuple(files[frame.file] for frame in frames)) for label, frames in volumes]
    return _sources(labelled, alone), dict(damaged)


def _labelled_volumes(frames: list[Frame]) -> list[tuple[str, list[Frame]]]:
    dataset = frames[0].dataset
    name = as_label(f"series{dataset.get('SeriesNumber') or ''}_{dataset.get('SeriesDescription') or ''}")
    volumes = []
    planes = by_plane(frames)
    for p, plane in enumerate(planes, 1):
        contrasts = by_contrast(plane)
        for contrast in contrasts:
            times = by_time(contrast)
            for t, volume in enumerate(times, 1):
                parts = [name, f"plane{p}" * (len(planes) > 1), *_contrast_names(contrast, contrasts)]
                parts.append(f"t{t:0{len(str(len(times)))}}" * (len(times) > 1))
                volumes.append(("_".join(filter(None, parts)), volume))
    return volumes


def _contrast_names(own: list[Frame], every: list[list[Frame]]) -> list[str]:
    echoes, inversions, parts = (
        sorted(set(column)) for column in zip(*(g[0].contrast for g in every), strict=True)
    )
    echo, inversion, part = own[0].contrast
    return [
        f"echo{echoes.index(echo) + 1}" * (len(echoes) > 1),
        f"inv{inversions.index(inversion) + 1}" * (len(inversions) > 1),
        _PARTS.get(part, part.lower()) * (len(parts) > 1),
    ]


def _sources(volumes: list[tuple[str, tuple[Path, ...]]], alone: list[Path]) -> list[Source]:
    """A volume of several files belongs to their folder; a file that is a whole image stands for itself."""
    stacks = [(label, files) for label, files in volumes if len(files) > 1]
    singles = alone + [files[0] for _, files in volumes if len(files) == 1]
    sources, seen = [], Counter[str]()
    for label, files in stacks:
        seen[label.casefold()] += 1
        if seen[label.casefold()] > 1:
            label += f"_{seen[label.casefold()]}"
        if len(stacks) + len(singles) == 1:
            label = ""
        sources.append(Source(files[0].parent, files, label or None, label, "DICOM"))
    return sources + [Source(path, (path,), format="DICOM") for path in singles]
