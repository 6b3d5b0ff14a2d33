"""Where and how scans and photographs lie in the viewer."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, ImageOps
from scipy.spatial.transform import Rotation

SHAPE = (12, 14, 9)
GRIDS = {
    "RAS": np.diag([1, 1.5, 3]),
    "LPI": np.diag([-2, -1, -1]),
    "sagittal": [[0, 0, 4], [-1, 0, 0], [0, 1.5, 0]],
    "coronal": [[-1, 0, 0], [0, 0, 3], [0, -2, 0]],
    "turned in the axial plane": Rotation.from_euler("z", 20, degrees=True).as_matrix() * [1, 1.5, 3],
}


def opened(viewer, path, linear, values=None):
    """Each voxel holds its own number."""
    values = np.arange(np.prod(SHAPE), dtype=np.int16).reshape(SHAPE) if values is None else values
    affine = nibabel.affines.from_matvec(np.array(linear, float), [30, -40, 7])
    nibabel.Nifti1Image(values, affine).to_filename(path)
    return viewer.open(path, plugin="tvdenoise")[0], affine


def misplacement(layer, affine, voxel):
    (index,) = np.argwhere(layer.data == np.ravel_multi_index(voxel, SHAPE))
    right, front, up = nibabel.affines.apply_affine(affine, voxel)
    return np.linalg.norm(np.subtract(layer.data_to_world(index), (up, -front, -right)))


@pytest.mark.parametrize("grid", GRIDS)
def test_every_voxel_lies_where_the_scanner_put_it(viewer, notifications, tmp_path, grid):
    layer, affine = opened(viewer, tmp_path / "a.nii", GRIDS[grid])
    for voxel in ((0, 0, 0), (11, 0, 0), (0, 13, 0), (3, 5, 8)):
        assert misplacement(layer, affine, voxel) < 1e-4
    assert not notifications
    layer.save(str(tmp_path / "out.nii"), plugin="tvdenoise")
    original, saved = (nibabel.load(tmp_path / name) for name in ("a.nii", "out.nii"))
    assert_array_equal(saved.dataobj, original.dataobj)
    assert_array_equal(saved.affine, original.affine)


def test_an_oblique_scan_says_how_far_off_it_is(viewer, notifications, tmp_path):
    layer, affine = opened(
        viewer, tmp_path / "a.nii", 2 * Rotation.from_euler("x", 15, degrees=True).as_matrix()
    )
    worst = max(misplacement(layer, affine, corner * np.subtract(SHAPE, 1)) for corner in np.ndindex(2, 2, 2))
    assert f"up to {worst:.2g} mm off" in notifications[0].message
    assert misplacement(layer, affine, (6, 7, 4)) < 0.3


def test_view_shows_a_sagittal_scan_in_its_own_plane(viewer, tmp_path):
    from napari_tvdenoise.files import open_in

    opened(viewer, tmp_path / "a.nii", GRIDS["sagittal"])
    viewer.layers.clear()
    open_in(viewer, tmp_path / "a.nii")
    assert [viewer.layers[0].data.shape[axis] for axis in viewer.dims.order] == [9, 14, 12]
    viewer.dims.order = (0, 1, 2)


def test_a_ct_opens_in_a_window_for_soft_tissue(viewer, tmp_path):
    values = np.select([np.indices(SHAPE)[0] < end for end in (4, 10, 12)], [-1000, 40, 1200]).astype(
        np.int16
    )
    assert_allclose(opened(viewer, tmp_path / "a.nii", np.eye(3), values)[0].contrast_limits, (-40, 120))


@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_a_photograph_is_upright(viewer, tmp_path, orientation):
    from napari_tvdenoise.files import open_in

    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    pixels = np.random.default_rng(0).integers(0, 255, (40, 48, 3), np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    open_in(viewer, tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as picture:
        assert_array_equal(viewer.layers[0].data, ImageOps.exif_transpose(picture))
