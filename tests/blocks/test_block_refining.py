"""`refine` by blocks against the same in memory."""

import numpy as np
import pytest
from block_runs import noisy, run_in_blocks
from numpy.testing import assert_array_equal

from tvdenoise import denoise


@pytest.mark.parametrize(
    ("shape", "pixels", "options"),
    [
        ((150, 170), 9000, {}),
        ((150, 170), 9000, {"weight": 0.3, "mask": np.tri(150, 170, 60, bool)}),
        ((2, 110, 100, 3), 8000, {"batch_axes": 0, "channel_axis": -1, "channels": "luma-chroma"}),
        ((20, 44, 50), 25_000, {}),
    ],
)
def test_there_is_no_seam(tmp_path, shape, pixels, options):
    image = noisy(shape)
    result = run_in_blocks(image, tmp_path, pixels, refine=True, tol=1e-6, **options).image
    assert len(result.work.layout.blocks()) > 2
    plain, whole = (denoise(image, refine=refine, tol=1e-6, **options) for refine in (False, True))
    difference, change = result[...] - whole, np.std(whole - plain)
    assert change > 0.003
    # Near-ties between patches fall either way, so single pixels differ, but no row, column or plane does.
    for axis in range(image.ndim):
        others = tuple(np.delete(np.arange(image.ndim), axis))
        assert np.sqrt(np.mean(difference**2, others)).max() < 0.1 * change
    assert_array_equal(result[1:2], result[...][1:2])
