"""A folder of PNGs: `tvdenoise batch` against a loop over imageio and scikit-image, as whole processes."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil
from measure import print_machine, print_table
from skimage import data
from startup import COMMAND, installed_environment

SIGMA, WEIGHT = 20, 15  # grey levels of 255
LOOP = f"""
import sys
from pathlib import Path
import imageio.v3 as iio
from skimage.restoration import denoise_tv_chambolle
Path(sys.argv[2]).mkdir()
for path in Path(sys.argv[1]).iterdir():
    smooth = denoise_tv_chambolle(iio.imread(path), weight={WEIGHT} / 255)
    iio.imwrite(Path(sys.argv[2]) / path.name, (255 * smooth).round().clip(0, 255).astype("uint8"))
"""


def make_folder(folder: Path, count: int, side: int) -> Path:
    folder.mkdir()
    scenes = [
        scene[:side, :side] for scene in (data.camera(), data.moon(), data.astronaut()[..., 1], data.brick())
    ]
    for index in range(count):
        noisy = scenes[index % len(scenes)] + np.random.default_rng(index).normal(0, SIGMA, (side, side))
        iio.imwrite(folder / f"{index}.png", noisy.round().clip(0, 255).astype(np.uint8), compress_level=1)
    return folder


def measured(command: Sequence[str | Path], environment: dict[str, str]) -> tuple[float, float, float]:
    """Seconds, the mean number of busy cores, and the peak resident memory in MB."""
    start, before, peak = time.perf_counter(), os.times(), 0
    with subprocess.Popen(command, env=environment) as child:
        process = psutil.Process(child.pid)
        while child.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    assert child.returncode == 0
    seconds, after = time.perf_counter() - start, os.times()
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, busy / seconds, peak / 1e6


def rows(work: Path, counts: tuple[int, int], side: int) -> Iterator[tuple[object, ...]]:
    environment = installed_environment(work)
    few, many = (make_folder(work / f"in{count}", count, side) for count in counts)

    def row(name: str, folder: Path, command: Sequence[str | Path]) -> tuple[object, ...]:
        seconds, cores, peak = measured(command, environment)
        count = len(list(folder.iterdir()))
        return name, count, seconds, 1000 * seconds / count, cores, peak

    def ours(folder: Path, output: str, *flags: str) -> list[str | Path]:
        return [*COMMAND, "batch", folder, work / output, "--quiet", *flags]

    warm, weight = make_folder(work / "warm", 2, side), f"--weight={WEIGHT}"
    for command in (ours(warm, "warm-ours"), [sys.executable, "-c", LOOP, warm, work / "warm-loop"]):
        measured(command, environment)
    yield row("imageio and Chambolle", few, [sys.executable, "-c", LOOP, few, work / "loop"])
    yield row("batch", few, ours(few, "few", weight))
    yield row("batch, automatic weight", few, ours(few, "auto"))
    yield row("batch", many, ours(many, "many", weight))
    yield row("batch, rerun with nothing to do", many, ours(many, "many", weight))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    counts, side = ((4, 8), 64) if parser.parse_args().quick else ((200, 2000), 512)
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        header = ["work", "files", "seconds", "ms a file", "cores busy", "peak MB"]
        print_table(header, rows(Path(name), counts, side))


if __name__ == "__main__":
    main()
