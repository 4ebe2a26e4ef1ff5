"""Correlation with the boundary included, in one launch."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import add_up, kernel, launch, source, store_squares, tile_corner, tiles
from . import MODES, empty_outputs, tap_sets, window

_TILE_PIXELS, _LEAST_COLUMNS = 1024, 128


def correlate(images: Tensor, *arguments: Any) -> Any:
    *taps, data, margins, mode = arguments
    (out, squares), (tall, wide) = empty_outputs(images, *arguments), window(taps)
    # The separable kernel loses the last wide − 1 columns of its tile.
    lost = wide - 1 if len(taps) == 2 else 0
    columns = max(triton.next_power_of_2(2 * lost), _LEAST_COLUMNS)
    if not out.numel() or columns > _TILE_PIXELS or (data is not None and data.shape != out.shape):
        return NotImplemented
    count, channels, height, width = out.shape
    each = channels * tiles(height, width, _TILE_PIXELS // columns, columns - lost)
    partial = None if data is None else images.new_empty(count, each)
    sizes = *images.shape[2:], height, width, tall, wide, *margins[::2]
    launch(
        _separable if len(taps) == 2 else _direct,
        count * each,
        *(images, *tap_sets(taps, images), data, out, partial, *sizes),
        MODE=MODES.index(mode),
        ROWS=_TILE_PIXELS // columns,
        COLUMNS=columns,
        num_warps=8,
    )
    return out, squares if partial is None else add_up(partial)


@triton.jit
def _is_within(first, count, size):
    """Most tiles see no boundary, and their loops skip its arithmetic."""
    return (first >= 0) & (first + count <= size)


@triton.jit
def _store(values, data, out, partial, at, inside):
    if data is not None:
        values -= tl.load(data + at, inside)
        store_squares(partial, values, inside)
    tl.store(out + at, values, inside)


@triton.jit
def _along_rows(values, taps, count, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """A thread holds four neighbours, so a shift by one takes one value from the next thread."""
    FOURS: tl.constexpr = COLUMNS // 4
    even, odd = tl.split(tl.reshape(values, (ROWS, FOURS, 2, 2)))
    a, c = tl.split(even)
    b, d = tl.split(odd)
    following = tl.broadcast_to((tl.arange(0, FOURS)[None, :] + 1) % FOURS, (ROWS, FOURS))
    sums = tl.zeros_like(a), tl.zeros_like(a), tl.zeros_like(a), tl.zeros_like(a)
    for index in range(count):
        tap = tl.load(taps + index)
        sums = sums[0] + tap * a, sums[1] + tap * b, sums[2] + tap * c, sums[3] + tap * d
        a, b, c, d = b, c, d, tl.gather(a, following, 1)
    joined = tl.join(tl.join(sums[0], sums[2]), tl.join(sums[1], sums[3]))
    return tl.reshape(joined, (ROWS, COLUMNS))


@kernel
def _separable(
    images,
    down,
    downs,
    across,
    acrosses,
    data,
    out,
    partial,
    height,
    width,
    out_height,
    out_width,
    tall,
    wide,
    top,
    left,
    MODE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    plane, first_y, first_x = tile_corner(out_height, out_width, ROWS, COLUMNS - wide + 1)
    y, column = first_y + tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    x = first_x + column
    from_x = source(x - left, width, MODE)
    down, across = down + plane % downs * tall, across + plane % acrosses * wide
    columns = tl.zeros((ROWS, COLUMNS), images.dtype.element_ty)
    if _is_within(first_y - top, ROWS + tall - 1, height):
        at = images + (plane * height + y - top) * width + tl.maximum(from_x, 0)
        for tap in range(tall):
            columns += tl.load(down + tap) * tl.load(at)
            at += width
        columns = tl.where(from_x >= 0, columns, 0)
    else:
        for tap in range(tall):
            from_y = source(y + tap - top, height, MODE)
            edge = images + (plane * height + from_y) * width + from_x
            columns += tl.load(down + tap) * tl.load(edge, (from_y >= 0) & (from_x >= 0), 0)
    sums = _along_rows(columns, across, wide, ROWS, COLUMNS)
    inside = (y < out_height) & (x < out_width) & (column <= COLUMNS - wide)
    _store(sums, data, out, partial, (plane * out_height + y) * out_width + x, inside)


@kernel
def _direct(
    images,
    taps,
    sets,
    data,
    out,
    partial,
    height,
    width,
    out_height,
    out_width,
    tall,
    wide,
    top,
    left,
    MODE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    plane, first_y, first_x = tile_corner(out_height, out_width, ROWS, COLUMNS)
    y, x = first_y + tl.arange(0, ROWS)[:, None], first_x + tl.arange(0, COLUMNS)[None, :]
    taps += plane % sets * tall * wide
    sums = tl.zeros((ROWS, COLUMNS), images.dtype.element_ty)
    is_within = _is_within(first_x - left, COLUMNS + wide - 1, width)
    for row in range(tall):
        from_y = source(y + row - top, height, MODE)
        rows = images + (plane * height + from_y) * width
        if is_within:
            at = rows + (x - left)
            for column in range(wide):
                tap = tl.load(taps + row * wide + column)
                if tap != 0:
                    sums += tap * tl.load(at + column, from_y >= 0, 0)
        else:
            for column in range(wide):
                tap = tl.load(taps + row * wide + column)
                if tap != 0:
                    from_x = source(x + column - left, width, MODE)
                    sums += tap * tl.load(rows + from_x, (from_y >= 0) & (from_x >= 0), 0)
    inside = (y < out_height) & (x < out_width)
    _store(sums, data, out, partial, (plane * out_height + y) * out_width + x, inside)
