"""Small files for the tests of formats, made with each format's own library."""

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from tvdenoise.io import read, write

SAGITTAL = (0, 1, 0, 0, 0, -1)


def noise(shape, dtype="uint8", seed=0, top=None):
    """Values over the whole range of an integer type, or up to `top`."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind in "fc":
        return (100 * rng.normal(size=shape) * (1 + 2j if dtype.kind == "c" else 1)).astype(dtype)
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if top is None else (0, top)
    return rng.integers(low, high, shape, dtype, endpoint=True)


def rewrite(path, name=None, *, axes=None, series=None, **options):
    """What denoising at weight 0 does. Returns the image, the output and the report."""
    image = read(path, axes=axes, series=series)
    output = path.with_name(name or "out_" + path.name)
    wide = image.data.dtype.itemsize == 8 and image.data.dtype.kind in "iu"
    values = image.data if wide else image.data.astype(np.result_type(image.data, np.float32))
    return image, output, write(output, values, like=image, **options)


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def dicom(path, pixels, syntax=uid.ExplicitVRLittleEndian, **attributes):
    """An MR image; an attribute given as None is left out."""
    defaults = {
        "SOPClassUID": uid.MRImageStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "StudyInstanceUID": "1.2.3",
        "SeriesInstanceUID": "1.2.3.4",
        "SeriesNumber": 4,
        "Modality": "MR",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "ImagePositionPatient": [0, 0, 0],
        "ImageOrientationPatient": list(SAGITTAL),
        "PixelSpacing": [0.5, 0.75],
        "SliceThickness": 9,
        "Rows": pixels.shape[-2],
        "Columns": pixels.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 8 * pixels.itemsize,
        "BitsStored": 8 * pixels.itemsize,
        "HighBit": attributes.get("BitsStored", 8 * pixels.itemsize) - 1,
        "PixelRepresentation": int(pixels.dtype.kind == "i"),
        "PixelData": pixels.tobytes(),
    }
    dataset = item(**{key: value for key, value in (defaults | attributes).items() if value is not None})
    dataset["PixelData"].VR = "OB" if syntax.is_encapsulated else "OW"
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return path


def dicom_series(folder, volume, step=2.0, prefix="", **attributes):
    """Slice k lies k steps along the normal. Names and instance numbers are in another order."""
    numbers = np.random.default_rng(1).permutation(len(volume))
    for k, number in enumerate(numbers):
        place = {"ImagePositionPatient": [10 - step * k, 20, 30], "InstanceNumber": int(number)}
        dicom(folder / f"{prefix}{number}.dcm", volume[k], **place | attributes)
    return [folder / f"{prefix}{number}.dcm" for number in numbers]
