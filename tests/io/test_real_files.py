"""Files that other programs wrote come back the same, to readers other than ours."""

from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from tvdenoise.io import read, write

REAL = Path(__file__).resolve().parents[3] / "shared" / "real-files"
pytestmark = pytest.mark.skipif(not REAL.is_dir(), reason="../shared/real-files is absent")


def copies(folder, *patterns):
    paths = [path for pattern in patterns for path in sorted(REAL.glob(pattern))]
    assert paths
    for path in paths:
        image = read(path)
        (folder / path.name).mkdir() if path.is_dir() else None
        assert write(folder / path.name, image.data.astype("f4"), like=image).clipped == 0
        yield path, folder / path.name


def test_pngsuite(tmp_path):
    for original, copy in copies(tmp_path, "pngsuite/*.png"):
        with Image.open(original) as old, Image.open(copy) as new:
            assert_array_equal(np.array(new.convert("RGBA")), np.array(old.convert("RGBA")), original.name)
            for key in ("gamma", "chromaticity", "dpi", "aspect", "Title"):
                assert new.info.get(key) == old.info.get(key)
            assert new.getexif().get(274) == old.getexif().get(274)
            if old.mode != "P":
                assert copy.read_bytes()[16:26] == original.read_bytes()[16:26]  # size, depth, colour type
        if original.stem.endswith("16"):  # Pillow drops the low bytes
            assert_array_equal(*(imagecodecs.png_decode(path.read_bytes()) for path in (copy, original)))


def test_jpeg(tmp_path):
    for original, copy in copies(tmp_path, "jpeg_exif/*"):
        with Image.open(original) as old, Image.open(copy) as new:
            assert dict(new.getexif()) == dict(old.getexif())
            assert np.abs(np.array(new, int) - np.array(old)).mean() < 1


def test_tiff(tmp_path):
    for original, copy in copies(tmp_path, "tiff/*", "imagej/*"):
        with Image.open(original) as old, Image.open(copy) as new:
            for before, after in zip(ImageSequence.Iterator(old), ImageSequence.Iterator(new), strict=True):
                assert_array_equal(np.array(after), np.array(before))
        with tifffile.TiffFile(original) as old, tifffile.TiffFile(copy) as new:
            assert (new.series[0].axes, new.series[0].shape) == (old.series[0].axes, old.series[0].shape)
            np.testing.assert_equal(
                {"hyperstack": False} | (new.imagej_metadata or {}),
                {"hyperstack": False} | (old.imagej_metadata or {}),
            )
            assert new.pages.first.resolution == old.pages.first.resolution
            for tag in (
                "ResolutionUnit",
                "InterColorProfile",
                "XMP",
                "WhitePoint",
            ):
                assert new.pages.first.tags.valueof(tag) == old.pages.first.tags.valueof(tag)


def test_nifti(tmp_path):
    for original, copy in copies(tmp_path, "nifti/*.nii"):
        assert copy.read_bytes() == original.read_bytes()


def test_dicom(tmp_path):
    for original, copy in copies(tmp_path, "dicom/*"):
        for path in original.iterdir():
            old, new = pydicom.dcmread(path), pydicom.dcmread(copy / path.name)
            assert_array_equal(new.pixel_array, old.pixel_array, strict=True)
            changed = {element.keyword for element in old if element != new.get(element.tag)}
            assert {"SOPInstanceUID", "SeriesInstanceUID"} <= changed
            assert not changed & {
                "ImagePositionPatient",
                "ImageOrientationPatient",
                "PixelSpacing",
                "StudyInstanceUID",
            }
        assert_array_equal(read(copy)._affine, read(original)._affine)


def test_dicom_to_nifti_is_dcm2niixs(tmp_path):
    image = read(REAL / "dicom" / "gre_sag")
    write(tmp_path / "a.nii", image.data, like=image)
    ours, theirs = nib.load(tmp_path / "a.nii"), nib.load(REAL / "nifti" / "2_gre_field_mapping_PMUlog.nii")
    assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    assert_allclose(ours.get_sform(), theirs.get_sform(), atol=1e-4)
    assert_allclose(ours.get_qform(), theirs.get_qform(), atol=1e-2)
