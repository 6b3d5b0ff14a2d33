"""One small diffusion run, in each of the ways that scanners store it."""

import struct

import numpy as np
import pydicom
from format_samples import dicom, item, noise
from pydicom import uid

RUN = noise((4, 5, 6, 8), "uint16", top=4095)  # TZYX
B_VALUES = [0, 1000, 1000, 2000]
DIRECTIONS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0.48, -0.6, 0.64]])
OBLIQUE = [0.96, 0.28, 0, -0.2688, 0.9216, 0.28]
NORMAL = np.cross(OBLIQUE[:3], OBLIQUE[3:])
STEP = 3
COMMON = {
    "ImageOrientationPatient": OBLIQUE,
    "SliceThickness": STEP,
    "SpacingBetweenSlices": STEP,
    "RepetitionTime": 2000,
    "PatientPosition": "HFS",
    "InPlanePhaseEncodingDirection": "COL",
    "FrameOfReferenceUID": "1.2.3.9",
}


def place(z):
    return [round(float(value), 5) for value in np.array([10, 20, 30]) + NORMAL * STEP * z]


def with_private(path, group, creator, elements):
    dataset = pydicom.dcmread(path)
    block = dataset.private_block(group, creator, create=True)
    for element, (vr, value) in elements.items():
        block.add_new(element, vr, value)
    dataset.save_as(path)
    return path


def _siemens(path, t):
    elements = {0x0C: ("IS", B_VALUES[t]), 0x0E: ("FD", list(DIRECTIONS[t]))}
    with_private(path, 0x0019, "SIEMENS MR HEADER", elements)


def _ge(path, t):
    vector = DIRECTIONS[t] * (B_VALUES[t] / max(B_VALUES)) ** 0.5
    with_private(path, 0x0019, "GEMS_ACQU_01", {0xBB + i: ("DS", f"{vector[i]:.6f}") for i in range(3)})
    with_private(path, 0x0043, "GEMS_PARM_01", {0x39: ("IS", [max(B_VALUES) * (t > 0), 8, 0, 0])})


def _philips(path, t):
    with_private(path, 0x2001, "Philips Imaging DD 001", {0x03: ("FL", B_VALUES[t])})
    with_private(
        path, 0x2005, "Philips MR Imaging DD 001", {0xB0 + i: ("FL", DIRECTIONS[t, i]) for i in range(3)}
    )


WEIGHTINGS = {"SIEMENS": _siemens, "GE MEDICAL SYSTEMS": _ge, "Philips": _philips}


def classic(folder, vendor="other", run=RUN, **attributes):
    """A file per slice. Only the instance numbers tell the time."""
    for t, z in np.ndindex(run.shape[:2]):
        own = {
            "ImagePositionPatient": place(z),
            "InstanceNumber": t * run.shape[1] + z + 1,
            "Manufacturer": vendor,
        }
        path = dicom(folder / f"{z}_{t}.dcm", run[t, z], **COMMON | own | attributes)
        if vendor in WEIGHTINGS:
            WEIGHTINGS[vendor](path, t)
    return folder


def csa(**entries):
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, values in entries.items():
        content += struct.pack("<64si4s3i", name.encode(), len(values), b"FD", 4, len(values), 77)
        for value in values:
            content += struct.pack("<4i24s", 24, 24, 77, 24, f"{value:.8f}".encode())
    return content


def mosaics(folder, *, marked=True, descending=False, drift=0.0):
    """A file per volume, of three by three tiles."""
    count, rows, columns = RUN.shape[1:]
    for t, volume in enumerate(RUN):
        tiles = np.zeros((9, rows, columns), RUN.dtype)
        tiles[:count] = volume[::-1] if descending else volume
        corner = np.array(place((count - 1) * descending)) + drift * t
        corner -= np.array(OBLIQUE[:3]) * columns * 0.75 + np.array(OBLIQUE[3:]) * rows * 0.5
        path = dicom(
            folder / f"{len(RUN) - t}.dcm",
            tiles.reshape(3, 3, rows, columns).swapaxes(1, 2).reshape(3 * rows, -1),
            **COMMON,
            Manufacturer="SIEMENS",
            ImageType=["ORIGINAL", "PRIMARY", "M", *["MOSAIC"] * marked],
            ImagePositionPatient=[round(float(value), 5) for value in corner],
            InstanceNumber=t + 1,
            AcquisitionNumber=t + 1,
        )
        header = csa(
            NumberOfImagesInMosaic=[count],
            SliceNormalVector=-NORMAL if descending else NORMAL,
            B_value=[B_VALUES[t]],
            DiffusionGradientDirection=DIRECTIONS[t],
        )
        with_private(path, 0x0029, "SIEMENS CSA HEADER", {0x10: ("OB", header)})
    return folder


def enhanced(folder, volumes_per_file=1):
    for start in range(0, len(RUN), volumes_per_file):
        frames = [_frame(start + t, z) for t, z in np.ndindex(volumes_per_file, RUN.shape[1])]
        shared = item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=OBLIQUE)],
            PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.75], SliceThickness=STEP)],
            MRTimingAndRelatedParametersSequence=[item(RepetitionTime=2000)],
        )
        dicom(
            folder / f"{len(RUN) - start}.dcm",
            RUN[start : start + volumes_per_file],
            SOPClassUID=uid.EnhancedMRImageStorage,
            Manufacturer="Philips" if volumes_per_file > 1 else "Siemens Healthineers",
            ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"],
            PatientPosition="HFS",
            PulseSequenceName="ep_b1000",
            MRAcquisitionType="2D",
            InstanceNumber=start + 1,
            AcquisitionNumber=start + 1,
            NumberOfFrames=len(frames),
            PerFrameFunctionalGroupsSequence=frames,
            SharedFunctionalGroupsSequence=[shared],
            **dict.fromkeys(
                ["PixelSpacing", "SliceThickness", "ImagePositionPatient", "ImageOrientationPatient"]
            ),
        )
    return folder


def _frame(t, z):
    weighting = item(
        DiffusionBValue=B_VALUES[t],
        DiffusionDirectionality="DIRECTIONAL",
        DiffusionGradientDirectionSequence=[item(DiffusionGradientOrientation=list(DIRECTIONS[t]))],
    )
    content = item(StackID="1", InStackPositionNumber=z + 1, TemporalPositionIndex=t + 1)
    content.DimensionIndexValues = [1, z + 1, t + 1]
    return item(
        MRDiffusionSequence=[weighting],
        MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"])],
        FrameContentSequence=[content],
        PlanePositionSequence=[item(ImagePositionPatient=place(z))],
    )


LAYOUTS = {
    "siemens": lambda folder: classic(folder, "SIEMENS"),
    "ge": lambda folder: classic(folder, "GE MEDICAL SYSTEMS"),
    "ge by rows": lambda folder: classic(folder, "GE MEDICAL SYSTEMS", InPlanePhaseEncodingDirection="ROW"),
    "philips": lambda folder: classic(folder, "Philips"),
    "mosaic": mosaics,
    "enhanced": lambda folder: enhanced(folder, len(RUN)),
}
