"""The OME's schemas, through ome-types and ome-zarr-models, judge what we write."""

import numpy as np
import pytest
import tifffile
import zarr
from command_line import tvdenoise
from format_samples import dicom_series, noise, rewrite
from judges import require_module
from microscope_samples import bioformats2raw, micromanager, ome_set, plate
from vendor_samples import czi_stack

from tvdenoise.io import read, write

# The judges' own imports warn of their libraries' plans.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

STACK = noise((3, 2, 12, 300), "uint16")


def imagej(folder):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 2, "finterval": 3, "mode": "composite"}
    metadata["Labels"] = ["α <1>", "b & c"] * 6
    tifffile.imwrite(
        folder / "a.tif", np.stack([STACK] * 2), imagej=True, resolution=(4, 4), metadata=metadata
    )
    return folder / "a.tif"


def photo(folder):
    tifffile.imwrite(
        folder / "a.tif", noise((9, 8, 4)), photometric="rgb", resolution=(300, 300), resolutionunit=2
    )
    return folder / "a.tif"


def floats(folder):
    return write(folder / "a.npy", noise((9, 8), "float64")).paths[0]


def companion(folder):
    return ome_set(folder, [STACK, STACK], "a.companion.ome")[1]


def stage_position(folder):
    planes = {(c, z, 0, 0): STACK[z, c] for z, c in np.ndindex(3, 2)}
    summary = {"Frames": 1, "PixelSize_um": 0.1, "ChNames": ["a", "b"], "ChColors": [-1, -65536]}
    return micromanager(folder / "a_MMStack.ome.tif", planes, summary)


def scan(folder):
    return dicom_series(folder / "scan", STACK[:, 0])[0].parent


def zeiss(folder):
    pytest.importorskip("czifile")
    czi_stack(folder / "a.czi", STACK[None, None])
    return folder / "a.czi"


INPUTS = [imagej, photo, floats, companion, stage_position, scan, zeiss]


def judged_xml(xml):
    require_module("lxml")  # ome-types may have come with another package, and cannot validate alone
    return require_module("ome_types").from_xml(xml, validate=True)


def judged_zarr(path, kind="Image", version="v05"):
    require_module("ome_zarr_models")
    return getattr(require_module(f"ome_zarr_models.{version}"), kind).from_zarr(
        zarr.open_group(path, mode="r")
    )


@pytest.mark.parametrize("make", INPUTS)
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_ome_tiff(tmp_path, make, dtype):
    image, output, _ = rewrite(make(tmp_path), "out.ome.tif", series=0, dtype=dtype)
    (judged,) = judged_xml(tifffile.tiffcomment(output)).images
    pixels, sizes = judged.pixels, image._sizes()
    assert [getattr(pixels, f"size_{axis}") for axis in "tzyx"] == [sizes.get(axis, 1) for axis in "TZYX"]
    assert pixels.type.numpy_dtype == (dtype or image.stored_dtype)
    assert pixels.physical_size_x == pytest.approx(image._steps().get("X"))
    for channel, colour in zip(pixels.channels, image._extras.channel_colours, strict=False):
        assert bytes(channel.color.as_rgb_tuple()).hex().upper() == colour[1:]


@pytest.mark.parametrize("make", INPUTS)
def test_ome_zarr(tmp_path, make):
    image, output, _ = rewrite(make(tmp_path), "out.ome.zarr", series=0)
    (multiscale,) = judged_zarr(output).ome_attributes.multiscales
    assert sorted(axis.name.upper() for axis in multiscale.axes) == sorted(image.axes)
    channels = zarr.open_group(output, mode="r").attrs["ome"]["omero"]
    omero = require_module("ome_zarr_models.common.omero").Omero(**channels)
    assert len(omero.channels) == image._sizes().get("C", 1)


def test_a_plate_whole_and_in_part(tmp_path):
    source = plate(tmp_path / "in/a.zarr", list(STACK))
    tvdenoise("batch", source.parent, tmp_path / "out", "--weight", 0)
    assert len(list(judged_zarr(tmp_path / "out/a.zarr", "HCS").well_groups)) == 3
    assert len(list(judged_zarr(rewrite(source, series=1)[1], "HCS").well_groups)) == 1


def test_bioformats2raw(tmp_path):
    output = rewrite(bioformats2raw(tmp_path / "a.zarr", list(STACK)), series=2, dtype="float32")[1]
    assert judged_zarr(output / "0", version="v04").attributes.multiscales
    assert judged_xml((output / "OME/METADATA.ome.xml").read_text()).images[0].name == "scene 2"


def test_the_judges_can_object(tmp_path):
    xml = tifffile.tiffcomment(rewrite(imagej(tmp_path), "out.ome.tif")[1])
    with pytest.raises(ValueError, match="Colour"):
        judged_xml(xml.replace("Color=", "Colour="))
    write(tmp_path / "a.ome.zarr", read(tmp_path / "a.tif").data[0, 0, 0])
    (tmp_path / "a.ome.zarr/1/zarr.json").unlink()
    with pytest.raises((ValueError, FileNotFoundError)):
        judged_zarr(tmp_path / "a.ome.zarr")
