"""The tags that an output takes over from its input, and EXIF inside a TIFF."""

import re
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

from PIL import Image
from PIL.ExifTags import IFD
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, TIFF, TiffFile, TiffPage, TiffTag, TiffWriter

from ddir_torch.io import exif
from ddir_torch.io.header import Header

DESCRIPTION, SOFTWARE, XMP = 270, 305, 700
_ICC_PROFILE = 34675
# How the samples are stored, their range, and the pixel size: all stated anew.
_LAYOUT = {254, 255, *range(256, 267), 273, *range(277, 285), 288, 289, 292, 293, 296, 297, 317}
_LAYOUT |= {320, *range(322, 329), 330, *range(338, 342), 347, *range(512, 533), 32997, 32998}
# What the header has fields for.
_IN_THE_HEADER = {exif.ORIENTATION, XMP, _ICC_PROFILE, IFD.Exif, IFD.GPSInfo}
# Make, Model, DateTime, Artist and Copyright, which EXIF shares with TIFF.
_SHARED_WITH_EXIF = {271, 272, 306, 315, 33432}
# These point into the file (MetaMorph, Olympus, Zeiss, DNG) or hold its old pixels (Photoshop).
_IMMOVABLE = {400, 33560, *range(33628, 33632), 34412, 37724, 40965, 50740}
_MAY_BE_OFFSETS = (DATATYPE.LONG, DATATYPE.LONG8)
_ONLY_A_SHAPE = re.compile(rb'{"shape": [][\d, ]*}[\0 ]*')  # tifffile's description
_NAMES = {
    DESCRIPTION: "the TIFF description",
    **dict.fromkeys((50838, 50839), "ImageJ's colours, labels and properties"),
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737), "the georeferencing"),
}


class Tag(NamedTuple):
    code: int
    type: int
    value: bytes  # as stored, in the file's byte order


@dataclass(frozen=True)
class Original:
    """What only a TIFF can carry on from a TIFF."""

    offsets: tuple[int, ...]  # of each page's directory
    options: dict[str, Any]  # for `TiffWriter.write`
    byteorder: Any
    bigtiff: bool
    tags: tuple[tuple[Tag, ...], ...]  # of the first page, or of each if they have their own


def movable_tags(page: TiffPage) -> tuple[Tag, ...]:
    tags, file = [], page.parent.filehandle
    for tag in page.tags.values():
        if tag.code not in _LAYOUT and tag.code not in _IN_THE_HEADER and _is_movable(tag):
            file.seek(tag.valueoffset)
            tags.append(Tag(tag.code, int(tag.dtype), file.read(tag.valuebytecount)))
    return tuple(tag for tag in tags if tag.value.strip(b"\0") or tag.type != DATATYPE.ASCII)


def immovable_names(page: TiffPage) -> list[str]:
    tags = (tag for tag in page.tags.values() if tag.code not in _LAYOUT | _IN_THE_HEADER)
    return [f"the TIFF tag {tag.name}" for tag in tags if not _is_movable(tag)]


def names(tags: tuple[Tag, ...]) -> tuple[str, ...]:
    """In words, those that another format would lose."""
    telling = (tag for tag in tags if not _ONLY_A_SHAPE.fullmatch(tag.value))
    codes = [tag.code for tag in telling if tag.code not in (SOFTWARE, *_SHARED_WITH_EXIF)]
    words = (_NAMES.get(code, f"the TIFF tag {TIFF.TAGS.get(code, str(code))}") for code in codes)
    return tuple(dict.fromkeys(words))


def read_exif(tiff: TiffFile, page: TiffPage) -> bytes | None:
    """The tags that a JPEG would hold as EXIF."""
    codes = {exif.ORIENTATION, IFD.Exif, IFD.GPSInfo, *_SHARED_WITH_EXIF}
    if not any(code in page.tags for code in codes):
        return None
    stored = Image.Exif()
    stored.bigtiff, stored.endian = tiff.is_bigtiff, tiff.byteorder
    with open(tiff.filehandle.path, "rb") as file:
        stored.load_from_fp(file, page.offset)
        found = {code: value for code, value in exif.nested(stored).items() if code in codes}
    if found.get(exif.ORIENTATION) == 1:
        del found[exif.ORIENTATION]
    return exif.with_tags(None, found) if found else None


def header_tags(tiff: TiffWriter, header: Header, present: set[int]) -> list[tuple]:
    """The EXIF and XMP as tags for the first page. EXIF's own directories are written here."""
    tags: list[tuple] = [(XMP, DATATYPE.BYTE, None, header.xmp, True)] if header.xmp else []
    for code, value in exif.writable(exif.nested(exif.parsed(header.exif))).items():
        if isinstance(value, dict):
            # By name, as tifffile refuses these codes.
            tags.append((TIFF.TAGS[code], DATATYPE.LONG, 1, _append(tiff, code, value), True))
        elif code == exif.ORIENTATION and value in range(2, 9):
            tags.append((code, DATATYPE.SHORT, 1, value, False))
        elif code in {DESCRIPTION, *_SHARED_WITH_EXIF} - present and isinstance(value, str):
            # Pillow decodes as Latin-1, so this restores the bytes.
            tags.append((TIFF.TAGS[code], DATATYPE.ASCII, 0, value.encode("latin-1"), True))
    return tags


def as_extratags(tags: tuple[Tag, ...]) -> list[tuple]:
    # By name, a description may come twice, as Micro-Manager's does.
    codes = (TIFF.TAGS[tag.code] if tag.code == DESCRIPTION else tag.code for tag in tags)
    return [(code, tag.type, None, tag.value, True) for code, tag in zip(codes, tags, strict=True)]


def _is_movable(tag: TiffTag) -> bool:
    is_unknown_pointer = tag.code not in TIFF.TAGS and tag.dtype in _MAY_BE_OFFSETS
    is_directory = tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8)
    return not (tag.code in _IMMOVABLE or is_unknown_pointer or is_directory)


def _append(tiff: TiffWriter, code: int, entries: dict[int, Any]) -> int:
    """Write a directory at the file's end, and return its offset."""
    layout, file = tiff.tiff, tiff.filehandle
    start = b"II" if layout.byteorder == "<" else b"MM"
    directory = ImageFileDirectory_v2(prefix=start, group=code)
    if layout.is_bigtiff:
        directory = ImageFileDirectory_v2(b"II+\0" + struct.pack("<HHQ", 8, 0, 0), start, code)
    directory.update(entries)
    file.seek(0, 2)
    offset = file.tell()
    content = directory.tobytes(offset)
    file.write(content + bytes(len(content) % 2))
    return offset
