"""JPEG, through Pillow."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import Base
from PIL.JpegImagePlugin import JpegImageFile

from ddir_torch.io import exif
from ddir_torch.io.directories import RATIONAL, SHORT, Directory, Entry
from ddir_torch.io.header import Header, Metadata, VoxelSize

_MODELS: dict[str, Any] = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}
_MODES = {("grey", 1): "L", ("rgb", 3): "RGB", ("cmyk", 4): "CMYK"}
_JFIF_UNITS_PER_INCH, _EXIF_UNITS_PER_INCH = {1: 1.0, 2: 2.54}, {2: 1.0, 3: 2.54}
_LARGEST_JFIF_DENSITY = 2**16 - 1
_LARGEST_LONG = 2**32 - 1
_LARGEST_PAYLOAD = 65_400  # of a segment, with room for its name and a resolution
# By the start of their content: what is written anew, and what is copied.
_REWRITTEN = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"http://ns.adobe.com/xap/")
_COPIED = {"COM": (0xFFFE, "the JPEG comment"), "APP13": (0xFFED, "the IPTC record")}


def read_header(path: Path) -> Header:
    # Not Image.open: its own pixel limit would override the user's.
    with JpegImageFile(path) as image:
        segments = [(kind, body) for kind, body in image.applist if not body.startswith(_REWRITTEN)]
        copied = [(*_COPIED[kind], body) for kind, body in segments if kind in _COPIED]
        unread = (_segment_name(kind, body) for kind, body in segments if kind not in _COPIED)
        dpi = _resolution(image)
        header = Header(
            image.height,
            image.width,
            np.dtype(np.uint8),
            colours=len(image.getbands()),
            model=_MODELS[image.mode],
            dpi=dpi,
            voxel_size=VoxelSize.from_dpi(dpi),
            icc_profile=image.info.get("icc_profile"),
            exif=image.info.get("exif"),
            xmp=image.info.get("xmp"),
            native={"jpeg": [(marker, body) for marker, _, body in copied]},
            native_contents=tuple(dict.fromkeys(words for _, words, _ in copied)),
            unread=tuple(dict.fromkeys(unread)),
        )
    header = replace(header, tone=exif.tone_curve(header, is_photograph=True))
    return exif.upright_header(header)


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    for _ in indices:
        with JpegImageFile(path) as image:
            pixels = exif.upright_pixels(np.asarray(image), header.turn)
        yield pixels


def can_hold(header: Header) -> bool:
    plain = (header.model, header.colours) in _MODES and not header.extras
    return plain and header.page_count == 1 and header.dtype == np.uint8


def kept_metadata(header: Header) -> set[Metadata]:
    blocks = {Metadata.EXIF: header.exif, Metadata.XMP: header.xmp}
    fitting = {kind for kind, block in blocks.items() if len(block or b"") <= _LARGEST_PAYLOAD}
    if "jpeg" in header.native and header.turn == 1:  # they did fit
        fitting = set(blocks)
    if max(header.resolution or [0]) <= _LARGEST_LONG:
        fitting.add(Metadata.PIXEL_SIZE)
    return {Metadata.ICC_PROFILE, *fitting}


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    mode, kept = _MODES[header.model, header.colours], kept_metadata(header)
    dpi = header.resolution if Metadata.PIXEL_SIZE in kept else None
    image = Image.frombytes(mode, (header.width, header.height), next(pages).tobytes())
    tags = header.exif if Metadata.EXIF in kept else None
    if dpi and not 1 <= min(dpi) <= max(dpi) <= _LARGEST_JFIF_DENSITY:
        tags, dpi = exif.with_entries(tags, _as_exif(dpi)), None
    metadata = {
        "dpi": dpi,
        "icc_profile": header.icc_profile,
        "exif": tags and exif.PREFIX + tags.removeprefix(exif.PREFIX),
        "xmp": header.xmp if Metadata.XMP in kept else None,
        "extra": b"".join(
            struct.pack(">HH", marker, len(body) + 2) + body
            for marker, body in header.native.get("jpeg", ())
        ),
    }
    present: dict[str, Any] = {key: value for key, value in metadata.items() if value}
    image.save(file, "JPEG", quality=98, subsampling=0, **present)


def _resolution(image: JpegImageFile) -> tuple[float, float] | None:
    """Pillow's own says 72 dpi where the file says nothing."""
    per_inch = _JFIF_UNITS_PER_INCH.get(image.info.get("jfif_unit", 0))
    counts: Any = image.info.get("jfif_density")
    if not per_inch:
        tags = exif.parsed(image.info.get("exif"))
        per_inch = _EXIF_UNITS_PER_INCH.get(tags.get(Base.ResolutionUnit, 2))
        counts = tags.get(Base.XResolution), tags.get(Base.YResolution)
    try:
        x, y = (float(count) * (per_inch or 0) for count in counts)
    except (TypeError, ValueError):
        return None
    return (x, y) if x > 0 and y > 0 else None


def _as_exif(dpi: tuple[float, float]) -> Directory:
    stated: Directory = {Base.ResolutionUnit: Entry.of(SHORT, 2)}
    for code, dots in zip((Base.XResolution, Base.YResolution), dpi, strict=True):
        scale = _LARGEST_LONG / max(dots, 1)
        stated[code] = Entry.of(RATIONAL, round(dots * int(scale)), int(scale))
    return stated


def _segment_name(kind: str, body: bytes) -> str:
    if body.startswith(b"MPF\0"):
        return "its further pictures, such as a preview or a gain map"
    label = re.match(rb"[!-~]{2,40}", body)
    return f"the JPEG segment {kind}" + (f" ({label[0].decode()})" if label else "")
