"""From process start to file written: `--preset mri` against a script around DIPY's nlmeans, on the MNI152 T1."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from measure import Row, mni152, run_sections
from startup import SCRIPT_HEADER, against_script

BRIGHT, SIGMA = 1000, 60
DIPY_SCRIPT = f"""
import sys, nibabel
from dipy.denoise.nlmeans import nlmeans
scan = nibabel.load(sys.argv[1])
clean = nlmeans(scan.get_fdata(), sigma={SIGMA}, rician=True)
nibabel.Nifti1Image(clean.round().astype("int16"), scan.affine).to_filename(sys.argv[2])
"""


def against_dipy(flags: tuple[str, ...], quick: bool) -> Iterator[Row]:
    """DIPY is told the true σ."""
    yield SCRIPT_HEADER
    clean, affine = mni152()
    clean = BRIGHT * (clean[::5, ::5, ::5] if quick else clean)
    real, imaginary = np.random.default_rng(0).normal(0, SIGMA, (2, *clean.shape))
    noisy = np.hypot(clean + real, imaginary).round().astype(np.int16)
    with tempfile.TemporaryDirectory() as folder:
        nibabel.Nifti1Image(noisy, affine).to_filename(source := Path(folder, "mni152.nii.gz"))
        yield against_script(source, Path(folder), flags, DIPY_SCRIPT, 1 if quick else 3)


SECTIONS = {
    "preset": partial(against_dipy, ("--preset", "mri")),
    "refine": partial(against_dipy, ("--preset", "mri", "--refine")),
}

if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
