"""The 3 × 3 median on a GPU."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import add_up, kernel, launch, store_squares, tile_corner, tiles

_ROWS, _COLUMNS = 8, 64


def median(planes: Tensor, size: int) -> Any:
    return _filter(planes, None) if size == 3 else NotImplemented


def removed(images: Tensor, size: int) -> Any:
    if size != 3:
        return NotImplemented
    partial = images.new_empty(len(images), _programs(images) // len(images))
    return _filter(images, partial), add_up(partial)


def _programs(images: Tensor) -> int:
    return images.shape[:-2].numel() * tiles(images.shape[-2], images.shape[-1], _ROWS, _COLUMNS)


def _filter(images: Tensor, partial: Tensor | None) -> Tensor:
    out = images.new_empty(images.shape)
    arguments = images, out, partial, *images.shape[-2:]
    launch(_median, _programs(images), *arguments, ROWS=_ROWS, COLUMNS=_COLUMNS)
    return out


@triton.jit
def _least(a, b, c):
    return tl.minimum(tl.minimum(a, b, tl.PropagateNan.ALL), c, tl.PropagateNan.ALL)


@triton.jit
def _most(a, b, c):
    return tl.maximum(tl.maximum(a, b), c)


@triton.jit
def _middle(a, b, c):
    return tl.maximum(tl.minimum(a, b), tl.minimum(tl.maximum(a, b), c))


@triton.jit
def _sorted(row, left, x, right):
    a, b, c = tl.load(row + left), tl.load(row + x), tl.load(row + right)
    return _least(a, b, c), _middle(a, b, c), _most(a, b, c)


@kernel
def _median(planes, out, partial, height, width, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    plane, top, first = tile_corner(height, width, ROWS, COLUMNS)
    y, x = top + tl.arange(0, ROWS)[:, None], first + tl.arange(0, COLUMNS)[None, :]
    inside = (y < height) & (x < width)
    y, x = tl.minimum(y, height - 1), tl.minimum(x, width - 1)
    left, right = tl.maximum(x - 1, 0), tl.minimum(x + 1, width - 1)
    row = (plane * height + y) * width
    low0, mid0, high0 = _sorted(planes + row - tl.where(y > 0, width, 0), left, x, right)
    low1, mid1, high1 = _sorted(planes + row, left, x, right)
    low2, mid2, high2 = _sorted(planes + row + tl.where(y < height - 1, width, 0), left, x, right)
    value = _middle(_most(low0, low1, low2), _middle(mid0, mid1, mid2), _least(high0, high1, high2))
    least = _least(low0, low1, low2)  # only this keeps NaN
    value = tl.where(least != least, least, value)
    if partial is not None:
        value = tl.load(planes + row + x) - value
        store_squares(partial, value, inside)
    tl.store(out + row + x, value, inside)
