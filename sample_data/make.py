"""Write the sample files beside this script."""

from pathlib import Path

import nibabel
import numpy as np
import tifffile
from PIL import Image

from tvdenoise.jobs import samples


def main(folder: Path) -> None:
    Image.fromarray(samples.phantom()).save(folder / "phantom.png")
    affine = np.diag([*samples.VOLUME_SPACING, 1.0])
    volume = samples.mri_phantom()
    affine[:3, 3] = -np.multiply(volume.shape, samples.VOLUME_SPACING) / 2
    nifti = nibabel.Nifti1Image(volume, affine)
    nifti.header.set_xyzt_units("mm")
    nifti.to_filename(folder / "phantom_3d.nii.gz")
    tifffile.imwrite(folder / "colour_disc.tif", samples.colour_disc(), photometric="rgb", metadata=None)


if __name__ == "__main__":
    main(Path(__file__).parent)
