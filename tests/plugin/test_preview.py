"""The live preview."""

import numpy as np
import pytest
from napari_driver import choose, denoised, no_workers, noisy_blocks, wait_until
from numpy.testing import assert_allclose

import tvdenoise


def refreshed(widget, change):
    """The preview layer, once it has settled after `change`."""
    seen = []
    widget.preview.refreshed.connect(lambda: seen.append(1))
    change()

    def settled():
        assert "No preview" not in widget.status.text(), widget.status.text()
        widget.preview.follow_view()
        return seen and not widget.preview.debounce.isActive() and widget.preview._task is None

    wait_until(settled, 60)
    return widget.preview.layer


def covered(source, preview):
    """The source's pixels under the preview, found through the world."""
    corner = np.round(source.world_to_data(preview.data_to_world([0] * preview.ndim))).astype(int)
    return tuple(slice(start, start + size) for start, size in zip(corner, preview.data.shape, strict=False))


def assert_faithful(source, preview, full):
    box = covered(source, preview)
    noisy = np.asarray(source.data[0] if source.multiscale else source.data)
    assert np.linalg.norm(preview.data - full[box]) < 0.05 * np.linalg.norm(noisy[box] - full[box])


def test_it_follows_the_slider_and_the_slice_and_matches_the_3d_result(viewer, widget, monkeypatch):
    image = noisy_blocks(60, 32, 36)
    source = viewer.add_image(image, scale=(2, 1, 1), translate=(10, 5, 0))
    viewer.scene.camera.zoom /= 2
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert preview.data.shape == (1, 32, 36)
    assert viewer.layers.selection.active is source
    assert widget.layer_box.count() == 1
    monkeypatch.setattr("napari_tvdenoise._work.make_plan", None)  # neither change may need a new one
    refreshed(widget, lambda: widget.form.slider.setValue(15))
    full = tvdenoise.denoise(image, strength=2.0, spacing=(2, 1, 1))
    assert_faithful(source, preview, full)
    for index in (0, 21, 59):
        refreshed(widget, lambda index=index: viewer.dims.set_current_step(0, index))
        assert covered(source, preview)[0] == slice(index, index + 1)
        assert_faithful(source, preview, full)


@pytest.mark.parametrize("multiscale", [False, True])
def test_it_covers_only_the_view(viewer, widget, multiscale):
    image = noisy_blocks(300, 320)
    source = viewer.add_image([image, image[::2, ::2]] if multiscale else image, rotate=20, scale=(2, 2))
    viewer.reset_view()
    viewer.scene.camera.zoom *= 6
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert preview.data.size < image.size / 4
    assert all(part.start < 155 < part.stop for part in covered(source, preview))
    assert_faithful(source, preview, tvdenoise.denoise(image))
    if not multiscale:
        viewer.screenshot(flash=False)
        assert_allclose(
            [[part.start, part.stop - 1] for part in covered(source, preview)], source.corner_pixels.T, atol=2
        )


def test_the_world_may_have_other_units(viewer, widget):
    source = viewer.add_image(noisy_blocks(20, 32, 36), units=["um"] * 3)
    viewer.add_labels(np.zeros((20, 32, 36), int), scale=[1000] * 3, units=["nm"] * 3)
    viewer.reset_view()
    viewer.dims.set_current_step(0, 7)
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert covered(source, preview) == (slice(7, 8), slice(0, 32), slice(0, 36))


def test_a_turned_file_seen_from_the_side_and_in_3d(viewer, widget, tmp_path):
    import nibabel

    nibabel.Nifti1Image(noisy_blocks(30, 34, 38), np.diag([1, 1, 2, 1])).to_filename(tmp_path / "a.nii")
    (source,) = viewer.open(tmp_path / "a.nii", plugin="tvdenoise")
    full = denoised(widget).data
    viewer.dims.order = (1, 0, 2)
    viewer.dims.set_current_step(1, 5)
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert preview.data.shape[1] == 1
    assert_faithful(source, preview, full)
    refreshed(widget, lambda: setattr(viewer.dims, "ndisplay", 3))
    assert_allclose(preview.data, full)
    viewer.dims.order = (0, 1, 2)


def test_painting_the_mask_refreshes_it(viewer, widget):
    source = viewer.add_image(noisy_blocks(40, 48))
    mask = viewer.add_labels(np.ones((40, 48), int), name="mask")
    choose(widget, mask="mask")
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert viewer.layers[-1] is mask
    assert preview.data[20, 20] != source.data[20, 20]
    refreshed(widget, lambda: mask.paint((20, 20), 0))
    assert preview.data[20, 20] == source.data[20, 20]


def test_a_huge_lazy_layer_is_previewed_from_a_sample(viewer, widget):
    huge = (
        pytest.importorskip("dask.array")
        .random.default_rng(0)
        .normal(9, 1, (10**5, 64, 64), chunks=(100, 64, 64))
    )
    viewer.add_image(huge, contrast_limits=(0, 20))
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    assert preview.data.std() < 0.3
    assert "middle of the layer" in widget.status.text()


@pytest.mark.parametrize(
    "ending",
    ["untick", "close", "run", "delete source", "delete source only", "delete preview", "bad weight"],
)
def test_it_cleans_up(viewer, widget, ending):
    source = viewer.add_image(noisy_blocks(6, 40, 48))
    preview = refreshed(widget, lambda: widget.live.setChecked(True))
    {
        "untick": lambda: widget.live.setChecked(False),
        "close": lambda: viewer.window.remove_dock_widget(widget),
        "run": lambda: denoised(widget),
        "delete source": lambda: [viewer.layers.remove(one) for one in (source, preview)],
        "delete source only": lambda: viewer.layers.remove(source),
        "delete preview": lambda: viewer.layers.remove(preview),
        "bad weight": lambda: choose(widget, weight="x"),
    }[ending]()
    wait_until(lambda: widget.preview.layer is None and no_workers(), 20)
    assert "preview" not in viewer.layers
    assert widget.live.isChecked() == (ending not in ("untick", "delete preview"))
