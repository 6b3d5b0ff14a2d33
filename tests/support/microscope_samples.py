"""Small files in the layouts of microscopes' software, put together from their specifications."""

import json
import struct

import numpy as np
import tifffile

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def uuid(number):
    return f"urn:uuid:00000000-0000-4000-8000-{number:012}"


def ome_xml(number, content):
    return f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{NAMESPACE}" UUID="{uuid(number)}">{content}</OME>'


def image_element(number, shape, planes="<MetadataOnly/>"):
    """A ZCYX image of uint16 with 0.1 × 0.1 × 0.5 µm voxels."""
    sizes = " ".join(f'Size{axis}="{n}"' for axis, n in zip("ZCYX", shape, strict=True))
    channels = "".join(f'<Channel ID="Channel:{number}:{c}" Fluor="dye {c}"/>' for c in range(shape[1]))
    return (
        f'<Image ID="Image:{number}" Name="scene {number}"><Pixels ID="Pixels:{number}" DimensionOrder="XYCZT" '
        f'Type="uint16" {sizes} SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.5">'
        f"{channels}{planes}</Pixels></Image>"
    )


def ome_set(folder, volumes, metadata_file, **options):
    """A file per volume. All point to `metadata_file`, which may be the first of them."""
    paths = [folder / f"{number}.ome.tif" for number in range(len(volumes))]
    images = ""
    for number, (path, volume) in enumerate(zip(paths, volumes, strict=True)):
        file = f'<UUID FileName="{path.name}">{uuid(number)}</UUID>'
        planes = f'<TiffData IFD="0" PlaneCount="{volume[..., 0, 0].size}">{file}</TiffData>'
        images += image_element(number, volume.shape, planes)
    (folder / metadata_file).write_text(ome_xml(99, images))
    for number, (path, volume) in enumerate(zip(paths, volumes, strict=True)):
        pointer = f'<BinaryOnly MetadataFile="{metadata_file}" UUID="{uuid(99)}"/>'
        xml = ome_xml(number, images if path.name == metadata_file else pointer)
        tifffile.imwrite(path, volume, photometric="minisblack", description=xml, metadata=None, **options)
    return paths


def micromanager(path, planes, summary, description="ImageJ=1.51\nhyperstack=true"):
    """`planes` maps (channel, slice, time, position) to uint16 pixels, which lie 162 bytes after their directory."""
    text = json.dumps({"MicroManagerVersion": "2.0.1", **summary}).encode()
    text += b" " * (len(text) % 2)
    settings, description = b'{"Camera": "Demo"}\0\0', description.encode() + b"\0"
    body, index = b"", b""
    for number, (place, plane) in enumerate(planes.items()):
        start = 40 + len(text) + len(body)
        after = start + 162 + plane.nbytes
        end = after + len(settings) + len(description) + len(description) % 2
        tags = [
            *((256, 4, 1, plane.shape[1]), (257, 4, 1, plane.shape[0]), (258, 3, 1, 16), (259, 3, 1, 1)),
            *((262, 3, 1, 1), (270, 2, len(description), after + len(settings)), (273, 4, 1, start + 162)),
            *((274, 3, 1, 1), (277, 3, 1, 1), (278, 4, 1, plane.shape[0]), (279, 4, 1, plane.nbytes)),
            *((296, 3, 1, 3), (51123, 2, len(settings) - 1, after)),
        ]
        directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        following = struct.pack("<I", end if number + 1 < len(planes) else 0)
        body += (directory + following + plane.tobytes() + settings + description).ljust(end - start, b"\0")
        index += struct.pack("<5I", *place, start)
    first = 40 + len(text)
    header = b"II*\0" + struct.pack(
        "<9I", first, 54773648, first + len(body), 483765892, 0, 99384722, 0, 2355492, len(text)
    )
    path.write_bytes(header + text + body + struct.pack("<II", 3453623, len(planes)) + index)
    return path


def lsm(path, volume, names, colours):
    """A ZCYX volume with 0.1 × 0.1 × 0.5 µm voxels. Each slice is followed by its thumbnail."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"] = 0x0400494C, info.nbytes
    for axis, size in zip(("Z", "Channels", "Y", "X", "Time"), (*volume.shape, 1), strict=True):
        info[f"Dimension{axis}"] = size
    info["VoxelSizeX"], info["VoxelSizeY"], info["VoxelSizeZ"] = 1e-7, 1e-7, 5e-7
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        for number, planes in enumerate(volume):
            tiff.write(
                planes, extratags=[(34412, "B", info.nbytes, info.tobytes())] * (number == 0), **options
            )
            tiff.write(planes[:, ::4, ::4], subfiletype=1, **options)
    content, blank = path.read_bytes(), info.tobytes()
    info["OffsetChannelColors"] = len(content)
    table = b"".join(bytes([*colour, 0]) for colour in colours)
    texts = b"".join(struct.pack("<I", len(name) + 1) + name.encode() + b"\0" for name in names)
    header = struct.pack("<6I", 24 + len(table + texts), len(names), len(names), 24, 24 + len(table), 0)
    path.write_bytes(content.replace(blank, info.tobytes()) + header + table + texts)
    return path


def _group(path, version, **ome):
    import zarr

    attributes = {"ome": {"version": "0.5", **ome}} if version == 3 and ome else ome
    return zarr.create_group(path, zarr_format=version, attributes=attributes)


def ome_image(path, data, version=3, levels=1, **more):
    """A CYX image."""
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "yx")]
    datasets = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [1, 2**n, 2**n]}]}
        for n in range(levels)
    ]
    multiscale = {"axes": axes, "datasets": datasets} | ({"version": "0.4"} if version == 2 else {})
    group = _group(path, version, multiscales=[multiscale], **more)
    for n in range(levels):
        names = list("cyx") if version == 3 else None
        group.create_array(str(n), data=np.array(data[:, :: 2**n, :: 2**n]), dimension_names=names)
    return path


def plate(path, images):
    columns = [{"name": str(n + 1)} for n in range(len(images))]
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(len(images))]
    _group(path, 3, plate={"version": "0.5", "rows": [{"name": "A"}], "columns": columns, "wells": wells})
    _group(path / "A", 3)
    for well, data in zip(wells, images, strict=True):
        _group(path / well["path"], 3, well={"images": [{"path": "0"}]})
        ome_image(path / well["path"] / "0", data)
    return path


def bioformats2raw(path, images):
    _group(path, 2, **{"bioformats2raw.layout": 3})
    _group(path / "OME", 2, series=[str(n) for n in range(len(images))])
    elements = (image_element(n, (1, *data.shape)) for n, data in enumerate(images))
    (path / "OME/METADATA.ome.xml").write_text(ome_xml(0, "".join(elements)))
    for number, data in enumerate(images):
        ome_image(path / str(number), data, version=2)
    return path
