"""A run by blocks that the release 1809da8 left unfinished goes on from where it stopped."""

import shutil
from pathlib import Path

import numpy as np
import zarr
from block_runs import noisy, shrink_blocks

import tvdenoise
from tvdenoise.jobs.large import denoise_to_store
from tvdenoise.options import Options


def test_it_resumes_and_is_certified(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "1809da8" / "run.zarr.partial", tmp_path / "run.zarr.partial")
    shrink_blocks(monkeypatch, 28**2)
    image = noisy((32, 36))
    result, _ = denoise_to_store(image, Options(0.3), tmp_path / "run.zarr")
    assert "Resumed an interrupted run." in result._notes and result.gap <= 1e-4
    exact = tvdenoise.denoise(image, 0.3, tol=1e-7)
    assert np.linalg.norm(zarr.open(tmp_path / "run.zarr") - exact) <= 0.011 * np.linalg.norm(exact - image)
