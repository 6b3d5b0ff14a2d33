"""Record what a release offers and what it stores, for the tests beside this file.

    PYTHONPATH=CHECKOUT:tests/support python tests/released/record.py tests/released/1809da8

A record is made once, from a checkout of that release, and never changed.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import surface
import tifffile
from command_line import blocks, picture, tvdenoise
from format_samples import dicom_series

from tvdenoise import graph, read, solve

BATCHES = {"plain": [], "chosen": ["--weight", "9", "--penalty", "trend"]}


def record_surface():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        facts = {name: getattr(surface, f"{name}_surface")() for name in ("python", "command", "json")}
    Path("surface.json").write_text(json.dumps(facts, indent=1, sort_keys=True) + "\n")


def record_interrupted_run():
    """The state of a run by blocks that was stopped after its first round, without its copy of the input."""
    import pytest
    from block_runs import noisy
    from tvdenoise._blocks import _layout, _run
    from tvdenoise._files._store import denoise_to_store
    from tvdenoise._options import Options

    def stop(progress):
        if progress.stage == "solve" and any(Path("run.zarr.partial/state/rounds").glob("1*")):
            raise KeyboardInterrupt

    pytest.MonkeyPatch().setattr(_run, "make_layout", lambda axes, _: _layout.make_layout(axes, 28**2))
    with suppress(KeyboardInterrupt):
        denoise_to_store(noisy((32, 36)), Options(0.3, callback=stop, workers=1), "run.zarr")
    shutil.rmtree("run.zarr.partial/input")


def record_files():
    volume = blocks((3, 8, 8)).astype("u2")
    picture("in/a.png", (12, 12))
    nib.save(nib.Nifti1Image(volume.T, np.diag([1, 2, 3, 1])), "in/b.nii.gz")
    Path("in/b.json").write_text("{}\n")
    metadata = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("in/c.tif", volume, imagej=True, resolution=(2, 2), metadata=metadata)
    dicom_series(Path("in/t1"), volume)
    for output, flags in BATCHES.items():
        tvdenoise("batch", "in", output, "--recursive", *flags)
    files = (path for name in ("in", *BATCHES) for path in sorted(Path(name).rglob("*")) if path.is_file())
    times = {path.as_posix(): path.stat().st_mtime_ns for path in files}  # which git does not keep
    Path("times.json").write_text(json.dumps(times, indent=1) + "\n")
    for store in ("plain.zarr", "cells.ome.zarr"):
        tvdenoise("denoise", "in/c.tif", store, "--weight", 0)


def record_pickles():
    path, y = graph.Graph(3, [(0, 1), (1, 2)]), np.array([0.0, 1.0, 5.0])
    objects = {"result": solve(blocks((6, 6)), 9), "graph": path, "solution": graph.solve(y, path, 0.5)}
    objects |= {"loss": graph.losses.Squared(y)}
    objects |= {name: read(f"in/{name}") for name in ("a.png", "b.nii.gz", "c.tif", "t1")}
    objects |= {"plain.zarr": read("plain.zarr")}
    Path("pickles").mkdir()
    for name, value in objects.items():
        Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    record_surface()
    record_files()
    record_pickles()
    record_interrupted_run()
