"""dcm2niix, dciodvfy and SimpleITK judge our DICOM and NIfTI files."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from dicom_runs import LAYOUTS, RUN, STEP, classic, enhanced, place
from format_samples import dicom, item, rewrite
from judges import require_module, require_tool
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid


def by_dcm2niix(folder):
    target = folder.with_name(folder.name + "_converted")
    target.mkdir()
    subprocess.run(
        [require_tool("dcm2niix"), "-f", "x", "-o", target, folder], check=True, capture_output=True
    )
    (path,) = target.glob("*.nii")
    return path


def assert_same_run(path, expected):
    ours, theirs = nib.load(path), nib.load(expected)
    assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    assert ours.header["pixdim"][4] == theirs.header["pixdim"][4] == 2
    for suffix in (".bval", ".bvec"):
        assert_allclose(
            np.loadtxt(path.with_suffix(suffix)), np.loadtxt(expected.with_suffix(suffix)), atol=1e-3
        )


def errors(path):
    report = subprocess.run([require_tool("dciodvfy"), path], capture_output=True, text=True).stderr
    assert "Information Object Not found" not in report
    return {line for line in report.splitlines() if "Error" in line}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dcm2niix_finds_the_inputs_run_in_both_outputs(tmp_path, layout):
    folder = LAYOUTS[layout](tmp_path / "in")
    expected = by_dcm2niix(folder)
    assert nib.load(expected).shape == RUN.shape[::-1]
    (tmp_path / "out").mkdir()
    assert_same_run(by_dcm2niix(rewrite(folder, "out")[1]), expected)
    assert_same_run(rewrite(folder, "ours.nii")[1], expected)


def pet(folder):
    kinds = {"Modality": "PT", "SOPClassUID": uid.PositronEmissionTomographyImageStorage}
    return classic(folder, run=RUN[:1], ImageType=["ORIGINAL", "PRIMARY"], **kinds)


def spect(folder):
    detector = item(ImagePositionPatient=[0, 0, 0], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    dicom(
        folder / "a.dcm",
        RUN[0],
        Modality="NM",
        SOPClassUID=uid.NuclearMedicineImageStorage,
        ImageType=["ORIGINAL", "PRIMARY", "RECON TOMO", "EMISSION"],
        NumberOfFrames=5,
        SliceVector=[1, 2, 3, 4, 5],
        SpacingBetweenSlices=4,
        DetectorInformationSequence=[detector],
        **dict.fromkeys(["ImagePositionPatient", "ImageOrientationPatient"]),
    )
    return folder


@pytest.mark.parametrize("make", [classic, LAYOUTS["mosaic"], enhanced, pet, spect])
def test_dciodvfy_finds_no_new_error(tmp_path, make):
    first = min(make(tmp_path / "in").iterdir())
    assert errors(rewrite(first, "out.dcm")[1]) <= errors(first)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hdr"])
def test_simpleitk_places_our_voxels_where_dicom_does(tmp_path, name):
    itk = require_module("SimpleITK")
    opened = itk.ReadImage(str(rewrite(classic(tmp_path / "in"), name)[1]))
    assert opened.GetSpacing() == pytest.approx((0.75, 0.5, STEP, 2))
    assert_array_equal(itk.GetArrayFromImage(opened), RUN[:, :, ::-1])
    for z in (0, 4):
        first_pixel = opened.TransformIndexToPhysicalPoint((0, RUN.shape[2] - 1, z, 0))
        assert_allclose(first_pixel[:3], place(z), atol=1e-3)


def test_simpleitk_reads_the_same_geometry_before_and_after(tmp_path):
    itk = require_module("SimpleITK")
    theirs = by_dcm2niix(classic(tmp_path / "in"))
    before, after = (
        itk.ReadImage(str(path)) for path in (theirs, rewrite(theirs, "b.nii.gz", dtype="f4")[1])
    )
    for fact in ("GetOrigin", "GetSpacing", "GetDirection", "GetSize"):
        assert getattr(before, fact)() == getattr(after, fact)()
