"""Draw the manual's pictures into docs/images. FOLDER holds the real scans: see docs/images/README.md."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from skimage.data import astronaut

import tvdenoise
from tvdenoise.jobs import samples

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
SIDE, MARGIN, CAPTION = 240, 6, 26
SOFT_TISSUE = (5, 65)  # Hounsfield

Panel = NDArray[np.floating]  # from 0 for black to 1 for white


def draw(name: str, panels: dict[str, Panel], side: int = SIDE) -> None:
    mode = "RGB" if any(panel.ndim == 3 for panel in panels.values()) else "L"
    sheet = Image.new(mode, (len(panels) * (side + MARGIN) - MARGIN, side + CAPTION), "white")
    for index, (caption, panel) in enumerate(panels.items()):
        left = index * (side + MARGIN)
        picture = Image.fromarray((255 * panel.clip(0, 1)).round().astype(np.uint8))
        sheet.paste(picture.resize((side, side), Image.Resampling.NEAREST), (left, CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, 4), caption, "black", ImageFont.load_default(15))
    sheet.save(FOLDER / name, optimize=True)


def denoised(path: Path, flags: str = "") -> Panel:
    """What the command writes."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / path.name
        subprocess.run(
            [sys.executable, "-m", "tvdenoise", "denoise", path, output, *flags.split()], check=True
        )
        return tvdenoise.read(output).data.astype(float)


def variants(path: Path, *flags: str) -> dict[str, Panel]:
    noisy = tvdenoise.read(path).data.astype(float)
    return {"input": noisy} | {flag or "no options": denoised(path, flag) for flag in flags}


def close_up(volume: Panel, centre: tuple[float, float], size: int) -> Panel:
    """Of the middle slice across the thinnest axis, upright. `centre` is in shares of its height and width."""
    thinnest = int(np.argmin(volume.shape))
    plane = np.rot90(volume.take(volume.shape[thinnest] // 2, thinnest))
    top, left = (np.multiply(centre, plane.shape).astype(int) - size // 2).clip(0)
    return plane[top : top + size, left : left + size]


def scans(folder: Path) -> None:
    t1 = variants(folder / "scans" / "t1_uih.nii.gz", "", "--strength 8")
    t1 = {caption: close_up(volume, (0.36, 0.5), 120) for caption, volume in t1.items()}
    black, white = np.quantile(t1["input"], [0.1, 0.98])
    t1 = {caption: (plane - black) / (white - black) for caption, plane in t1.items()}
    residuals = {
        f"removed: {caption}": 0.5 + 2.5 * (t1["input"] - t1[caption])
        for caption in ("no options", "--strength 8")
    }
    draw("start_mri.png", t1)
    draw("start_mri_removed.png", residuals)
    before, after = (
        (close_up(volume, (0.5, 0.5), 120) - SOFT_TISSUE[0]) / np.ptp(SOFT_TISSUE)
        for volume in variants(folder / "scans" / "ct_soft.nii.gz", "").values()
    )
    panels = {
        "T1 MRI": t1["input"],
        "T1 MRI, denoised": t1["no options"],
        "CT": before,
        "CT, denoised": after,
    }
    draw("before_after.png", panels)


def microscopy(scratch: Path) -> None:
    cells = samples.cells()[:, :256, :256]
    tifffile.imwrite(scratch / "cells.tif", cells, imagej=True, metadata={"axes": "CYX"})
    stacks = variants(scratch / "cells.tif", "", "--refine", "--strength 4")
    colours = np.array([[0.2, 0.3, 1], [0, 1, 0.1], [1, 0, 0.6]]) / 32  # of nuclei, fibres and vesicles
    panels = {
        caption: stack[:, 30:150, 30:150].transpose(1, 2, 0) @ colours for caption, stack in stacks.items()
    }
    draw("start_microscopy.png", panels)


def photographs(scratch: Path) -> None:
    noisy = np.random.default_rng(0).normal(astronaut()[:256, 100:356], 14).round().clip(0, 255)
    Image.fromarray(noisy.astype(np.uint8)).save(scratch / "photo.png")
    pictures = variants(scratch / "photo.png", "", "--refine", "--strength 3")
    draw(
        "start_pictures.png",
        {caption: picture[56:176, 64:184] / 255 for caption, picture in pictures.items()},
    )


def penalties() -> None:
    y, x = np.mgrid[-1:1:150j, -1:1:150j]
    clean = 0.25 + 0.15 * x + 0.6 * np.sqrt((1 - np.hypot(x + 0.25, y + 0.2) ** 2 / 0.4).clip(0))
    clean += 0.45 * ((np.abs(y - 0.72) < 0.12) & (np.sin(20 * x) > 0.4))
    noisy = np.random.default_rng(0).normal(clean, 0.08)
    results = {f'penalty="{name}"': tvdenoise.denoise(noisy, penalty=name) for name in ("tv", "trend", "log")}
    draw("penalties.png", {"noisy": noisy} | results, side=300)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="without it, the scans' pictures stay as they are"
    )
    if real_scans := parser.parse_args().folder:
        scans(real_scans)
    with tempfile.TemporaryDirectory() as scratch:
        microscopy(Path(scratch))
        photographs(Path(scratch))
    penalties()
