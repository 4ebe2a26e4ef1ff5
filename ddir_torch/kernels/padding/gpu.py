"""Padding and its adjoint, a launch each, and without atomics."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import CIRCULAR, SYMMETRIC, kernel, launch, source, tile_corner, tiles
from . import MODES, as_volumes, resized

_ROWS, _COLUMNS = 8, 64


def pad(images: Tensor, margins: Sequence[int], mode: str) -> Tensor:
    out = resized(images, margins, 1)
    return _run(_pad, images, out, as_volumes(images, margins)[1:], mode)


def fold(images: Tensor, margins: Sequence[int], mode: str) -> Any:
    out = resized(images, margins, -1)
    sizes = as_volumes(out, margins)[1:]
    if mode == "replicate" or any(n >= sizes[i // 2] for i, n in enumerate(sizes[3:])):
        return NotImplemented  # a margin holds more than one copy of a pixel
    return _run(_fold, images, out, sizes, mode)


def _run(function: Any, images: Tensor, out: Tensor, sizes: Sequence[int], mode: str) -> Tensor:
    programs = out.shape[:-2].numel() * tiles(out.shape[-2], out.shape[-1], _ROWS, _COLUMNS)
    constants = {"MODE": MODES.index(mode), "ROWS": _ROWS, "COLUMNS": _COLUMNS}
    launch(function, programs, images, out, *sizes, **constants)
    return out


@kernel
def _pad(
    images, out, depth, height, width, front, back, top, bottom, left, right,
    MODE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    deep, tall, wide = front + depth + back, top + height + bottom, left + width + right
    plane, first_y, first_x = tile_corner(tall, wide, ROWS, COLUMNS)
    y, x = first_y + tl.arange(0, ROWS)[:, None], first_x + tl.arange(0, COLUMNS)[None, :]
    from_plane = plane // deep * depth + source(plane % deep - front, depth, MODE)
    at = (from_plane * height + source(y - top, height, MODE)) * width
    values = tl.load(images + at + source(x - left, width, MODE))
    tl.store(out + (plane * tall + y) * wide + x, values, (y < tall) & (x < wide))


@triton.jit
def _copy_of(index, size, before, after, SIDE: tl.constexpr, MODE: tl.constexpr):
    """Where `index` lies on the padded axis, before (−1), in (0) or after (1) the frame, if so."""
    if SIDE == 0:
        place, is_there = index, index < size
    else:
        if MODE == CIRCULAR:
            place = index + SIDE * size
        elif MODE == SYMMETRIC:
            place = (SIDE + 1) * size - 1 - index
        else:
            place = (SIDE + 1) * (size - 1) - index
        if SIDE < 0:
            is_there = (index < size) & (place < 0) & (place >= -before)
        else:
            is_there = (index < size) & (place >= size) & (place < size + after)
    return place + before, is_there


@kernel
def _fold(
    images, out, depth, height, width, front, back, top, bottom, left, right,
    MODE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    deep, tall, wide = front + depth + back, top + height + bottom, left + width + right
    plane, first_y, first_x = tile_corner(height, width, ROWS, COLUMNS)
    y, x = first_y + tl.arange(0, ROWS)[:, None], first_x + tl.arange(0, COLUMNS)[None, :]
    total = tl.zeros((ROWS, COLUMNS), images.dtype.element_ty)
    for k in tl.static_range(-1, 2):
        z, has_plane = _copy_of(plane % depth, depth, front, back, k, MODE)
        if has_plane:
            for j in tl.static_range(-1, 2):
                row, has_row = _copy_of(y, height, top, bottom, j, MODE)
                rows = images + ((plane // depth * deep + z) * tall + row) * wide
                for i in tl.static_range(-1, 2):
                    column, has_column = _copy_of(x, width, left, right, i, MODE)
                    total += tl.load(rows + column, has_row & has_column, 0)
    tl.store(out + (plane * height + y) * width + x, total, (y < height) & (x < width))
