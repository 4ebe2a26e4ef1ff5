"""Brightness and colour differences on a GPU.

A lane is one 2 × 2 block, at row j and column i of the planes of half the size.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, launch, tile_corner, tiles
from . import empty_halves, empty_split

_ROWS, _COLUMNS = tl.constexpr(4), tl.constexpr(32)
_ROOT_THIRD, _ROOT_HALF, _ROOT_SIXTH = (tl.constexpr(n**-0.5) for n in (3, 2, 6))


def split(images: Tensor) -> tuple[Tensor, Tensor]:
    outputs = empty_split(images)
    _on_blocks(_split, images, *outputs)
    return outputs


def join(
    images: Tensor, small: Tensor, bright: Tensor, coarse: Tensor, sigma: Tensor, *variances: float
) -> Tensor:
    """Between the last two launches, `out` holds the guide and the two colours' detail."""
    small_bright, moments = empty_halves(images, 1), empty_halves(images, 5)
    out, sigma = images.new_empty(images.shape), sigma.expand(len(images)).contiguous()
    _on_blocks(_halve, bright, small_bright)
    _on_blocks(_moments, images, small, bright, small_bright, moments, out)
    _on_blocks(_join, bright, coarse, moments, sigma, out, *map(float, variances))
    return out


def _on_blocks(function: Any, images: Tensor, *arguments: Any) -> None:
    count, _, height, width = images.shape
    h, w = (height + 1) // 2, (width + 1) // 2
    programs = count * tiles(h, w, _ROWS.value, _COLUMNS.value)
    launch(function, programs, images, *arguments, height, width, h, w)


@triton.jit
def _blocks(h, w):
    """Lanes past the edge read the last block, and store nothing."""
    n, top, left = tile_corner(h, w, _ROWS, _COLUMNS)
    j, i = top + tl.arange(0, _ROWS)[:, None], left + tl.arange(0, _COLUMNS)[None, :]
    return n, tl.minimum(j, h - 1), tl.minimum(i, w - 1), (j < h) & (i < w)


@triton.jit
def _at(plane, y, x, height, width):
    """Edges repeat."""
    y, x = tl.minimum(tl.maximum(y, 0), height - 1), tl.minimum(tl.maximum(x, 0), width - 1)
    return (plane * height + y) * width + x


@triton.jit
def _times(x, FACTOR: tl.constexpr):
    return x * tl.full((), FACTOR, x.dtype)  # a bare number would be rounded to float32


@triton.jit
def _opponent(images, n, y, x, height, width):
    r = tl.load(images + _at(3 * n, y, x, height, width))
    g = tl.load(images + _at(3 * n + 1, y, x, height, width))
    b = tl.load(images + _at(3 * n + 2, y, x, height, width))
    first, second = _times(r - b, _ROOT_HALF), _times(r - 2 * g + b, _ROOT_SIXTH)
    return _times(r + g + b, _ROOT_THIRD), first, second


@triton.jit
def _doubled(planes, plane, y, x, h, w):
    j, i = y // 2, x // 2
    far_j, far_i = j + y % 2 * 2 - 1, i + x % 2 * 2 - 1
    near = 3 * tl.load(planes + _at(plane, j, i, h, w)) + tl.load(
        planes + _at(plane, j, far_i, h, w)
    )
    far = 3 * tl.load(planes + _at(plane, far_j, i, h, w))
    return (3 * near + far + tl.load(planes + _at(plane, far_j, far_i, h, w))) / 16


@triton.jit
def _around(planes, plane, j, i, h, w):
    total = tl.zeros((_ROWS, _COLUMNS), planes.dtype.element_ty)
    for k in range(9):
        total += tl.load(planes + _at(plane, j + k // 3 - 1, i + k % 3 - 1, h, w))
    return total / 9


@kernel
def _split(images, bright, small, height, width, h, w):
    n, j, i, inside = _blocks(h, w)
    firsts = tl.zeros((_ROWS, _COLUMNS), images.dtype.element_ty)
    seconds = tl.zeros_like(firsts)
    for k in range(4):
        y, x = 2 * j + k // 2, 2 * i + k % 2
        light, first, second = _opponent(images, n, y, x, height, width)
        tl.store(bright + _at(n, y, x, height, width), light, inside & (y < height) & (x < width))
        firsts += first
        seconds += second
    tl.store(small + _at(2 * n, j, i, h, w), firsts / 4, inside)
    tl.store(small + _at(2 * n + 1, j, i, h, w), seconds / 4, inside)


@kernel
def _halve(planes, out, height, width, h, w):
    n, j, i, inside = _blocks(h, w)
    total = tl.zeros((_ROWS, _COLUMNS), planes.dtype.element_ty)
    for k in range(4):
        total += tl.load(planes + _at(n, 2 * j + k // 2, 2 * i + k % 2, height, width))
    tl.store(out + _at(n, j, i, h, w), total / 4, inside)


@kernel
def _moments(images, small, bright, small_bright, moments, out, height, width, h, w):
    n, j, i, inside = _blocks(h, w)
    zeros = tl.zeros((_ROWS, _COLUMNS), images.dtype.element_ty)
    sums = zeros, zeros, zeros, zeros, zeros
    for k in range(4):
        y, x = 2 * j + k // 2, 2 * i + k % 2
        _, first, second = _opponent(images, n, y, x, height, width)
        guide = tl.load(bright + _at(n, y, x, height, width)) - _doubled(
            small_bright, n, y, x, h, w
        )
        first -= _doubled(small, 2 * n, y, x, h, w)
        second -= _doubled(small, 2 * n + 1, y, x, h, w)
        is_pixel = inside & (y < height) & (x < width)
        tl.store(out + _at(3 * n, y, x, height, width), guide, is_pixel)
        tl.store(out + _at(3 * n + 1, y, x, height, width), first, is_pixel)
        tl.store(out + _at(3 * n + 2, y, x, height, width), second, is_pixel)
        sums = (
            sums[0] + guide * guide,
            sums[1] + guide * first,
            sums[2] + first * first,
            sums[3] + guide * second,
            sums[4] + second * second,
        )
    for m in tl.static_range(5):
        tl.store(moments + _at(5 * n + m, j, i, h, w), sums[m] / 4, inside)


@triton.jit
def _gains(moments, plane, j, i, h, w, of_guide, faint, loud):
    """On the guide, and on the detail."""
    shared = _around(moments, plane, j, i, h, w)
    slope = shared / (of_guide + faint)
    rest = _around(moments, plane + 1, j, i, h, w) - slope * (2 * shared - slope * of_guide)
    kept = tl.maximum(rest, 0) / (tl.maximum(rest, 0) + loud)
    return slope * (1 - kept), kept


@kernel
def _join(
    bright, coarse, moments, sigmas, out, faint_guide: tl.float64, noise: tl.float64,
    height, width, h, w,
):  # fmt: skip
    n, j, i, inside = _blocks(h, w)
    sigma, of_guide = tl.load(sigmas + n), _around(moments, 5 * n, j, i, h, w)
    faint = tl.full((), faint_guide, sigma.dtype) * sigma * sigma
    loud = tl.full((), noise, sigma.dtype) * sigma * sigma
    first_on_guide, first_kept = _gains(moments, 5 * n + 1, j, i, h, w, of_guide, faint, loud)
    second_on_guide, second_kept = _gains(moments, 5 * n + 3, j, i, h, w, of_guide, faint, loud)
    for k in range(4):
        y, x = 2 * j + k // 2, 2 * i + k % 2
        is_pixel = inside & (y < height) & (x < width)
        r, g = out + _at(3 * n, y, x, height, width), out + _at(3 * n + 1, y, x, height, width)
        b, guide = out + _at(3 * n + 2, y, x, height, width), tl.load(r, is_pixel)
        first = first_on_guide * guide + first_kept * tl.load(g, is_pixel)
        second = second_on_guide * guide + second_kept * tl.load(b, is_pixel)
        first = _times(first + _doubled(coarse, 2 * n, y, x, h, w), _ROOT_HALF)
        second = _times(second + _doubled(coarse, 2 * n + 1, y, x, h, w), _ROOT_SIXTH)
        grey = _times(tl.load(bright + _at(n, y, x, height, width)), _ROOT_THIRD)
        tl.debug_barrier()  # all three are read before any is overwritten
        tl.store(r, grey + second + first, is_pixel)
        tl.store(g, grey - 2 * second, is_pixel)
        tl.store(b, grey + second - first, is_pixel)
