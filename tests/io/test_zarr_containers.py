"""Plates, the layout of bioformats2raw, and OME-Zarr 0.6."""

from xml.etree import ElementTree as ET

import numpy as np
import pytest
import tifffile
import zarr
from command_line import tvdenoise
from format_samples import noise
from microscope_samples import bioformats2raw, ome_image, plate
from numpy.testing import assert_array_equal

from tvdenoise.io import read, write

DATA = noise((2, 12, 14), "uint16", top=900)


def ome(path):
    attributes = zarr.open(path, mode="r").attrs.asdict()
    return attributes.get("ome", attributes)


def test_one_well_stays_in_its_plate(tmp_path):
    image = read(plate(tmp_path / "plate.zarr", [DATA, DATA + 1]), series="A_2_0")
    write(tmp_path / "out.zarr", image.data, like=image)
    assert ome(tmp_path / "out.zarr")["plate"]["wells"] == [{"path": "A/2", "rowIndex": 0, "columnIndex": 1}]
    assert ome(tmp_path / "out.zarr/A/2") == ome(tmp_path / "plate.zarr/A/2")
    assert_array_equal(zarr.open(tmp_path / "out.zarr")["A/2/0/0"], DATA + 1)
    assert_array_equal(read(tmp_path / "out.zarr").data, DATA + 1)


def test_one_series_of_bioformats2raw_comes_first_with_its_own_xml(tmp_path):
    image = read(bioformats2raw(tmp_path / "in.zarr", [DATA, DATA + 1]), series=1)
    assert image._extras.modality == "fluorescence"
    write(tmp_path / "out.zarr", image.data, like=image, dtype="float32")
    assert ome(tmp_path / "out.zarr") == {"bioformats2raw.layout": 3}
    assert ome(tmp_path / "out.zarr/OME") == {"series": ["0"]}
    (kept,) = ET.parse(tmp_path / "out.zarr/OME/METADATA.ome.xml").findall("{*}Image")
    assert (kept.get("Name"), kept.find("{*}Pixels").get("Type")) == ("scene 1", "float")
    assert_array_equal(zarr.open(tmp_path / "out.zarr/0/0"), DATA + 1)


@pytest.mark.parametrize(("make", "second"), [(plate, "A/2/0"), (bioformats2raw, "1")])
def test_a_batch_gives_one_whole_container(tmp_path, make, second):
    source, output = make(tmp_path / "in/a.zarr", [DATA, DATA + 1]), tmp_path / "out/a.zarr"
    for _ in range(2):  # the second run finds its own outputs
        tvdenoise("batch", tmp_path / "in", tmp_path / "out", "--weight", 0)
    listed = [{path.relative_to(root) for path in root.rglob("*")} for root in (source, output)]
    assert listed[0] == listed[1] and ome(output) == ome(source)
    assert_array_equal(zarr.open(output)[f"{second}/0"], DATA + 1)


def test_version_0_6_has_its_axes_in_coordinate_systems(tmp_path):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "nanometer"} for n in "yx"),
    ]
    steps = [{"type": "scale", "scale": [1, 20, 30]}, {"type": "translation", "translation": [0, 0, 0]}]
    transform = {"type": "sequence", "output": {"name": "own"}, "transformations": steps}
    multiscale = {
        "coordinateSystems": [{"name": "atlas", "axes": axes[::-1]}, {"name": "own", "axes": axes}],
        "datasets": [{"path": "s0/image", "coordinateTransformations": [transform]}],
        "coordinateTransformations": [{"type": "scale", "scale": [9, 9, 9], "output": {"name": "atlas"}}],
    }
    group = zarr.create_group(
        tmp_path / "a.zarr", attributes={"ome": {"version": "0.6", "multiscales": [multiscale]}}
    )
    group.create_array("s0/image", data=DATA)
    image = read(tmp_path / "a.zarr")
    write(tmp_path / "b.zarr", image.data, like=image)
    for one in (image, read(tmp_path / "b.zarr")):
        assert (one.axes, one.spacing, one.unit) == ("CYX", (20, 30), "nm")
    group.attrs["ome"] = {"version": "0.10", "multiscales": [multiscale]}
    with pytest.raises(ValueError, match=r"OME-Zarr 0\.10"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (2, 6, 7)}])
def test_absent_chunks_are_counted(tmp_path, options):
    chunks = (1, 6, 7) if "shards" in options else (2, 6, 7)
    zarr.create_array(tmp_path / "a.zarr", data=DATA, chunks=chunks, **options)
    assert not read(tmp_path / "a.zarr", axes="CYX").notes
    (tmp_path / "a.zarr" / ("0.1.0" if "zarr_format" in options else "c/0/1/0")).unlink()
    (note,) = read(tmp_path / "a.zarr", axes="CYX").notes
    assert note.startswith("1 of its 4 ") and "absent" in note


def test_a_blank_output_does_not_look_incomplete(tmp_path):
    write(tmp_path / "a.ome.zarr", np.zeros((8, 9), "uint8"))
    assert not read(tmp_path / "a.ome.zarr").notes


def test_display_windows_come_from_the_values(tmp_path):
    data = DATA.astype("float32") + np.array([1000, 5000], "float32")[:, None, None]
    data[0, 0, 0] = np.nan
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata={"axes": "CYX"})
    image = read(tmp_path / "a.ome.tif")
    write(tmp_path / "a.ome.zarr", image.data, like=image)
    windows = [channel["window"] for channel in ome(tmp_path / "a.ome.zarr")["omero"]["channels"]]
    assert [(one["start"], one["end"]) for one in windows] == [(np.nanmin(c), np.nanmax(c)) for c in data]


def test_rgb_is_three_omero_channels(tmp_path):
    metadata = {"Channel": {"Name": "Brightfield"}}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((8, 9, 3)), photometric="rgb", metadata=metadata)
    image = read(tmp_path / "a.ome.tif")
    write(tmp_path / "a.ome.zarr", image.data, like=image)
    channels = ome(tmp_path / "a.ome.zarr")["omero"]["channels"]
    assert [channel["color"] for channel in channels] == ["FF0000", "00FF00", "0000FF"]
    assert read(tmp_path / "a.ome.zarr").rgb


def test_labels_are_known_and_their_pyramid_invents_none(tmp_path):
    labels = 10 * noise((1, 12, 14), "uint8", top=3)
    image = read(ome_image(tmp_path / "a.zarr", labels, levels=2, **{"image-label": {}}))
    assert image._extras.content == "label"
    write(tmp_path / "b.zarr", image.data, like=image)
    assert_array_equal(zarr.open(tmp_path / "b.zarr/1"), labels[:, ::2, ::2])
