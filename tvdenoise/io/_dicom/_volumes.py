"""A label and a number for each single volume in a folder. Users' scripts hold them, so they never change."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from .._source import Source, as_label
from ._frames import Frame
from ._stack import Contrast, by_contrast, by_plane, by_time

Labelled = tuple[str, list[Frame]]
_PARTS = {"M": "magnitude", "P": "phase", "R": "real", "I": "imaginary"}


def numbered_volumes(series: list[list[Frame]], alone: list[Path], files: list[Path]) -> list[Source]:
    """A volume of several files belongs to their folder; a file that is a whole image stands for itself."""
    volumes = [
        (name, tuple(files[frame.file] for frame in volume))
        for slices in series
        for label, frames in contrasts_of(slices, attrgetter("contrast"))
        for name, volume in times_of(label, by_time(frames))
    ]
    stacks = [(label, own) for label, own in volumes if len(own) > 1]
    singles = alone + [own[0] for _, own in volumes if len(own) == 1]
    sources, seen = [], Counter[str]()
    for label, own in stacks:
        seen[label.casefold()] += 1
        if seen[label.casefold()] > 1:
            label += f"_{seen[label.casefold()]}"
        if len(stacks) + len(singles) == 1:
            label = ""
        sources.append(Source(own[0].parent, own, label or None, label, "DICOM"))
    sources += [Source(path, (path,), format="DICOM") for path in singles]
    return [replace(source, number=number) for number, source in enumerate(sources)]


def contrasts_of(slices: list[Frame], key: Callable[[Frame], Contrast]) -> Iterator[Labelled]:
    """One series' slices by plane and contrast."""
    planes = by_plane(slices)
    for number, plane in enumerate(planes, 1):
        contrasts = by_contrast(plane, key)
        every = [key(frames[0]) for frames in contrasts]
        for own, frames in zip(every, contrasts, strict=True):
            yield series_label(slices[0], own, every, f"plane{number}" * (len(planes) > 1)), frames


def times_of(label: str, volumes: list[list[Frame]]) -> list[Labelled]:
    if len(volumes) == 1:
        return [(label, volumes[0])]
    digits = len(str(len(volumes)))
    return [(f"{label}_t{time:0{digits}}", volume) for time, volume in enumerate(volumes, 1)]


def series_label(frame: Frame, own: Contrast, every: list[Contrast], plane: str = "") -> str:
    """The series' number and description, and what tells the contrast `own` from the others."""
    dataset = frame.dataset
    echoes, inversions, parts = (sorted(set(column)) for column in zip(*every, strict=True))
    echo, inversion, part = own
    words = [
        as_label(f"series{dataset.get('SeriesNumber') or ''}_{dataset.get('SeriesDescription') or ''}"),
        plane,
        f"echo{echoes.index(echo) + 1}" * (len(echoes) > 1),
        f"inv{inversions.index(inversion) + 1}" * (len(inversions) > 1),
        _PARTS.get(part, part.lower()) * (len(parts) > 1),
    ]
    return "_".join(filter(None, words))
