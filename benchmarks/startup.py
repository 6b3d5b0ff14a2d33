"""How long a command takes from start to exit, and how soon Ctrl-C stops a first run."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import best_time, print_machine, print_table
from PIL import Image
from skimage.data import astronaut

SAMPLES = Path(__file__).resolve().parents[1] / "sample_data"
COMMAND = (sys.executable, "-m", "tvdenoise")


def installed_environment(folder: Path) -> dict[str, str]:
    """With Python's bytecode cached, as after an installation by pip."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment


def photo(folder: Path, size: tuple[int, int]) -> Path:
    """An enlarged picture with noise of σ = 8, as a JPEG."""
    clean = np.asarray(Image.fromarray(astronaut()).resize(size))
    noisy = clean + 8 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    path = folder / f"{size[0]}x{size[1]}.jpg"
    Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(path, quality=92)
    return path


def rows(folder: Path, quick: bool) -> Iterator[tuple[str, float | str, float]]:
    environment, repeats = installed_environment(folder), 1 if quick else 7

    def seconds(*arguments: str | Path, cache: str = "", repeats: int = repeats, warm: bool = True) -> float:
        kernels = {"NUMBA_CACHE_DIR": str(folder / cache)} if cache and not quick else {}
        command, settings = [*COMMAND, *arguments], environment | kernels
        return best_time(
            lambda: subprocess.run(command, env=settings, capture_output=True, check=True), repeats, warm
        )

    for flag in ("--version", "--help"):
        yield flag, "", seconds(flag)
    samples = [SAMPLES / name for name in ("phantom.png", "colour_disc.tif", "phantom_3d.nii.gz")]
    for path in (*samples[: 1 if quick else None], photo(folder, (60, 40) if quick else (6000, 4000))):
        name = path.name
        arguments = "denoise", path, folder / f"out-{name}", "--overwrite"
        warm = seconds(*arguments, cache="warm")
        yield f"denoise {name}", seconds(*arguments, cache=f"cold-{name}", repeats=1, warm=False), warm


def seconds_to_stop(folder: Path, delay: float) -> float:
    """From a Ctrl-C, `delay` seconds into the first compilation, to the exit."""
    environment = installed_environment(folder) | {"NUMBA_CACHE_DIR": str(folder / f"stopped-{delay}")}
    command = [*COMMAND, "denoise", str(SAMPLES / "phantom.png"), str(folder / "stopped.png"), "--overwrite"]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or a background job's child would ignore it
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as process:
        assert process.stderr is not None and process.stderr.readline().startswith(b"Compiling")
        time.sleep(delay)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        print_table(["command", "first run, s", "later runs, s"], rows(Path(name), quick))
        if os.name == "posix":
            worst = max(
                seconds_to_stop(Path(name), delay) for delay in ([0.1] if quick else [0.1, 0.4, 0.8, 1.2])
            )
            print(f"\nCtrl-C during the first compilation: at worst {worst:.2f} s")


if __name__ == "__main__":
    main()
