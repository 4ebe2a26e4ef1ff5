"""FITS, through astropy: the file's first image, with its header.

Rows keep their stored order, so a PSF from another FITS file is the same way up.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ddir_torch.extras import import_extra
from ddir_torch.io import logs
from ddir_torch.io.header import Header, Metadata

fits = import_extra("astropy.io.fits", extra="fits", purpose="a FITS file")
logs.listen_to("astropy")

_BLOCK = 2880
# Cards that describe the stored values, which change.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_NATIVE_INTEGERS = ("u1", "i2", "i4", "i8")


def read_header(path: Path) -> Header:
    _check_declared_sizes(path)
    with _opened(path) as (units, image):
        *stack, height, width = image.shape
        cards = image.header.copy()
        is_extension = image is not units[0]
        primary = units[0].header.copy() if is_extension and not units[0].size else None
        others = [
            f"the FITS extension {unit.name or number}"
            for number, unit in enumerate(units)
            if unit is not image and unit.size
        ]
        # A cube's planes are bands unless it says otherwise.
        third_axis = "Z" if str(cards.get("CTYPE3", "")).upper() == "Z" else "C"
        return Header(
            height,
            width,
            _page(image, 0).dtype.newbyteorder("="),
            stack_shape=tuple(stack),
            stack_axes=third_axis.rjust(len(stack), "Q") if stack else "",
            native={"fits": (primary, cards)},
            native_contents=("the FITS header",),
            unread=tuple(others),
        )


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    with _opened(path) as (_, image):
        for index in indices:
            yield _page(image, index).astype(header.dtype)


def can_hold(header: Header) -> bool:
    return header.samples == 1 and header.model == "grey" and header.dtype != np.float16


def kept_metadata(header: Header) -> set[Metadata]:
    return set()


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    primary, cards = header.native.get("fits", (None, fits.Header()))
    cards = _without_stale_cards(cards)
    if header.stack_axes.endswith("Z"):
        cards.setdefault("CTYPE3", "Z")
    # astropy works out the structural cards from an array that takes no memory.
    blank = np.broadcast_to(np.zeros((), header.dtype), header.array_shape)
    units = [(fits.PrimaryHDU if primary is None else fits.ImageHDU)(blank, cards)]
    if primary is not None:
        units.insert(0, fits.PrimaryHDU(header=_without_stale_cards(primary)))
    fits.HDUList(units).verify("silentfix+ignore")
    for unit in units:
        file.write(unit.header.tostring().encode("ascii", "replace"))
    for page in pages:
        file.write(_stored(page).data)
    file.write(bytes(-math.prod(header.array_shape) * header.dtype.itemsize % _BLOCK))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    with fits.open(path, memmap=False) as units:
        image = next((u for u in units if u.is_image and len(u.shape) >= 2), None)
        if image is None:
            raise ValueError("holds no image with two or more axes")
        yield units, image


def _check_declared_sizes(path: Path) -> None:
    """astropy seeks past each unit's data as it reads the header, which a vast size makes fail."""
    with path.open("rb") as file:
        while file.read(8) in (b"SIMPLE  ", b"XTENSION"):
            file.seek(-8, os.SEEK_CUR)
            cards = fits.Header.fromfile(file)
            shape = [cards.get(f"NAXIS{n}", 0) for n in range(cards.get("NAXIS", 0), 0, -1)]
            if cards.data_size > path.stat().st_size - file.tell():
                raise ValueError(
                    f"is cut short: it declares {'×'.join(map(str, shape))} values, "
                    f"but has {path.stat().st_size:,} bytes"
                )
            file.seek(cards.data_size_padded, os.SEEK_CUR)


def _page(image: Any, index: int) -> np.ndarray:
    position = tuple(int(i) for i in np.unravel_index(index, image.shape[:-2]))
    return np.asarray(image.section[(*position, slice(None), slice(None))])


def _without_stale_cards(cards: Any) -> Any:
    cards = cards.copy()
    for name in _STALE_CARDS:
        cards.remove(name, ignore_missing=True, remove_all=True)
    return cards


def _stored(page: np.ndarray) -> np.ndarray:
    """Big-endian. An integer type that FITS lacks is offset by BZERO, which flips its top bit."""
    if page.dtype.kind != "f" and page.dtype.str[1:] not in _NATIVE_INTEGERS:
        bits = page.view(f"u{page.itemsize}")
        page = bits ^ bits.dtype.type(1 << (8 * page.itemsize - 1))
    return np.ascontiguousarray(page, page.dtype.newbyteorder(">"))
