"""The weighted Laplacian on a GPU."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, launch, tile_corner, tiles
from . import sizes

_ROWS, _COLUMNS = 8, 64


def laplacian(images: Tensor, *weights: Tensor | None) -> Any:
    if (numbers := sizes(images, *weights)) is None:
        return NotImplemented
    (planes, depth, height, width), out = numbers, images.new_empty(images.shape)
    programs = planes * tiles(height, width, _ROWS, _COLUMNS)
    arguments = images, *weights, out, depth, height, width
    launch(_laplacian, programs, *arguments, ROWS=_ROWS, COLUMNS=_COLUMNS)
    return out


@triton.jit
def _bend(at, here, step, index, size, inside):
    before = tl.load(at - step, inside & (index > 0), here)
    return (tl.load(at + step, inside & (index < size - 1), here) - here) - (here - before)


@kernel
def _laplacian(
    images, weights, axial_weights, out, depth, height, width,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    plane, top, left = tile_corner(height, width, ROWS, COLUMNS)
    y, x = top + tl.arange(0, ROWS)[:, None], left + tl.arange(0, COLUMNS)[None, :]
    i, inside = (plane * height + y) * width + x, (y < height) & (x < width)
    at = images + i
    here = tl.load(at, inside)
    total = _bend(at, here, width, y, height, inside) + _bend(at, here, 1, x, width, inside)
    if weights is not None:
        total *= tl.load(weights + i, inside)
    if axial_weights is not None:
        z = plane % depth + tl.zeros_like(y)
        axial = _bend(at, here, tl.cast(height, tl.int64) * width, z, depth, inside)
        total += tl.load(axial_weights + i, inside) * axial
    tl.store(out + i, total, inside)
