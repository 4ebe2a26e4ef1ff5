"""Back-projection on a GPU.

Each pixel sums the samples that touch it. So the transpose is exact to rounding without atomics,
and each run gives the same bits.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202, RUF005
# mypy: allow-untyped-defs, disable-error-code="assignment, misc"

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, tiles
from .gpu import (
    LENGTHS,
    corner_of,
    from_source,
    launch_all,
    linear,
    load_four,
    ray_of,
    start,
    tabulate,
    tent,
)
from .scan import Scan

_ROWS, _COLUMNS, _VIEWS = 4, 16, 4
_CELLS = 256
_CONE_ROWS, _SLICES = 8, 12  # a thread has one pixel in all of those slices


def back_project(
    x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    if not scan.rows:
        return _to_images(x, angles, scan, is_transpose=True)
    table, weighted = tabulate(x, angles, scan), torch.empty_like(x)
    sizes = x.numel() // scan.cells, scan.rows, len(angles), scan.cells
    launch_all(_weigh_rays, sizes[0], x, weighted, table, *sizes[1:], CELLS=_CELLS)
    out = x.new_empty(len(x), *scan.image_shape())
    programs = len(x) * triton.cdiv(scan.slices, _SLICES) * tiles(*scan.shape, _CONE_ROWS, _COLUMNS)
    blocks = {"ROWS": _CONE_ROWS, "COLUMNS": _COLUMNS, "SLICES": _SLICES}
    start(_sum_cones, programs, weighted, out, table, scan, **blocks)
    return out


def interpolate_views(
    x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    return _to_images(x, angles, Scan.unpacked(sizes, lengths), is_transpose=False)


def _to_images(x: Tensor, angles: Tensor, scan: Scan, is_transpose: bool) -> Tensor:
    out = x.new_empty(len(x), *scan.image_shape())
    programs = len(x) * (scan.slices or 1) * tiles(*scan.shape, _ROWS, _COLUMNS)
    blocks = {"ROWS": _ROWS, "COLUMNS": _COLUMNS, "VIEWS": _VIEWS}
    start(
        _sum_views,
        programs,
        x,
        out,
        tabulate(x, angles, scan),
        scan,
        TRANSPOSE=is_transpose,
        **blocks,
    )
    return out


@kernel
def _sum_views(
    data, start, images, table, height, width, cells, steps, slices, rows, run, views,
    FAN: tl.constexpr, CONE: tl.constexpr, TRANSPOSE: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, VIEWS: tl.constexpr,
):  # fmt: skip
    center, spacing, axis_row, axis_column = load_four(table)
    source, reach, center_slice, center_row = load_four(table + 4)
    plane, top, left = corner_of(start + tl.program_id(0), height, width, ROWS, COLUMNS)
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
            cell, last, count = _shadow(place, scale, across, depth, cos, sin, cells, is_used, FAN)
            while count > 0:
                ray = ray_of((cell - center) * spacing, cos, sin, source, reach, FAN)
                shares = _nearest_samples(ray, x, y, steps, cell <= last)[1]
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


@kernel
def _weigh_rays(data, start, weighted, table, rows, views, cells, CELLS: tl.constexpr):
    """Times the distance between a ray's samples."""
    center, spacing = tl.load(table), tl.load(table + 1)
    reach, center_row = tl.load(table + 5), tl.load(table + 7)
    line = (start + tl.program_id(0)).to(tl.int64)
    up = (line // views % rows - center_row) * spacing
    for first in range(0, cells, CELLS):
        cell = first + tl.arange(0, CELLS)
        u, at = (cell - center) * spacing, line * cells + cell
        stride = tl.sqrt(1 + up * up / (u * u + reach * reach))
        tl.store(weighted + at, stride * tl.load(data + at, cell < cells), cell < cells)


@kernel
def _sum_cones(
    data, start, images, table, height, width, cells, steps, slices, rows, run, views,
    FAN: tl.constexpr, CONE: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, SLICES: tl.constexpr,
):  # fmt: skip
    """A cone's transpose. The voxels above one pixel share the work in the plane of the orbit."""
    center, spacing, axis_row, axis_column = load_four(table)
    source, reach, center_slice, center_row = load_four(table + 4)
    block, top, left = corner_of(start + tl.program_id(0), height, width, ROWS, COLUMNS)
    blocks, page, pitch = (slices + SLICES - 1) // SLICES, views * cells, spacing / reach
    pixel, lowest = tl.arange(0, ROWS * COLUMNS), (block % blocks).to(tl.int32) * SLICES
    i, j = top + pixel // COLUMNS, left + pixel % COLUMNS
    x, y, z, inside = (
        j - axis_column,
        i - axis_row,
        lowest - center_slice,
        (i < height) & (j < width),
    )
    totals = (tl.full((ROWS * COLUMNS,), 0, images.dtype.element_ty),) * SLICES
    for view in range(views):
        cos, sin = tl.load(table + LENGTHS + view), tl.load(table + LENGTHS + views + view)
        line = data + block // blocks * rows * page + view * cells
        across, depth = x * cos - y * sin, source - x * sin - y * cos
        scale = 1 / (pitch * tl.maximum(depth, 1))
        cell, last, count = _shadow(
            center + across * scale, scale, across, depth, cos, sin, cells, inside, FAN
        )
        # The rows that pass within a slice of each voxel, wherever a sample's run has its middle.
        slack = tl.abs(cos) + tl.abs(sin) + (run - 1) * 0.5
        near, far = 1 / (pitch * tl.maximum(depth - slack, 1e-9)), 1 / (pitch * (depth + slack))
        farthest = tl.maximum(tl.abs(z), tl.abs(z + SLICES - 1))
        spans = tl.where(depth > slack, near + far + tl.maximum(farthest, 1) * (near - far), rows)
        band = tl.minimum(tl.max(tl.where(inside, spans, 0)), rows - 1).to(tl.int32) + 1
        offsets, ups = (), ()
        for k in tl.static_range(SLICES):
            row = tl.ceil(center_row + tl.minimum((z + k - 1) * near, (z + k - 1) * far))
            row = tl.minimum(tl.maximum(row, 0), rows - band)  # so that the loads need no mask
            offsets, ups = offsets + (row.to(tl.int32),), ups + (row - center_row,)
        while count > 0:
            ray = ray_of((cell - center) * spacing, cos, sin, source, reach, FAN)
            step, shares = _nearest_samples(ray, x, y, steps, cell <= last)
            slope, rises = pitch * ray[3], ()
            for k in tl.static_range(-1, 2):
                rises += (slope * from_source(step + k, steps, run, source, ray[3]),)
            column = line + tl.minimum(cell, cells - 1)
            for later in range(band):
                sums = ()
                for k in tl.static_range(SLICES):
                    up = ups[k] + later
                    weight = shares[0] * tent(up * rises[0] - (z + k))
                    for s in tl.static_range(1, 3):
                        weight += shares[s] * tent(up * rises[s] - (z + k))
                    value = tl.load(column + offsets[k].to(tl.int64) * page)
                    sums += (totals[k] + weight * value,)
                totals, column = sums, column + page
            cell, count = cell + 1, count - 1
    for k in tl.static_range(SLICES):
        plane = block // blocks * slices + lowest + k
        tl.store(
            images + (plane * height + i) * width + j, totals[k], inside & (lowest + k < slices)
        )


@triton.jit
def _shadow(place, scale, across, depth, cos, sin, cells, is_used, FAN: tl.constexpr):
    """The first and last cell of each pixel's shadow, and the most that any pixel has."""
    extent = tl.abs(cos) + tl.abs(sin)
    half = extent * scale
    if FAN:
        half *= (depth + tl.abs(across)) / tl.maximum(depth - extent, 1e-9)
        half = tl.where(depth < 2, 1e9, half)
    first = tl.minimum(tl.maximum(tl.ceil(place - half), 0), cells).to(tl.int32)
    last = tl.where(is_used, tl.maximum(tl.minimum(place + half, cells - 1), -1), -1).to(tl.int32)
    return first, last, tl.max(last - first + 1)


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
