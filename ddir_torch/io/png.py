"""PNG. Pillow reads the header; libpng does the pixels, as Pillow has no 16-bit colour."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from ddir_torch.io import exif, tone
from ddir_torch.io.header import Header

_END_OF_IHDR = 33
_BIT_DEPTH_AT = 24
_INCHES_PER_METRE = 1 / 0.0254
_KEPT_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"sCAL", b"pHYs")


def read_header(path: Path) -> Header:
    with path.open("rb") as file, PngImageFile(file) as image:
        if image.n_frames > 1:
            raise ValueError(f"is an animation of {image.n_frames} frames; save it as a TIFF stack")
        file.seek(_BIT_DEPTH_AT)
        depth, colour_type = file.read(2)
        coloured, alpha = colour_type & 2, colour_type & 4 or "transparency" in image.info
        header = Header(
            image.height,
            image.width,
            np.dtype(np.uint16 if depth == 16 else np.uint8),
            colours=3 if coloured else 1,
            extras=1 if alpha else 0,
            model="rgb" if coloured else "grey",
            dpi=image.info.get("dpi"),
            icc_profile=image.info.get("icc_profile"),
            exif=image.info.get("exif"),
            native={"png": _kept_chunks(file)},
        )
    if header.dpi:
        del header.native["png"][b"pHYs"]  # written from dpi, which turns with the picture
    return exif.upright_header(replace(header, tone=_tone_curve(header)))


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    with PngImageFile(path) as image:
        tags = image.info.get("exif")
    for _ in indices:
        yield exif.upright_pixels(imagecodecs.png_decode(path.read_bytes()), tags)


def can_hold(header: Header) -> bool:
    plain = header.model in ("grey", "rgb") and header.colours in (1, 3) and header.extras <= 1
    return plain and header.page_count == 1 and header.dtype in (np.uint8, np.uint16)


def write(file: BinaryIO, header: Header, pages: Iterator[np.ndarray]) -> None:
    chunks = dict(header.native.get("png", {}))
    if header.dpi:
        x, y = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in header.dpi)
        chunks[b"pHYs"] = struct.pack(">IIB", x, y, 1)
    if header.icc_profile:
        chunks[b"iCCP"] = b"ICC\0\0" + zlib.compress(header.icc_profile)
    if header.exif:
        chunks[b"eXIf"] = header.exif.removeprefix(b"Exif\0\0")
    encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(next(pages)), level=3))
    file.write(encoded[:_END_OF_IHDR])
    for kind, body in chunks.items():
        checksum = zlib.crc32(kind + body)
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum))
    file.write(encoded[_END_OF_IHDR:])


def _tone_curve(header: Header) -> tone.ToneCurve | None:
    """From the first chunk present, in the PNG standard's order of precedence."""
    chunks = header.native["png"]
    if len(chunks.get(b"cICP", b"")) == 4:
        return tone.video_curve(chunks[b"cICP"][1], "its cICP chunk")
    if not header.icc_profile and b"sRGB" in chunks:
        return tone.srgb("its sRGB chunk")
    if not header.icc_profile and (exponent := int.from_bytes(chunks.get(b"gAMA", b""))):
        return tone.power_law(100_000 / exponent, "its gAMA chunk")
    return exif.tone_curve(header, is_photograph=header.dtype == np.uint8)


def _kept_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """The chunks that say how values map to colours and pixels to lengths."""
    chunks: dict[bytes, bytes] = {}
    file.seek(_END_OF_IHDR)
    while True:
        length, kind = struct.unpack(">I4s", file.read(8))
        if kind == b"IDAT":
            return chunks
        body = file.read(length + 4)[:length]
        if kind in _KEPT_CHUNKS:
            chunks[kind] = body
