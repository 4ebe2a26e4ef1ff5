"""Projection on a GPU, and what it shares with back-projection."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, launch
from .scan import Scan

_RAYS, _STEPS = 32, 16  # for each program, and for each pass of its loop
_TABLE_BLOCK = 128
_MOST_PROGRAMS = 2**23  # of 256 threads, where a launch must have fewer than 2³²
LENGTHS = tl.constexpr(8)  # that stand first in the table
_RADIANS_PER_DEGREE = tl.constexpr(0.017453292519943295)


def project(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    out = x.new_empty(len(x), *scan.data_shape(len(angles)))
    programs = len(x) * (scan.rows or 1) * triton.cdiv(len(angles) * scan.cells, _RAYS)
    start(_project, programs, x, out, tabulate(x, angles, scan), scan, RAYS=_RAYS, STEPS=_STEPS)
    return out


def start(
    function: Any, programs: int, x: Tensor, out: Tensor, table: Tensor, scan: Scan, **blocks: Any
) -> None:
    views = (len(table) - LENGTHS.value) // 2
    sizes = *scan.shape, scan.cells, scan.steps, scan.slices or 1, scan.rows or 1, scan.run, views
    beam = {"FAN": bool(scan.source), "CONE": bool(scan.rows)}
    launch_all(function, programs, x, out, table, *sizes, **beam, **blocks)


def launch_all(function: Any, programs: int, x: Tensor, *arguments: Any, **constants: Any) -> None:
    """In parts that ROCm can launch. The kernel's second argument numbers its first program."""
    for first in range(0, programs, _MOST_PROGRAMS):
        launch(function, min(programs - first, _MOST_PROGRAMS), x, first, *arguments, **constants)


@triton.jit
def corner_of(program, height, width, rows, columns):
    """As `tile_corner`, for a program of this number."""
    across, down = (width + columns - 1) // columns, (height + rows - 1) // rows
    plane = (program // (across * down)).to(tl.int64)
    return plane, program // across % down * rows, program % across * columns


def tabulate(like: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """The lengths, and then each view's cosine and sine, in the data's dtype."""
    views, lengths = len(angles), scan.packed()[1]
    table = like.new_empty(len(lengths) + 2 * views)
    count = triton.cdiv(views, _TABLE_BLOCK)
    launch(_tabulate, count, table, angles, views, *lengths, BLOCK=_TABLE_BLOCK)
    return table


@kernel
def _tabulate(
    table, angles, views, center: tl.float64, spacing: tl.float64, axis_row: tl.float64,
    axis_column: tl.float64, source: tl.float64, reach: tl.float64, center_slice: tl.float64,
    center_row: tl.float64, BLOCK: tl.constexpr,
):  # fmt: skip
    view = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    degrees = tl.load(angles + view, view < views, other=0).to(tl.float64)
    x = (degrees - 360 * tl.floor(degrees / 360 + 0.5)) * tl.full(
        (), _RADIANS_PER_DEGREE, tl.float64
    )
    # Taylor's series, since the library's sine in float64 takes stack memory.
    cos, sin = tl.full((BLOCK,), 1, tl.float64), tl.full((BLOCK,), 1, tl.float64)
    for k in range(15):
        n = 30 - 2 * k
        cos, sin = 1 - cos * x * x / (n * (n - 1)), 1 - sin * x * x / (n * (n + 1))
    tl.store(table + LENGTHS + view, cos, view < views)
    tl.store(table + LENGTHS + views + view, sin * x, view < views)
    lengths = (center, spacing, axis_row, axis_column, source, reach, center_slice, center_row)
    for k in tl.static_range(LENGTHS):
        tl.store(table + k, tl.full((), lengths[k], tl.float64), tl.program_id(0) == 0)


@triton.jit
def load_four(table):
    return tl.load(table), tl.load(table + 1), tl.load(table + 2), tl.load(table + 3)


@triton.jit
def ray_of(u, cos, sin, source, reach, FAN: tl.constexpr):
    """The ray to `u` on the detector: its offset from the axis, direction, and tilt's cosine."""
    if FAN:
        scale = 1 / tl.sqrt(u * u + reach * reach)
        dx, dy = (sin * reach - cos * u) * scale, (cos * reach + sin * u) * scale
        ray = u * source * scale, dx, dy, reach * scale
    else:
        ray = u, sin, cos, 1.0
    return ray


@triton.jit
def from_source(step, steps, run, source, tilt):
    """How far the middle of this sample's run is from the source, in the plane of the orbit."""
    return source * tilt - (step - step % run - steps // 2) - (run - 1) * 0.5


@triton.jit
def tent(distance):
    return tl.minimum(tl.maximum(1 - tl.abs(distance), 0), 1)  # which a GPU does for free


@triton.jit
def linear(line, x, size, is_used):
    """`line` at `x`, with zeros beyond its ends."""
    left = tl.floor(x)
    i = left.to(tl.int32)
    low = tl.load(line + i, is_used & (i >= 0) & (i < size), other=0)
    high = tl.load(line + i + 1, is_used & (i >= -1) & (i < size - 1), other=0)
    return low + (x - left) * (high - low)


@triton.jit
def _bilinear(plane, x, y, height, width, is_used):
    top = tl.floor(y)
    i = top.to(tl.int32)
    line = plane + i.to(tl.int64) * width
    above = linear(line, x, width, is_used & (i >= 0) & (i < height))
    below = linear(line + width, x, width, is_used & (i >= -1) & (i < height - 1))
    return above + (y - top) * (below - above)


@triton.jit
def _crossing(origin, direction, size, steps):
    """The first and last step at which a ray may touch an axis of `size` pixels."""
    per = 1 / tl.where(tl.abs(direction) < 1e-12, 1e-12, direction)
    one, other = (-1.5 - origin) * per + steps // 2, (size + 0.5 - origin) * per + steps // 2
    return tl.maximum(tl.minimum(one, other), 0), tl.minimum(tl.maximum(one, other), steps - 1)


@kernel
def _project(
    images, start, data, table, height, width, cells, steps, slices, rows, run, views,
    FAN: tl.constexpr, CONE: tl.constexpr, RAYS: tl.constexpr, STEPS: tl.constexpr,
):  # fmt: skip
    center, spacing, axis_row, axis_column = load_four(table)
    source, reach, center_slice, center_row = load_four(table + 4)
    blocks = (views * cells + RAYS - 1) // RAYS
    program = start + tl.program_id(0)
    page = (program // blocks).to(tl.int64)  # one detector row of one problem
    ray = program % blocks * RAYS + tl.arange(0, RAYS)[None, :]
    view = table + LENGTHS + tl.minimum(ray // cells, views - 1)
    u = (ray % cells - center) * spacing
    offset, dx, dy, tilt = ray_of(u, tl.load(view), tl.load(view + views), source, reach, FAN)
    x0, y0 = axis_column + offset * dy, axis_row - offset * dx
    enters_x, leaves_x = _crossing(x0, dx, width, steps)
    enters_y, leaves_y = _crossing(y0, dy, height, steps)
    enters, leaves = tl.maximum(enters_x, enters_y), tl.minimum(leaves_x, leaves_y)
    first = tl.min(tl.where(enters <= leaves, enters, steps)).to(tl.int32)
    last = tl.max(tl.where(enters <= leaves, leaves, -1)).to(tl.int32)
    image = images + page // rows * slices * height * width
    if CONE:
        slope = (page % rows - center_row) * spacing / reach * tilt
    total = tl.full((STEPS, RAYS), 0, data.dtype.element_ty)
    while first <= last:
        step = first + tl.arange(0, STEPS)[:, None]
        x, y = x0 + (step - steps // 2) * dx, y0 + (step - steps // 2) * dy
        if CONE:
            z = center_slice + slope * from_source(step, steps, run, source, tilt)
            for k in tl.static_range(2):
                level = tl.floor(z) + k
                is_used = (step < steps) & (level >= 0) & (level < slices)
                plane = image + level.to(tl.int64) * height * width
                total += tent(z - level) * _bilinear(plane, x, y, height, width, is_used)
        else:
            total += _bilinear(image, x, y, height, width, step < steps)
        first += STEPS
    sums = tl.sum(total, 0, keep_dims=True)
    if CONE:
        sums *= tl.sqrt(1 + slope * slope)
    tl.store(data + page * views * cells + ray, sums, ray < views * cells)
