"""The command line that repeats a run, and the files that it needs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tvdenoise.io import as_label, read
from tvdenoise.jobs import EXPECTED, MAPS, command_line

from ._subject import Subject

_MOST_COMPARED = 200_000_000  # values


class NeedsFolder(Exception):
    """The command would name arrays that are in no file."""


def command_for(subject: Subject, name: str, folder: Path | None) -> str:
    """Saves into `folder` whatever exists only as a layer. It replaces nothing there."""
    options, axes = dict(subject.choices.options), subject.image.axes
    unsaved = {role: options[role] for role in MAPS if getattr(options.get(role), "ndim", 0)}
    if not _is_in_its_file(subject):
        unsaved["image"] = subject.image.data
    if unsaved and folder is None:
        raise NeedsFolder(" and ".join(unsaved))
    paths = {}
    for role, array in unsaved.items():
        assert folder is not None
        if (
            role != "image"
        ):  # a file's map has all the axes, or only the spatial ones, or all but the channels
            same = tuple(a for a, n in enumerate(array.shape) if n == 1 and axes[a] not in "XYZ")
            spatial_only = len(same) == sum(letter not in "XYZ" for letter in axes)
            array = array.squeeze(same if spatial_only else tuple(a for a in same if axes[a] == "C"))
        paths[role] = _save(array, folder, f"{as_label(name)}_{role}")
    source, choices = paths.pop("image", subject.path), subject.choices
    if "image" in unsaved:
        choices = replace(choices, series=None).changed(**_lost_with_the_header(subject, paths, folder, name))
    assert source is not None
    return command_line(source, None, choices.changed(**paths))


def _lost_with_the_header(
    subject: Subject, paths: dict[str, Path], folder: Path | None, name: str
) -> dict[str, str]:
    """A bare array says neither that it is a colour picture nor where its background is."""
    from tvdenoise.jobs import interpret, layout

    image = subject.image
    if folder is not None and (image.zero_is_background or image._padding is not None):
        mask = interpret(image, subject.choices).options.mask
        if mask is not None:
            paths["mask"] = _save(np.broadcast_to(mask, image.data.shape), folder, f"{as_label(name)}_inside")
    channels = layout(image, subject.choices)[0].channels
    return {} if channels == "auto" else {"channels": channels}


def _is_in_its_file(subject: Subject) -> bool:
    """Whether the command would read these very pixels: layers get edited, and readers differ."""
    data = subject.image.data
    if subject.path is None or not subject.path.exists():
        return False
    if np.prod(data.shape, dtype=float) > _MOST_COMPARED:
        return True
    try:
        stored = read(subject.path, axes=subject.image.axes, series=subject.choices.series)
    except EXPECTED:
        return False
    return stored.rgb == subject.image.rgb and np.array_equal(stored.data, data, equal_nan=True)


def _save(array: np.ndarray, folder: Path, stem: str) -> Path:
    from tvdenoise.io import write

    path, number = folder / f"{stem}.npy", 1
    while path.exists():
        number += 1
        path = folder / f"{stem}_{number}.npy"
    write(path, array, overwrite=False)
    return path
