"""PNG. libpng does the pixels, as Pillow has no 16-bit colour."""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from ddir_torch.io import exif, logs, tone
from ddir_torch.io.header import Header, Metadata, VoxelSize, to_file_type

logs.listen_to("imagecodecs")

Chunk = tuple[bytes, bytes]  # its type and its content

_SIGNATURE_LENGTH, _END_OF_IHDR = 8, 33
_METRES_PER_INCH = 0.0254
_LARGEST_INFLATED = 2**26  # of a profile or a text
# On photographs, twice as fast as trying every filter, and smaller.
_FAST: dict[str, Any] = {
    "level": 3,
    "strategy": imagecodecs.PNG.STRATEGY.RLE,
    "filter": imagecodecs.PNG.FILTER.PAETH,
}
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_XMP_KEYWORD = b"XML:com.adobe.xmp"
# ImageMagick's way, from before PNG had a place for these.
_RAW_PROFILE = re.compile(rb"Raw profile type (exif|APP1|xmp)")


def read_header(path: Path) -> Header:
    chunks = list(_chunks(path))
    single = dict(chunks)
    if (frames := int.from_bytes(single.get(b"acTL", b"")[:4])) > 1:
        raise ValueError(f"is an animation of {frames} frames; save it as a TIFF stack")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", single[b"IHDR"])
    x, y, in_metres = struct.unpack(">IIB", single.get(b"pHYs", bytes(9)))
    dpi = (x * _METRES_PER_INCH, y * _METRES_PER_INCH) if in_metres and x and y else None
    blocks = dict(filter(None, map(_metadata_block, chunks)))
    # A pHYs in metres is written anew, as it turns with the picture.
    copied = [c for c in chunks if _is_copied(c) and not (c[0] == b"pHYs" and in_metres)]
    profile = single.get(b"iCCP", b"").partition(b"\0")[2][1:]
    header = Header(
        height,
        width,
        np.dtype(np.uint16 if depth == 16 else np.uint8),
        colours=3 if colour_type & 2 else 1,
        extras=int(bool(colour_type & 4) or b"tRNS" in single),
        model="rgb" if colour_type & 2 else "grey",
        dpi=dpi,
        voxel_size=VoxelSize.from_dpi(dpi),
        icc_profile=_inflated(profile) or None,
        exif=single.get(b"eXIf") or blocks.get(Metadata.EXIF),
        xmp=blocks.get(Metadata.XMP),
        native={"png": copied},
        native_contents=tuple(dict.fromkeys(map(_chunk_name, copied))),
    )
    return exif.upright_header(replace(header, tone=_tone_curve(header)))


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    for _ in indices:
        yield exif.upright_pixels(imagecodecs.png_decode(path.read_bytes()), header.turn)


def can_hold(header: Header) -> bool:
    plain = header.model in ("grey", "rgb") and header.colours in (1, 3) and header.extras <= 1
    return plain and header.page_count == 1 and header.dtype in (np.uint8, np.uint16)


def kept_metadata(header: Header) -> set[Metadata]:
    kept = {Metadata.ICC_PROFILE, Metadata.EXIF, Metadata.XMP}
    return kept | {Metadata.PIXEL_SIZE} if _pixels_per_metre(header) else kept


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    chunks = list(header.native.get("png", ()))
    if counts := _pixels_per_metre(header):
        chunks = [chunk for chunk in chunks if chunk[0] != b"pHYs"]
        chunks.append((b"pHYs", struct.pack(">IIB", *counts, 1)))
    if header.icc_profile:
        chunks.append((b"iCCP", b"ICC\0\0" + zlib.compress(header.icc_profile)))
    if header.exif:
        chunks.append((b"eXIf", header.exif.removeprefix(exif.PREFIX)))
    if header.xmp:
        chunks.append((b"iTXt", _XMP_KEYWORD + bytes(5) + header.xmp))
    pixels = next(pages)
    if header.bits:  # PNG fills its range, and says how many bits count
        pixels = to_file_type(pixels * np.float32(65535 / header.full_scale), header.dtype)
        chunks.append((b"sBIT", bytes([header.bits] * header.samples)))
    encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(pixels), **_FAST))
    file.write(encoded[:_END_OF_IHDR])
    for kind, body in chunks:
        checksum = zlib.crc32(kind + body)
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum))
    file.write(encoded[_END_OF_IHDR:])


def _tone_curve(header: Header) -> tone.ToneCurve | None:
    """From the first chunk present, in the PNG standard's order of precedence."""
    chunks = dict(header.native["png"])
    if len(chunks.get(b"cICP", b"")) == 4:
        return tone.video_curve(chunks[b"cICP"][1], "its cICP chunk")
    if not header.icc_profile and b"sRGB" in chunks:
        return tone.srgb("its sRGB chunk")
    if not header.icc_profile and (exponent := int.from_bytes(chunks.get(b"gAMA", b""))):
        return tone.power_law(100_000 / exponent, "its gAMA chunk")
    return exif.tone_curve(header, is_photograph=header.dtype == np.uint8)


def _chunks(path: Path) -> Iterator[Chunk]:
    """Every sound chunk but the pixels. libpng speaks up about the others."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(_SIGNATURE_LENGTH)
        while len(start := file.read(8)) == 8 and start[4:] != b"IEND":
            length, kind = struct.unpack(">I4s", start)
            if file.tell() + length > size:
                raise ValueError("is cut short or damaged: a chunk runs past its end")
            if kind == b"IDAT":
                file.seek(length + 4, 1)
            elif zlib.crc32(kind + (body := file.read(length))) == int.from_bytes(file.read(4)):
                yield kind, body


def _is_copied(chunk: Chunk) -> bool:
    kind = chunk[0]
    # The standard marks what stays true of changed pixels with a small last letter.
    still_holds = kind[:1].islower() and kind[3:].islower()
    is_lifted = kind == b"eXIf" or _metadata_block(chunk)
    return (still_holds or kind in (*_COLOUR, b"sCAL", b"pCAL")) and not is_lifted


def _chunk_name(chunk: Chunk) -> str:
    return "the PNG's text" if chunk[0] in _TEXT else f"the {chunk[0].decode('latin-1')} chunk"


def _metadata_block(chunk: Chunk) -> tuple[Metadata, bytes] | None:
    """The EXIF or XMP in a chunk of text."""
    kind, (keyword, _, text) = chunk[0], chunk[1].partition(b"\0")
    if kind not in _TEXT or not (keyword == _XMP_KEYWORD or _RAW_PROFILE.fullmatch(keyword)):
        return None
    if kind == b"zTXt":
        text = _inflated(text[1:])
    elif kind == b"iTXt":
        is_compressed, text = text[:1] == b"\1", text[2:].split(b"\0", 2)[-1]
        text = _inflated(text) if is_compressed else text
    if keyword != _XMP_KEYWORD:  # a name, a length and hexadecimal digits
        try:
            text = bytes.fromhex(b"".join(text.split()[2:]).decode())
        except ValueError:
            return None
    return (Metadata.XMP if keyword.endswith(b"xmp") else Metadata.EXIF), text


def _inflated(content: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(content, _LARGEST_INFLATED)
    except zlib.error:
        return b""


def _pixels_per_metre(header: Header) -> list[int]:
    counts = [round(dots / _METRES_PER_INCH) for dots in header.resolution or ()]
    return counts if all(0 < count < 2**31 for count in counts) else []
