"""Draw the manual's before-and-after pictures into docs/images, from our own synthetic images."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

import tvdenoise
from tvdenoise.jobs import samples

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
SIDE, MARGIN, CAPTION = 300, 6, 26


def draw(name: str, panels: dict[str, NDArray[np.floating]]) -> None:
    """Panels run from 0 for black to 1 for white."""
    sheet = Image.new("L", (len(panels) * (SIDE + MARGIN) - MARGIN, SIDE + CAPTION), "white")
    for index, (caption, panel) in enumerate(panels.items()):
        left = index * (SIDE + MARGIN)
        picture = Image.fromarray((255 * panel.clip(0, 1)).round().astype(np.uint8))
        sheet.paste(picture.resize((SIDE, SIDE), Image.Resampling.NEAREST), (left, CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, 4), caption, "black", ImageFont.load_default(15))
    sheet.save(FOLDER / name, optimize=True)


def before_and_after() -> None:
    plane, volume = samples.phantom(), samples.mri_phantom()
    clean_volume = tvdenoise.denoise(volume, preset="phantom", noise="rician", spacing=samples.VOLUME_SPACING)
    before, after = (array[:, ::-1, 26].T / 600 for array in (volume, clean_volume))
    panels = {"phantom.png": (plane - 10.0) / 160, "denoised": (tvdenoise.denoise(plane) - 10) / 160}
    draw("before_after.png", panels | {"phantom_3d.nii.gz": before, "--preset phantom --noise rician": after})


def penalties() -> None:
    y, x = np.mgrid[-1:1:150j, -1:1:150j]
    clean = 0.25 + 0.15 * x + 0.6 * np.sqrt((1 - np.hypot(x + 0.25, y + 0.2) ** 2 / 0.4).clip(0))
    clean += 0.45 * ((np.abs(y - 0.72) < 0.12) & (np.sin(20 * x) > 0.4))
    noisy = np.random.default_rng(0).normal(clean, 0.08)
    results = {f'penalty="{name}"': tvdenoise.denoise(noisy, penalty=name) for name in ("tv", "trend", "log")}
    draw("penalties.png", {"noisy": noisy} | results)


if __name__ == "__main__":
    before_and_after()
    penalties()
