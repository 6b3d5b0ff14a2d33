"""The entries of File > Open Sample."""

from typing import Any

from tvdenoise.jobs import samples

LayerData = tuple[Any, dict[str, Any], str]


def phantom() -> list[LayerData]:
    return [(samples.phantom(), {"name": "phantom"}, "image")]


def mri_phantom() -> list[LayerData]:
    geometry = {"scale": samples.VOLUME_SPACING[::-1], "units": ("mm",) * 3, "axis_labels": tuple("ZYX")}
    return [(samples.mri_phantom().T[:, ::-1], {"name": "MRI phantom", **geometry}, "image")]


def colour_disc() -> list[LayerData]:
    display = {"name": "colour disc", "rgb": True, "contrast_limits": (0, 1)}
    return [(samples.colour_disc(), display, "image")]
