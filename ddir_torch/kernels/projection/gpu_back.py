"""Back-projection on a GPU.

Each pixel sums the samples that touch it. So the transpose is exact to rounding without atomics,
and each run gives the same bits.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, tile_corner, tiles
from .gpu import LENGTHS, from_source, linear, load_four, ray_of, start, tent
from .scan import Scan

_ROWS, _COLUMNS, _VIEWS = 4, 16, 4


def back_project(
    x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    return _to_images(x, angles, Scan.unpacked(sizes, lengths), is_transpose=True)


def interpolate_views(
    x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    return _to_images(x, angles, Scan.unpacked(sizes, lengths), is_transpose=False)


def _to_images(x: Tensor, angles: Tensor, scan: Scan, is_transpose: bool) -> Tensor:
    out = x.new_empty(len(x), *scan.image_shape())
    programs = len(x) * (scan.slices or 1) * tiles(*scan.shape, _ROWS, _COLUMNS)
    blocks = {"ROWS": _ROWS, "COLUMNS": _COLUMNS, "VIEWS": _VIEWS}
    if not torch.version.hip:  # left to itself, NVIDIA's assembler spills a cone's registers
        blocks["maxnreg"] = 128
    start(_sum_views, programs, x, out, angles, scan, TRANSPOSE=is_transpose, **blocks)
    return out


@kernel
def _sum_views(
    data, images, table, height, width, cells, steps, slices, rows, run, views,
    FAN: tl.constexpr, CONE: tl.constexpr, TRANSPOSE: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, VIEWS: tl.constexpr,
):  # fmt: skip
    center, spacing, axis_row, axis_column = load_four(table)
    source, reach, center_slice, center_row = load_four(table + 4)
    plane, top, left = tile_corner(height, width, ROWS, COLUMNS)
    pixel = tl.arange(0, ROWS * COLUMNS)[None, :]
    i, j = top + pixel // COLUMNS, left + pixel % COLUMNS
    inside = (i < height) & (j < width)
    x, y, z = j - axis_column, i - axis_row, plane % slices - center_slice
    page = views * cells
    total = tl.full((VIEWS, ROWS * COLUMNS), 0, images.dtype.element_ty)
    for first in range(0, views, VIEWS):
        view = first + tl.arange(0, VIEWS)[:, None]
        is_used = inside & (view < views)
        cos = tl.load(table + LENGTHS + view, view < views, other=1)
        sin = tl.load(table + LENGTHS + views + view, view < views, other=0)
        line = data + plane // slices * rows * page + view * cells
        across, depth, scale = x * cos - y * sin, source - x * sin - y * cos, 1 / spacing
        if FAN:
            scale = reach / spacing / tl.maximum(depth, 1)
        place = center + across * scale
        if TRANSPOSE:
            extent = tl.abs(cos) + tl.abs(sin)
            half = extent * scale  # of the pixel's shadow, in cells
            if FAN:
                half *= (depth + tl.abs(across)) / tl.maximum(depth - extent, 1e-9)
                half = tl.where(depth < 2, 1e9, half)
            cell, last, count = _indices(place - half, place + half, cells, is_used)
            if CONE:
                pitch = spacing / reach
                low, high = _rows_near(z, pitch, depth, extent + (run - 1) * 0.5)
                band = _indices(center_row + low, center_row + high, rows, is_used)
            while count > 0:
                ray = ray_of((cell - center) * spacing, cos, sin, source, reach, FAN)
                step, shares = _nearest_samples(ray, x, y, steps, cell <= last)
                if CONE:
                    climb = z, center_row, pitch, source, ray[3], steps, run
                    total += _sum_rows(line + cell, page, band, step, shares, climb)
                else:
                    weight = shares[0] + shares[1] + shares[2]
                    total += weight * tl.load(line + cell, weight > 0, other=0)
                cell, count = cell + 1, count - 1
        else:
            place = tl.minimum(tl.maximum(place, -1), cells)
            if CONE:
                row = tl.minimum(tl.maximum(center_row + z * scale, 0), rows - 1)
                lower = line + row.to(tl.int64) * page
                value = linear(lower, place, cells, is_used)
                above = linear(lower + page, place, cells, is_used & (row < rows - 1))
                value += (row - tl.floor(row)) * (above - value)
            else:
                value = linear(line, place, cells, is_used)
            if FAN:
                zoom = source / tl.maximum(depth, 1)
                value *= zoom * zoom
            total += value
    tl.store(images + (plane * height + i) * width + j, tl.sum(total, 0, keep_dims=True), inside)


@triton.jit
def _indices(low, high, size, is_used):
    """The first and last index from `low` to `high`, and the most that any pixel has."""
    first = tl.minimum(tl.maximum(tl.ceil(low), 0), size).to(tl.int32)
    last = tl.where(is_used, tl.maximum(tl.minimum(high, size - 1), -1), -1).to(tl.int32)
    return first, last, tl.max(last - first + 1)


@triton.jit
def _rows_near(z, pitch, depth, slack):
    """The rows, from the middle one, that pass within a slice of z at depth ± slack."""
    near, far = 1 / (pitch * tl.maximum(depth - slack, 1e-9)), 1 / (pitch * (depth + slack))
    low, high = tl.minimum((z - 1) * near, (z - 1) * far), tl.maximum((z + 1) * near, (z + 1) * far)
    return tl.where(depth > slack, low, -1e9), tl.where(depth > slack, high, 1e9)


@triton.jit
def _nearest_samples(ray, x, y, steps, is_used):
    """Only three samples of a ray can touch a pixel: the middle one's step, and their weights."""
    dx, dy = ray[1], ray[2]
    aside, along = ray[0] - (x * dy - y * dx), x * dx + y * dy
    nearest = tl.floor(along + 0.5)
    step, shares = nearest.to(tl.int32) + steps // 2, ()
    for k in tl.static_range(-1, 2):
        ahead = nearest + k - along
        share = tent(aside * dy + ahead * dx) * tent(ahead * dy - aside * dx)
        shares += (tl.where(is_used & (step + k >= 0) & (step + k < steps), share, 0),)
    return step, shares


@triton.jit
def _sum_rows(column, page, band, step, shares, climb):
    """What the rays of one detector column give to a voxel at height z."""
    row, last, count = band
    z, center_row, pitch, source, tilt, steps, run = climb
    is_used, distances = shares[0] + shares[1] + shares[2] > 0, ()
    for k in tl.static_range(-1, 2):
        distances += (from_source(step + k, steps, run, source, tilt),)
    total = 0 * shares[0]
    while count > 0:
        slope = (row - center_row) * pitch * tilt
        value = tl.load(column + row.to(tl.int64) * page, is_used & (row <= last), other=0)
        value *= tl.sqrt(1 + slope * slope)
        for k in tl.static_range(3):
            total += value * shares[k] * tent(slope * distances[k] - z)
        row, count = row + 1, count - 1
    return total
