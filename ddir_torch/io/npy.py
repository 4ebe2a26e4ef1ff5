"""NumPy arrays: (..., H, W) is grey pages, and a last axis of 1, 3 or 4 is the channels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ddir_torch.io.header import Header, Metadata

_MOST_CHANNELS = 16  # a last axis this short is more likely channels than a picture's width


def read_header(path: Path) -> Header:
    array = _mapped(path)
    if array.ndim < 2:
        raise ValueError(f"has shape {array.shape}; an image needs at least two axes")
    has_channels = array.ndim > 2 and array.shape[-1] in (1, 3, 4)
    *stack, height, width, samples = array.shape if has_channels else (*array.shape, 1)
    notes = []
    if stack and width <= _MOST_CHANNELS < height and not has_channels:
        notes.append(
            f"took its last axis, of {width}, for the width; if it is the channels, move it first"
        )
    return Header(
        height,
        width,
        array.dtype.newbyteorder("="),
        colours=min(samples, 3),
        extras=int(samples == 4),
        stack_shape=tuple(stack),
        model="grey" if samples == 1 else "rgb",
        native={"npy": array.shape},
        notes=tuple(notes),
    )


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    for index in indices:
        # A new map for each page, or the pages already read would stay resident.
        page = _mapped(path)[np.unravel_index(index, header.stack_shape)]
        yield np.array(page, dtype=header.dtype)


def can_hold(header: Header) -> bool:
    return True


def kept_metadata(header: Header) -> set[Metadata]:
    return set()


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    shape = header.native.get("npy", header.array_shape)
    layout = {"descr": header.dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, layout)
    for page in pages:
        file.write(np.ascontiguousarray(page).data)


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"is cut short or is not an array of numbers ({error})") from error
