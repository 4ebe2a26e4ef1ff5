"""What EXIF says of orientation and tone. Pictures are read upright, as a viewer shows them."""

import re
import struct
from dataclasses import replace
from io import BytesIO

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from ddir_torch.io import directories, tone
from ddir_torch.io.directories import SHORT, Directory, Entry
from ddir_torch.io.header import Header

ORIENTATION = 274
PREFIX = b"Exif\0\0"
_STARTS = {"<": b"II*\0", ">": b"MM\0*"}
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>\s*))([1-8])""")
_SRGB_COLOUR_SPACE = 1
_INTEROPERABILITY_INDEX, _ADOBE_RGB_INDEX, _ADOBE_RGB_GAMMA = 1, "R03", 563 / 256


def parsed(exif: bytes | None) -> Image.Exif:
    """The tags; none if they are damaged, which is no reason to refuse a picture."""
    tags = Image.Exif()
    try:
        tags.load(exif or b"")
    except (SyntaxError, struct.error):
        return Image.Exif()
    return tags


def entries(exif: bytes | None) -> Directory:
    """The tags as they are stored, without the thumbnail."""
    content = (exif or b"").removeprefix(PREFIX)
    if len(content) < 8 or content[:4] not in _STARTS.values():
        return {}
    byteorder = _byteorder(content)
    [offset] = struct.unpack_from(f"{byteorder}I", content, 4)
    return directories.read(BytesIO(content), offset, byteorder)


def with_entries(exif: bytes | None, changes: Directory) -> bytes:
    byteorder = _byteorder((exif or b"").removeprefix(PREFIX))  # a maker's note may rely on it
    start = PREFIX + _STARTS[byteorder] + struct.pack(f"{byteorder}I", 8)
    return start + directories.encode(entries(exif) | changes, 8, byteorder)


def orientation(header: Header) -> int:
    """From the EXIF or, where that says nothing, the XMP."""
    in_xmp = _XMP_ORIENTATION.search(header.xmp or b"")
    turn = parsed(header.exif).get(ORIENTATION, int(in_xmp[2]) if in_xmp else 1)
    return turn if turn in range(1, 9) else 1


def upright_header(header: Header) -> Header:
    if (turn := orientation(header)) == 1:
        return header
    header = replace(
        header,
        turn=turn,
        exif=header.exif and with_entries(header.exif, {ORIENTATION: Entry.of(SHORT, 1)}),
        xmp=header.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", header.xmp),
    )
    if turn not in (5, 6, 7, 8):
        return header
    dpi = (header.dpi[1], header.dpi[0]) if header.dpi else None
    voxel = header.voxel_size._replace(y=header.voxel_size.x, x=header.voxel_size.y)
    return replace(header, height=header.width, width=header.height, dpi=dpi, voxel_size=voxel)


def upright_pixels(pixels: np.ndarray, turn: int) -> np.ndarray:
    if turn in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if turn in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if turn in (3, 4, 7, 8) else pixels


def tone_curve(header: Header, *, is_photograph: bool) -> tone.ToneCurve | None:
    """The curve that the ICC profile states or, without one, the EXIF.

    Scientific cameras name their maker too, so that counts only where `is_photograph`.
    """
    if header.model not in ("grey", "rgb"):
        return None
    if header.icc_profile:
        return tone.from_icc_profile(header.icc_profile)
    tags = parsed(header.exif)
    details, evidence = tags.get_ifd(IFD.Exif), "its camera EXIF"
    if details.get(Base.ColorSpace) == _SRGB_COLOUR_SPACE:
        return tone.srgb(evidence)
    if Base.Gamma in details:
        return tone.power_law(float(details[Base.Gamma]), evidence)
    interoperability = tags.get_ifd(IFD.Interop) if IFD.Interop in details else {}
    if interoperability.get(_INTEROPERABILITY_INDEX) == _ADOBE_RGB_INDEX:
        return tone.power_law(_ADOBE_RGB_GAMMA, evidence)
    from_a_camera = Base.Make in tags or Base.Model in tags or Base.ExposureTime in details
    return tone.srgb(evidence) if from_a_camera and is_photograph else None


def _byteorder(content: bytes) -> str:
    return ">" if content.startswith(b"MM") else "<"
