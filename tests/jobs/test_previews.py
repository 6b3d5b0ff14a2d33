"""Previews are upright and in proportion, whatever the image."""

import nibabel as nib
import numpy as np
import pytest
from command_line import blocks, picture, pixels_of
from PIL import Image, ImageOps

from tvdenoise import read
from tvdenoise.jobs.pictures._sheet import write_preview
from tvdenoise.jobs.pictures._views import Viewer


def tiles(path):
    image = read(path)
    return [np.array(tile.picture) for tile in Viewer(image).tiles(image.data)]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_shown_as_a_viewer_shows_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    picture(tmp_path / "a.png", (28, 56, 3), exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(tiles(tmp_path / "a.png")[0][::8, ::8], ImageOps.exif_transpose(image))


def test_a_volume_looks_the_same_however_it_is_stored(tmp_path):
    image = nib.Nifti1Image(blocks((7, 9, 3)).astype("f4"), np.diag([1, 1, 2, 1.0]))
    nib.save(image, tmp_path / "ras.nii")
    nib.save(image.as_reoriented(np.array([[2, -1], [0, 1], [1, -1]])), tmp_path / "other.nii")
    plain, other = (sorted(tiles(tmp_path / name), key=np.shape) for name in ("ras.nii", "other.nii"))
    np.testing.assert_equal(plain, other)
    assert [tile.shape[1] / tile.shape[0] for tile in plain] == pytest.approx([7 / 6, 9 / 6, 7 / 9], rel=0.01)
    assert plain[2][:, -20:].mean() > plain[2][:, :20].mean() + 100  # the bright half is the patient's right


@pytest.mark.parametrize("axes", ["X", "XC", "YX", "TZCYX", "TYX", "ZX"])
@pytest.mark.parametrize("kind", ["noisy", "complex", "constant", "holes", "one"])
def test_any_image_has_a_preview(tmp_path, axes, kind):
    data = blocks((1 if kind == "one" else 5,) * len(axes))
    data = {"complex": data * 1j, "constant": data * 0, "holes": np.where(data > 99, np.nan, data)}.get(
        kind, data
    )
    np.save(tmp_path / "a.npy", data)
    write_preview(tmp_path / "p.png", read(tmp_path / "a.npy", axes=axes), data * 0.9)
    assert pixels_of(tmp_path / "p.png").std() > 0
