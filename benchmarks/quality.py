"""PSNR of the automatic settings against our own best weight and scikit-image. σ is never given to us.

    python benchmarks/quality.py [--real-files FOLDER] [weight] [photos] [phantom] [photons]

The package's constants were set on other images: scikit-image's brick, moon, page, text, rocket, retina,
immunohistochemistry and hubble_deep_field, and the small volumes that come with nibabel and DIPY.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from measure import clean_phantom, print_table
from numpy.typing import NDArray
from scipy import optimize
from skimage import data, restoration

import tvdenoise

Image = NDArray[np.float32]
SIGMAS = (0.03, 0.06, 0.1)
RICIAN_LEVELS = (0.03, 0.06, 0.09)


def photos() -> dict[str, Image]:
    names = ("camera", "coins", "cell", "gravel", "astronaut", "coffee", "chelsea")
    images = {name: getattr(data, name)() for name in names} | {"motorcycle": data.stereo_motorcycle()[0]}
    return {name: (image / 255).astype(np.float32) for name, image in images.items()}


def volumes(real_files: Path) -> dict[str, tuple[Image, tuple[float, ...] | None]]:
    """Scaled so that bright tissue, the 99th percentile of the head, is 1."""
    from nilearn import datasets

    slab = tvdenoise.read(real_files / "dicom" / "t1_slab")
    found = {
        "MNI152 T1": (datasets.load_mni152_template(resolution=1).get_fdata(), None),
        "t1_slab": (slab.data, slab.spacing),
    }
    return {name: ((v / np.percentile(v[v > 0], 99)).astype(np.float32), s) for name, (v, s) in found.items()}


def psnr(image: Image, clean: Image, where: NDArray[np.bool_] | bool = True) -> float:
    return float(-10 * np.log10(np.mean((image - clean) ** 2, where=where, dtype=np.float64)))


def best_psnr(denoise: Callable[[float], Image], clean: Image, near: float) -> float:
    """Over the weight, knowing the clean image."""
    found = optimize.minimize_scalar(
        lambda step: -psnr(denoise(near * np.exp(step)), clean), bounds=(-2, 1.2), options={"xatol": 0.03}
    )
    return -found.fun


def gaussian(clean: Image, sigma: float) -> Image:
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def rician(clean: Image, sigma: float) -> Image:
    return np.hypot(
        gaussian(clean, sigma), sigma * np.random.default_rng(1).standard_normal(clean.shape, np.float32)
    )


def weight_loss(clean: Image, sigma: float, **options: object) -> float:
    noisy = gaussian(clean, sigma)
    result = tvdenoise.solve(noisy, **options)
    ours = psnr(result.image, clean)
    return max(ours, best_psnr(lambda w: tvdenoise.denoise(noisy, w, **options), clean, result.weight)) - ours


def against_chambolle(clean: Image, sigma: float, preset: str) -> tuple[float, float]:
    noisy, axis = gaussian(clean, sigma), -1 if clean.ndim == 3 else None
    theirs = best_psnr(lambda w: restoration.denoise_tv_chambolle(noisy, w, channel_axis=axis), clean, sigma)
    return psnr(tvdenoise.denoise(noisy, preset=preset, channel_axis=axis), clean), theirs


def report_weight(real_files: Path) -> None:
    cases = {
        name: (image, {"channel_axis": -1} if image.ndim == 3 else {}) for name, image in photos().items()
    }
    cases |= {name: (volume, {"spacing": spacing}) for name, (volume, spacing) in volumes(real_files).items()}
    losses = {
        name: [weight_loss(image, s, **options) for s in SIGMAS] for name, (image, options) in cases.items()
    }
    print_table(
        ["dB below our best weight", *SIGMAS],
        ([name, *map("{:.2f}".format, row)] for name, row in losses.items()),
    )
    print(f"mean {np.mean([*losses.values()]):.3f} dB, worst {np.max([*losses.values()]):.2f} dB")


def report_pairs(title: str, levels: tuple[float, ...], pairs: dict[str, list[tuple[float, float]]]) -> None:
    rows = ([name, *(f"{ours:.2f} / {theirs:.2f}" for ours, theirs in row)] for name, row in pairs.items())
    print_table([title, *levels], rows)
    gains = -np.diff([*pairs.values()])
    print(f"mean gain {gains.mean():.2f} dB, least {gains.min():.2f} dB")


def report_photos(_: Path) -> None:
    for ndim, kind in ((2, "grey"), (3, "colour")):
        chosen = {name: image for name, image in photos().items() if image.ndim == ndim}
        pairs = {
            name: [against_chambolle(image, s, "photo") for s in SIGMAS] for name, image in chosen.items()
        }
        report_pairs(f"{kind}: photo preset / Chambolle at its best", SIGMAS, pairs)


def report_phantom(_: Path) -> None:
    clean = clean_phantom(400).astype(np.float32)
    pairs = {"Shepp–Logan": [against_chambolle(clean, sigma, "phantom") for sigma in SIGMAS]}
    report_pairs("phantom preset / Chambolle at its best", SIGMAS, pairs)


def report_photons(_: Path) -> None:
    peaks = (10, 30, 100)

    def pairs(clean: Image) -> Iterator[tuple[float, float]]:
        for peak in peaks:
            counts, axis = np.random.default_rng(0).poisson(clean * peak), -1 if clean.ndim == 3 else None
            ours, plain = (
                tvdenoise.denoise(counts, noise=n, channel_axis=axis) for n in ("poisson", "gaussian")
            )
            yield psnr(ours / peak, clean), psnr(plain / peak, clean)

    report_pairs(
        "by peak count: poisson / gaussian", peaks, {name: [*pairs(a)] for name, a in photos().items()}
    )


REPORTS = {
    "weight": report_weight,
    "photos": report_photos,
    "phantom": report_phantom,
    "photons": report_photons,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("reports", nargs="*", help=", ".join(REPORTS))
    parser.add_argument(
        "--real-files", type=Path, default=Path("../shared/real-files"), help="holds dicom/t1_slab"
    )
    arguments = parser.parse_args()
    for report in arguments.reports or REPORTS:
        REPORTS[report](arguments.real_files)
