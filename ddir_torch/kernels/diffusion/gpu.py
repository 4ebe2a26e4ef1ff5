"""A whole stage of TNRD in one launch.

A program walks down a strip. On each row, the filters and their transposes are two small matrix
products, so the responses never leave the multiprocessor.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import SYMMETRIC, kernel, launch, source, tile_corner, tiles

_ROWS = 32
_LEAST_SIDE, _LARGEST_SIDE = 16, 64  # of a matrix: what tl.dot takes, and what fits the registers
_WARPS, _MATRIX_BYTES = 4, 8192  # more, and registers spill


def stage(image: Tensor, noisy: Tensor, filters: Tensor, tables: Tensor, p: Tensor) -> Any:
    (planes, height, width), (count, size, _) = image.shape, filters.shape
    bank, taps = (max(triton.next_power_of_2(n), _LEAST_SIDE) for n in (count, size * size))
    if max(bank, taps) > _LARGEST_SIDE:
        return NotImplemented
    out = image.new_empty(image.shape)
    columns = min(_MATRIX_BYTES // (max(bank, taps) * image.element_size()), 64)
    programs = planes * tiles(height, width, _ROWS, columns - size + 1)
    arguments = image, noisy, filters, tables, p, out, height, width, count, tables.shape[-1]
    constants = {"SIZE": size, "BANK": bank, "TAPS": taps, "ROWS": _ROWS, "COLUMNS": columns}
    launch(_stage, programs, *arguments, **constants, num_warps=_WARPS, num_stages=1)
    return out


@kernel
def _stage(
    image,
    noisy,
    filters,
    tables,
    reactions,
    out,
    height,
    width,
    count,
    knots,
    SIZE: tl.constexpr,
    BANK: tl.constexpr,
    TAPS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    HALO: tl.constexpr = SIZE - 1
    plane, top, left = tile_corner(height, width, ROWS, COLUMNS - HALO)
    f, tap, column = tl.arange(0, BANK)[:, None], tl.arange(0, TAPS), tl.arange(0, COLUMNS)
    is_weight = (f < count) & (tap[None, :] < SIZE * SIZE)
    weights = tl.load(filters + f * SIZE * SIZE + tap[None, :], is_weight, other=0)
    table = tables + (plane * count + tl.minimum(f, count - 1)) * knots
    half, p = (knots - 1).to(weights.dtype) / 2, tl.load(reactions + plane)

    tap, x = tap[:, None], left + column
    sources = source(x[None, :] + tap % SIZE - HALO, width, SYMMETRIC)
    # sums[tap, x] is what the rows so far add to the pixel under that tap of the patch at x.
    sums = tl.zeros((TAPS, COLUMNS), weights.dtype)
    below = tl.broadcast_to(tl.minimum(tap + SIZE, TAPS - 1), (TAPS, COLUMNS))
    beside = tl.minimum(column[None, :] + HALO - tap % SIZE, COLUMNS - 1)
    for y in range(top - HALO, tl.minimum(top + ROWS, height)):
        rows = (plane * height + source(y + tap // SIZE, height, SYMMETRIC)) * width
        patches = tl.load(image + rows + sources, tap < SIZE * SIZE, other=0)
        responses = tl.dot(weights, patches, input_precision="ieee")
        position = responses / (1 + tl.abs(responses)) * half + half
        index = tl.minimum(tl.maximum(position.to(tl.int32), 0), knots - 2)
        low = tl.load(table + index)
        values = low + (position - index) * (tl.load(table + index + 1) - low)
        carried = tl.where(tap < SIZE * HALO, tl.gather(sums, below, 0), 0)
        sums = carried + tl.dot(tl.trans(weights), values, input_precision="ieee")
        if y >= top:
            diffusion = tl.sum(tl.where(tap < SIZE, tl.gather(sums, beside, 1), 0), 0)
            at, inside = (plane * height + y) * width + x, (column < COLUMNS - HALO) & (x < width)
            u = tl.load(image + at, inside)
            tl.store(out + at, u + p * (tl.load(noisy + at, inside) - u) - diffusion, inside)


def coefficients(
    sigma: Tensor, influence: Tensor, reaction: Tensor, low: float, high: float
) -> tuple[Tensor, Tensor]:
    (stages, terms, count, knots), planes = influence.shape, len(sigma)
    tables, p = sigma.new_empty(stages, planes, count, knots), sigma.new_empty(stages, planes)
    arguments = sigma, influence, reaction, tables, p, low, high, planes, terms, count * knots
    launch(_coefficients, stages * planes, *arguments, BLOCK=1024)
    return tables, p


@kernel
def _coefficients(
    sigma,
    influence,
    reaction,
    tables,
    p,
    low: tl.float64,
    high: tl.float64,
    planes,
    terms,
    size,
    BLOCK: tl.constexpr,
):
    program = tl.program_id(0).to(tl.int64)
    log_sigma, last = tl.log(tl.load(sigma + program % planes)), (program // planes + 1) * terms - 1
    level = ((2 * log_sigma - low - high) / (high - low)).to(log_sigma.dtype)
    level = tl.minimum(tl.maximum(level, -1.0), 1.0)
    log_p = tl.load(reaction + last)
    for term in range(1, terms):
        log_p = log_p * level + tl.load(reaction + last - term)
    tl.store(p + program, tl.exp(log_p))
    for first in range(0, size, BLOCK):
        at = first + tl.arange(0, BLOCK)
        values = tl.zeros((BLOCK,), level.dtype)
        for term in range(terms):
            values = values * level + tl.load(influence + (last - term) * size + at, at < size)
        tl.store(tables + program * size + at, values, at < size)
