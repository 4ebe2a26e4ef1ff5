"""The tags that an output takes over from its input, and EXIF inside a TIFF."""

import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from PIL.ExifTags import IFD
from tifffile import DATATYPE, TIFF, TiffFile, TiffPage, TiffTag, TiffWriter

from ddir_torch.io import directories, exif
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
_RATIONALS: dict[int, str] = {DATATYPE.RATIONAL: "u4", DATATYPE.SRATIONAL: "i4"}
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
    with open(tiff.filehandle.path, "rb") as file:
        stored = directories.read(file, page.offset, tiff.byteorder, tiff.is_bigtiff)
    if page.tags.valueof(exif.ORIENTATION) == 1:
        codes.remove(exif.ORIENTATION)
    found = {code: entry for code, entry in stored.items() if code in codes}
    return exif.with_entries(None, found) if found else None


def header_tags(tiff: TiffWriter, header: Header, present: set[int]) -> list[tuple]:
    """The EXIF and XMP as tags for the first page. EXIF's own directories are written here."""
    tags: list[tuple] = [(XMP, DATATYPE.BYTE, None, header.xmp, True)] if header.xmp else []
    layout, file = tiff.tiff, tiff.filehandle
    for code, entry in exif.entries(header.exif).items():
        if isinstance(entry, dict):
            file.seek(0, os.SEEK_END)
            # By name, as tifffile refuses these codes.
            tags.append((TIFF.TAGS[code], DATATYPE.LONG, 1, file.tell(), True))
            file.write(directories.encode(entry, file.tell(), layout.byteorder, layout.is_bigtiff))
        elif code not in {XMP, _ICC_PROFILE, *_LAYOUT, *_IMMOVABLE, *present}:
            kind = entry.type if entry.type in TIFF.DATA_FORMATS else DATATYPE.ASCII
            tag = Tag(code, kind, entry.stored(layout.byteorder))
            tags.append(_extratag(tag, layout.byteorder, is_once=code != exif.ORIENTATION))
    return tags


def as_extratags(tiff: TiffWriter, tags: tuple[Tag, ...]) -> list[tuple]:
    return [_extratag(tag, tiff.tiff.byteorder) for tag in tags]


def _extratag(tag: Tag, byteorder: str, is_once: bool = True) -> tuple:
    if tag.type in _RATIONALS:  # as bytes, tifffile would count each one twice
        words = np.frombuffer(tag.value, byteorder + _RATIONALS[tag.type]).tolist()
        return tag.code, tag.type, len(words) // 2, words, is_once
    # By name, a description may come twice, as Micro-Manager's does.
    name = TIFF.TAGS[tag.code] if tag.code == DESCRIPTION else tag.code
    return name, tag.type, None, tag.value, is_once


def _is_movable(tag: TiffTag) -> bool:
    is_unknown_pointer = tag.code not in TIFF.TAGS and tag.dtype in _MAY_BE_OFFSETS
    is_directory = tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8)
    return not (tag.code in _IMMOVABLE or is_unknown_pointer or is_directory)
