"""Gridding on a GPU: torch's FFTs, and the interpolation between them.

Each frequency of the grid sums the samples that touch it, so there are no atomics.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, tiles
from ..projection.gpu import LENGTHS, corner_of, launch_all, load_four, tabulate
from ..projection.scan import Scan
from .grid import SERIES, Grid
from .reference import margins, pixel_gains

_SAMPLES, _SIDE, _VIEWS = 128, 16, 32  # for a program; of its tile; that are tested at once
_SERIES, _TERMS = tl.constexpr(SERIES), tl.constexpr(len(SERIES))
_PI = tl.constexpr(math.pi)


def project(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    grid, table = Grid.of(scan), tabulate(x, angles, scan)
    padded = x.new_zeros(len(x), grid.tall, grid.wide)
    torch.mul(x, _gains(scan.shape, grid[:2], x.device, x.dtype), out=_crop(padded, scan, grid))
    spectra = torch.view_as_real(torch.fft.rfft2(padded).contiguous())
    polar = x.new_empty(len(x), len(angles), grid.length // 2 + 1, 2)
    _on_lines(_sample, spectra, polar, table, scan, grid)
    return torch.fft.irfft(torch.view_as_complex(polar), grid.length, norm="forward")[
        ..., : scan.cells
    ].contiguous()


def back_project(
    x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    grid, table = Grid.of(scan), tabulate(x, angles, scan)
    folded = torch.view_as_real(torch.fft.rfft(x, grid.length).contiguous())
    polar = x.new_empty(len(x), len(angles), grid.samples, 2)
    _on_lines(_unfold, folded, polar, table, scan, grid)
    spectra = x.new_empty(len(x), grid.tall, grid.wide // 2 + 1, 2)
    programs = len(x) * tiles(grid.tall, grid.wide // 2 + 1, _SIDE, _SIDE)
    launch_all(
        _spread, programs, polar, spectra, table, len(angles), *grid, SIDE=_SIDE, VIEWS=_VIEWS
    )
    padded = torch.fft.irfft2(torch.view_as_complex(spectra), grid[:2], norm="forward")
    return _crop(padded, scan, grid) * _gains(scan.shape, grid[:2], x.device, x.dtype)


def _crop(padded: Tensor, scan: Scan, grid: Grid) -> Tensor:
    left, right, top, bottom = margins(scan, grid)
    return padded[:, top : grid.tall - bottom, left : grid.wide - right]


@functools.lru_cache(maxsize=4)
def _gains(
    shape: tuple[int, int], lengths: tuple[int, int], device: torch.device, dtype: torch.dtype
) -> Tensor:
    return pixel_gains(shape, lengths, torch.empty(0, dtype=dtype, device=device))


def _on_lines(
    function: Any, source: Tensor, polar: Tensor, table: Tensor, scan: Scan, grid: Grid
) -> None:
    planes, views, frequencies, _ = polar.shape
    programs = planes * views * triton.cdiv(frequencies, _SAMPLES)
    sizes = *scan.shape, views, *grid
    launch_all(function, programs, source, polar, table, *sizes, SAMPLES=_SAMPLES)


@triton.jit
def _window(distance):
    q = tl.maximum(1 - distance * distance * 0.25, 0)
    value = 0 * q
    for k in tl.static_range(_TERMS):
        value = (value + tl.full((), _SERIES[_TERMS - 1 - k], q.dtype)) * q
    return value


@triton.jit
def _sinc(x):
    """For |x| < ¾, by Taylor's series, since the library's sine in float64 takes stack memory."""
    angle, total = x * tl.full((), _PI, x.dtype), 1 + 0 * x
    for k in tl.static_range(12):
        total = 1 - total * angle * angle * tl.full((), 1 / ((24 - 2 * k) * (25 - 2 * k)), x.dtype)
    return total


@triton.jit
def _line(table, view, views, length):
    """As `lines` in grid.py: the cycles per pixel down and to the right."""
    step = 1 / (tl.load(table + 1) * length)
    cos = tl.load(table + LENGTHS + view, view < views, other=0)
    return -tl.load(table + LENGTHS + views + view, view < views, other=0) * step, cos * step


@triton.jit
def _frequencies(start, count, SAMPLES: tl.constexpr):
    """This program's view, counted through all planes, and its part of `count` frequencies."""
    blocks, program = (count + SAMPLES - 1) // SAMPLES, start + tl.program_id(0)
    return (program // blocks).to(tl.int64), program % blocks * SAMPLES + tl.arange(0, SAMPLES)


@triton.jit
def _factor(k, down, right, table, height, width, length):
    """A pixel's footprint, times the phase of the view's shift."""
    center, spacing, axis_row, axis_column = load_four(table)
    shift = center / length + (height // 2 - axis_row) * down + (width // 2 - axis_column) * right
    turns = k * shift - tl.floor(k * shift + 0.5)
    rest, pi = 0.5 - tl.abs(turns), tl.full((), _PI, turns.dtype)
    sin, cos = pi * turns * _sinc(turns), pi * rest * _sinc(rest)  # of half the phase
    footprint = _sinc(k * down) * _sinc(k * right)
    gain = footprint * footprint / (spacing * length)
    return gain * (cos * cos - sin * sin), -2 * gain * sin * cos


@kernel
def _sample(
    spectra,
    start,
    folded,
    table,
    height,
    width,
    views,
    tall,
    wide,
    length,
    count,
    SAMPLES: tl.constexpr,
):
    """Each frequency of a view sums those of its line that fall on it."""
    frequencies, half = length // 2 + 1, wide // 2 + 1
    page, own = _frequencies(start, frequencies, SAMPLES)
    down, right = _line(table, page % views, views, length)
    spectrum = spectra + page // views * tall * half * 2
    total_re = tl.full((SAMPLES,), 0, folded.dtype.element_ty)
    total_im = total_re
    alias = own - (own + count - 1) // length * length
    while tl.min(alias) < count:
        is_used = alias < count
        k = tl.where(is_used, alias, 0)
        y, x = k * (down * tall), k * (right * wide)
        top, left = tl.floor(y).to(tl.int32) - 1, tl.floor(x).to(tl.int32) - 1
        downs, re, im = (), 0 * y, 0 * y
        for i in tl.static_range(4):
            downs += (_window(top + i - y) * (1 - 2 * (i % 2)),)  # type: ignore[assignment]
        for j in tl.static_range(4):
            column = tl.where(left + j < 0, left + j + wide, left + j)
            mirror = tl.where(column < half, 1, -1)  # the other half plane is the conjugate
            column = tl.minimum(column, wide - column)
            across = _window(left + j - x) * (1 - 2 * ((top + left + j) & 1))
            for i in tl.static_range(4):
                row = mirror * (top + i)
                tap = spectrum + 2 * (
                    tl.where(row < 0, row + tall, row).to(tl.int64) * half + column
                )
                re += across * downs[i] * tl.load(tap, is_used, other=0)
                im += across * mirror * downs[i] * tl.load(tap + 1, is_used, other=0)
        cos, sin = _factor(k, down, right, table, height, width, length)
        total_re, total_im = total_re + re * cos - im * sin, total_im + re * sin + im * cos
        alias += length
    at = folded + 2 * (page * frequencies + own)
    tl.store(at, total_re, own < frequencies)
    tl.store(at + 1, total_im, own < frequencies)


@kernel
def _unfold(
    folded,
    start,
    polar,
    table,
    height,
    width,
    views,
    tall,
    wide,
    length,
    count,
    SAMPLES: tl.constexpr,
):
    page, k = _frequencies(start, count, SAMPLES)
    down, right = _line(table, page % views, views, length)
    rest = k % length
    at = folded + 2 * (page * (length // 2 + 1) + tl.minimum(rest, length - rest))
    re, im = tl.load(at), tl.load(at + 1) * tl.where(2 * rest > length, -1, 1)
    cos, sin = _factor(k, down, right, table, height, width, length)
    tl.store(polar + 2 * (page * count + k), re * cos + im * sin, k < count)
    tl.store(polar + 2 * (page * count + k) + 1, im * cos - re * sin, k < count)


@kernel
def _spread(
    polar,
    start,
    spectra,
    table,
    views,
    tall,
    wide,
    length,
    count,
    SIDE: tl.constexpr,
    VIEWS: tl.constexpr,
):
    half = wide // 2 + 1
    plane, top, left = corner_of(start + tl.program_id(0), tall, half, SIDE, SIDE)
    place = tl.arange(0, SIDE * SIDE)
    row, column = top + place // SIDE, left + place % SIDE
    re = tl.full((SIDE * SIDE,), 0, spectra.dtype.element_ty)
    im = re
    for task in range(4 * ((views + VIEWS - 1) // VIEWS)):
        above, before = task % 2 * tall, task // 2 % 2 * wide  # the spectrum repeats
        y, x = row - above, column - before
        # Few lines cross a tile, so it finds the first and last of them, many views at a time.
        some = task // 4 * VIEWS + tl.arange(0, VIEWS)
        downs, rights = _line(table, some, views, length)
        downs, rights, room = downs * tall, rights * wide, SIDE // 2 + 2
        middle_y, middle_x = top - above + SIDE // 2, left - before + SIDE // 2
        crosses = tl.abs(middle_y * rights - middle_x * downs) < room * (
            tl.abs(downs) + tl.abs(rights)
        )
        crosses &= tl.abs(middle_y) < room + count * tl.abs(downs)
        crosses &= tl.abs(middle_x) < room + count * tl.abs(rights)
        view, last = tl.min(tl.where(crosses, some, views)), tl.max(tl.where(crosses, some, -1))
        while view <= last:
            dy, dx = _line(table, view, views, length)
            dy, dx = dy * tall, dx * wide
            is_steep = tl.abs(dy) > tl.abs(dx)
            per = 1 / tl.where(is_steep, dy, dx)
            k = tl.ceil(tl.where(is_steep, y, x) * per - 2 * tl.abs(per)).to(tl.int32)
            line, remaining = polar + 2 * (plane * views + view) * count, 4 * tl.abs(per)
            while remaining > 0:
                weight = _window(y - k * dy) * _window(x - k * dx)
                is_used = (weight > 0) & (tl.abs(k) < count)
                re += weight * tl.load(line + 2 * tl.abs(k), is_used, other=0)
                weight = tl.where(k < 0, -weight, weight)
                im += weight * tl.load(line + 2 * tl.abs(k) + 1, is_used, other=0)
                k, remaining = k + 1, remaining - 1
            view += 1
    at, sign = spectra + 2 * ((plane * tall + row) * half + column), 1 - 2 * ((row + column) & 1)
    tl.store(at, sign * re, (row < tall) & (column < half))
    tl.store(at + 1, sign * im, (row < tall) & (column < half))
