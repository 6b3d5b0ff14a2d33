"""From process start to file written: `--preset mri` against a script around DIPY's nlmeans, on the MNI152 T1."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from measure import best_time, print_machine, print_table
from nilearn import datasets
from quality import rician
from startup import COMMAND, installed_environment

SIGMA = 60  # 6% of bright tissue
DIPY_SCRIPT = f"""
import sys, nibabel
from dipy.denoise.nlmeans import nlmeans
scan = nibabel.load(sys.argv[1])
clean = nlmeans(scan.get_fdata(), sigma={SIGMA}, rician=True)
nibabel.Nifti1Image(clean.round().astype("int16"), scan.affine).to_filename(sys.argv[2])
"""


def main(folder: Path) -> None:
    template = datasets.load_mni152_template(resolution=1)
    clean = template.get_fdata(dtype=np.float32)
    noisy = rician(clean * (1000 / np.percentile(clean[clean > 0], 99)), SIGMA).round().astype(np.int16)
    files = folder / "noisy.nii.gz", folder / "denoised.nii.gz"
    nibabel.Nifti1Image(noisy, template.affine).to_filename(files[0])
    commands = {
        "tvdenoise denoise --preset mri": [*COMMAND, "denoise", *files, "--preset", "mri", "--overwrite"],
        "DIPY's nlmeans, given σ": [sys.executable, "-c", DIPY_SCRIPT, *files],
    }
    run = partial(subprocess.run, env=installed_environment(folder), capture_output=True, check=True)
    print_machine()
    print_table(
        ["program", "s"], ([name, best_time(partial(run, line), 2)] for name, line in commands.items())
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
