"""The entries of File > Open Sample."""

from typing import Any

from tvdenoise.jobs import samples

LayerData = tuple[Any, dict[str, Any], str]


def phantom() -> list[LayerData]:
    return [(samples.phantom(), {"name": "phantom"}, "image")]


def mri_phantom() -> list[LayerData]:
    geometry = {"scale": samples.VOLUME_SPACING[::-1], "units": ("mm",) * 3, "axis_labels": tuple("ZYX")}
    return [(samples.mri_phantom().T[:, ::-1], {"name": "MRI phantom", **geometry}, "image")]


def cells() -> list[LayerData]:
    shared = {"blending": "additive", "scale": (samples.CELL_PIXEL,) * 2, "units": ("µm",) * 2}
    stains = {"nuclei": "blue", "fibres": "green", "vesicles": "red"}
    return [
        (
            channel,
            {"name": name, "colormap": colour, "contrast_limits": (0, channel.max() * 0.7), **shared},
            "image",
        )
        for channel, (name, colour) in zip(samples.cells(), stains.items(), strict=True)
    ]


def colour_disc() -> list[LayerData]:
    display = {"name": "colour disc", "rgb": True, "contrast_limits": (0, 1)}
    return [(samples.colour_disc(), display, "image")]
