"""Every real file through the command: unchanged at weight 0, and each picture denoised with the defaults."""

import json
from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import tifffile
from command_line import tvdenoise
from PIL import Image

REAL = Path(__file__).resolve().parents[3] / "shared" / "real-files"
pytestmark = pytest.mark.skipif(not REAL.is_dir(), reason="../shared/real-files is absent")
FOLDERS = ["pngsuite", "jpeg_exif", "tiff", "imagej", "nifti", "dicom"]
# The rest show the same pictures, turned, interlaced, or with other chunks.
DISTINCT = {"pngsuite": ["basn*", "tb*", "s0?n*"], "jpeg_exif": ["Portrait_6*"]}
PLACE = (
    "ImagePositionPatient",
    "ImageOrientationPatient",
    "PixelSpacing",
    "PerFrameFunctionalGroupsSequence",
)


def pixels_and_geometry(path):
    """By readers other than ours."""
    if path.suffix == ".nii":
        image = nib.load(path, mmap=False)
        return np.asarray(image.dataobj), [image.get_sform(), image.get_qform(), image.header["pixdim"]]
    if path.suffix == ".dcm":
        dataset = pydicom.dcmread(path)
        frames = dataset.get(PLACE[-1], [])
        return dataset.pixel_array, [
            *map(dataset.get, PLACE[:-1]),
            *(str(f.PlanePositionSequence[0]) for f in frames),
        ]
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            depth = (file.imagej_metadata or {}).get("spacing")
            return file.asarray(), [file.series[0].axes, file.pages.first.resolution, depth]
    with Image.open(path) as image:
        is_deep = path.stem.endswith("16") and "transparency" not in image.info  # Pillow drops the low bytes
        pixels = imagecodecs.png_decode(path.read_bytes()) if is_deep else np.array(image.convert("RGBA"))
        return pixels, [image.info.get("dpi"), image.getexif().get(274)]


def pairs(folder, *flags, patterns=("*",)):
    tvdenoise("batch", REAL / folder, "out", "--recursive", *flags, *(f"--pattern={one}" for one in patterns))
    for path in sorted(path for one in patterns for path in (REAL / folder).rglob(one) if path.is_file()):
        copy = "out" / path.relative_to(REAL / folder)
        (old, geometry), (new, kept) = pixels_and_geometry(path), pixels_and_geometry(copy)
        np.testing.assert_equal([new.shape, new.dtype, kept], [old.shape, old.dtype, geometry], path.name)
        yield path, np.abs(new.astype(float) - old).mean()


@pytest.mark.parametrize("folder", FOLDERS)
def test_weight_0_changes_nothing(folder):
    for path, change in pairs(folder, "--weight", 0):
        assert change <= (path.suffix == ".jpg"), path.name


@pytest.mark.parametrize("folder", FOLDERS)
def test_defaults_denoise(folder):
    changes = [change for _, change in pairs(folder, patterns=DISTINCT.get(folder, ["*"]))]
    items = json.loads(Path("out/tvdenoise-report.json").read_text())["items"]
    assert all(item["converged"] for item in items)
    assert any(changes) or all("so little noise" in " ".join(item["notes"]) for item in items)
