"""The EXIF orientation: pictures are read upright, as a viewer shows them."""

from dataclasses import replace

import numpy as np
from PIL import Image

from ddir_torch.io.header import Header

ORIENTATION = 274


def orientation(exif: bytes | None) -> int:
    return _parsed(exif).get(ORIENTATION, 1)


def with_orientation(exif: bytes | None, value: int) -> bytes:
    tags = _parsed(exif)
    tags[ORIENTATION] = value
    return tags.tobytes()


def upright_header(header: Header) -> Header:
    turn = orientation(header.exif)
    if turn == 1:
        return header
    header = replace(header, exif=with_orientation(header.exif, 1))
    if turn not in (5, 6, 7, 8):
        return header
    dpi = (header.dpi[1], header.dpi[0]) if header.dpi else None
    return replace(header, height=header.width, width=header.height, dpi=dpi)


def upright_pixels(pixels: np.ndarray, exif: bytes | None) -> np.ndarray:
    turn = orientation(exif)
    if turn in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if turn in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if turn in (3, 4, 7, 8) else pixels


def _parsed(exif: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if exif:
        tags.load(exif)
    return tags
