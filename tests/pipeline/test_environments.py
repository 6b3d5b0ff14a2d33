import gc
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scenes import noisy

import tvdenoise
from tvdenoise.grid._state import State


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_threads_may_call_at_once():
    images = [noisy((260, 270), seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(tvdenoise.denoise, images))
    assert all(
        np.array_equal(out, tvdenoise.denoise(image)) for out, image in zip(together, images, strict=True)
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_may_call_after_its_parent():
    code = """
import multiprocessing, numpy as np, tvdenoise
image = np.random.default_rng(0).normal(size=(300, 300))
def work(_): return tvdenoise.denoise(image, workers=2)
before = work(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(np.array_equal(before, out) for out in pool.map(work, range(2))))
"""
    assert run_python(code) == "True\n"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX folders")
def test_a_read_only_install_with_no_home_runs_and_caches(tmp_path):
    package = tmp_path / "site" / "tvdenoise"
    shutil.copytree(Path(tvdenoise.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(package.rglob("__init__.py")):
        (marker.parent / "__pycache__").touch()  # a file in the cache's place stops even root
    (tmp_path / "temp").mkdir()
    code = """
import numpy as np, tvdenoise
from tvdenoise.runtime._jit import on_compile
with on_compile(lambda: print("compiling")):
    print(tvdenoise.solve(np.eye(9), 0.1).converged, "site" in tvdenoise.__file__)
"""
    environment = {"HOME": os.devnull, "TMPDIR": str(tmp_path / "temp"), "PYTHONPATH": str(package.parent)}
    assert run_python(code, env=environment, cwd=tmp_path) == "compiling\nTrue True\n"
    assert run_python(code, env=environment, cwd=tmp_path) == "True True\n"


def test_denoising_an_array_imports_no_optional_library():
    code = """
import sys, numpy as np, tvdenoise
tvdenoise.denoise(np.random.default_rng(0).normal(size=(40, 40)))
print(sorted({"PySide6", "qtpy", "napari", "dask", "zarr", "cvxpy", "skimage", "nibabel"} & set(sys.modules)))
"""
    assert run_python(code) == "[]\n"


@pytest.mark.parametrize("weight", ["auto", 5])
def test_memory_is_freed_without_the_cycle_collector(weight):
    gc.collect()
    gc.disable()
    try:
        tvdenoise.denoise(noisy((150, 150)), weight)
        assert not any(type(thing) is State for thing in gc.get_objects())
    finally:
        gc.enable()
