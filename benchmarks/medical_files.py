"""Reading and writing: a 4D DICOM series as it grows, and a head as .nii.gz against nibabel."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from measure import best_time, print_machine, print_table
from pydicom.data import get_testdata_file

import tvdenoise

SLICES, SIDE = 25, 96
HEAD = (197, 233, 189)


def make_series(folder: Path, count: int) -> Path:
    folder.mkdir()
    dataset = pydicom.dcmread(str(get_testdata_file("MR_small.dcm", download=False)))
    dataset.Rows = dataset.Columns = SIDE
    rng = np.random.default_rng(0)
    for index in range(count):
        dataset.SOPInstanceUID, dataset.InstanceNumber = pydicom.uid.generate_uid(), index + 1
        dataset.ImagePositionPatient = [0, 0, 2 * (index % SLICES)]
        dataset.PixelData = rng.integers(0, 2000, (SIDE, SIDE), np.int16).tobytes()
        dataset.save_as(folder / f"{index}.dcm")
    return folder


def series_row(folder: Path, count: int) -> list[object]:
    series = make_series(folder / str(count), count)
    start = time.perf_counter()
    image = tvdenoise.read(series)
    read = time.perf_counter()
    tvdenoise.write(folder / f"{count}_out", image.data, like=image)
    written = time.perf_counter()
    tracemalloc.start()  # in a second pass, since it slows the work
    image = tvdenoise.read(series)
    tvdenoise.write(folder / f"{count}_again", image.data, like=image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [count, read - start, written - read, 1e3 * (written - start) / count, peak / 1e3 / count]


def head_row(folder: Path, shape: tuple[int, ...], dtype: str) -> list[object]:
    """Noise within an ellipsoid, and zeros around it."""
    inside = sum(np.square(2 * axis / n - 1) for axis, n in zip(np.indices(shape), shape, strict=True)) < 0.8
    data = np.asfortranarray(inside * np.random.default_rng(0).normal(600, 20, shape), dtype)
    theirs, ours = folder / "theirs.nii.gz", folder / "ours.nii.gz"
    their_write = best_time(lambda: nib.Nifti1Image(data, np.eye(4)).to_filename(theirs), 3)
    their_read = best_time(lambda: np.asarray(nib.Nifti1Image.from_filename(theirs).dataobj), 3)
    image = tvdenoise.read(theirs)
    our_write = best_time(lambda: tvdenoise.write(ours, data, like=image), 3)
    our_read = best_time(lambda: tvdenoise.read(theirs), 3)
    return [dtype, our_read, their_read, our_write, their_write, ours.stat().st_size / theirs.stat().st_size]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    quick = parser.parse_args().quick
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tvdenoise.read(make_series(folder / "imports", 2))
        print_table(
            ["slices", "read, s", "write, s", "ms a slice", "peak kB a slice"],
            (series_row(folder, count) for count in ((50, 100) if quick else (250, 500, 1000, 2000))),
        )
        print_table(
            ["type", "read, s", "nibabel", "write, s", "nibabel", "size against nibabel's"],
            (head_row(folder, (20, 20, 20) if quick else HEAD, dtype) for dtype in ("int16", "float32")),
        )


if __name__ == "__main__":
    main()
