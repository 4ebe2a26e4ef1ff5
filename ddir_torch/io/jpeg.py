"""JPEG, through Pillow."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from ddir_torch.io import exif
from ddir_torch.io.header import Header, Quantisation

_MODELS: dict[str, Any] = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}
_MODES = {("grey", 1): "L", ("rgb", 3): "RGB", ("cmyk", 4): "CMYK"}


def read_header(path: Path) -> Header:
    # Not Image.open: its own pixel limit would override the user's.
    with JpegImageFile(path) as image:
        header = Header(
            image.height,
            image.width,
            np.dtype(np.uint8),
            colours=len(image.getbands()),
            model=_MODELS[image.mode],
            dpi=image.info.get("dpi"),
            icc_profile=image.info.get("icc_profile"),
            exif=image.info.get("exif"),
            quantisation=_quantisation(image),
        )
    header = replace(header, tone=exif.tone_curve(header, is_photograph=True))
    return exif.upright_header(header)


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    for _ in indices:
        with JpegImageFile(path) as image:
            pixels = exif.upright_pixels(np.asarray(image), image.info.get("exif"))
        yield pixels


def can_hold(header: Header) -> bool:
    plain = (header.model, header.colours) in _MODES and not header.extras
    return plain and header.page_count == 1 and header.dtype == np.uint8


def write(file: BinaryIO, header: Header, pages: Iterator[np.ndarray]) -> None:
    mode = _MODES[header.model, header.colours]
    image = Image.frombytes(mode, (header.width, header.height), next(pages).tobytes())
    metadata = {"dpi": header.dpi, "icc_profile": header.icc_profile, "exif": header.exif}
    present: dict[str, Any] = {name: value for name, value in metadata.items() if value}
    image.save(file, "JPEG", quality=98, subsampling=0, **present)


def _quantisation(image: JpegImageFile) -> Quantisation | None:
    _, across, down, numbers = zip(*image.layer, strict=True)
    if not set(numbers) <= set(image.quantization):  # lossless, or tables after the first scan
        return None
    tables = np.array([image.quantization[number] for number in numbers], float)
    subsampling = ((max(down) // y, max(across) // x) for y, x in zip(down, across, strict=True))
    return Quantisation(tables.reshape(-1, 8, 8), tuple(subsampling))
