"""The proximal map of total variation: a launch an iteration."""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from ..launch import kernel, launch, tile_corner, tiles
from . import least_weight, momenta

_ROWS, _COLUMNS = 8, 64


def prox(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None
) -> tuple[Tensor, Tensor]:
    (count, height, width), out = planes.shape, planes.new_empty(planes.shape)
    programs = count * tiles(height, width, _ROWS, _COLUMNS)
    constants = {"ROWS": _ROWS, "COLUMNS": _COLUMNS, "num_warps": 8}
    # The point ahead is formed from the last two iterates as they are read, and never stored.
    last = before = dual
    for momentum in [0.0, *momenta(iterations - 1)]:
        new = planes.new_empty(count, 2, height, width)
        numbers = momentum, least_weight(planes.dtype), height, width
        older = before if momentum else None
        launch(_ascend, programs, planes, weights, last, older, new, *numbers, **constants)
        before, last = last, new
    launch(_finish, programs, planes, last, out, height, width, **constants)
    return out, planes.new_empty(0) if dual is None else new


@triton.jit
def _ahead(last, before, momentum, at, inside):
    value = tl.load(last + at, inside, other=0)
    if before is not None:
        value += momentum * (value - tl.load(before + at, inside, other=0))
    return value


@triton.jit
def _primal(planes, last, before, momentum, plane, y, x, height, width):
    """f + div(p), and p."""
    area, at = height.to(tl.int64) * width, y.to(tl.int64) * width + x
    u = tl.load(planes + plane * area + at)
    across, down = tl.zeros_like(u), tl.zeros_like(u)
    if last is not None:
        at += 2 * plane * area
        across = _ahead(last, before, momentum, at, x >= 0)
        down = _ahead(last, before, momentum, at + area, y >= 0)
        u += across - _ahead(last, before, momentum, at - 1, x > 0)
        u += down - _ahead(last, before, momentum, at + area - width, y > 0)
    return u, across, down


@triton.jit
def _pixels(height, width, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    plane, top, left = tile_corner(height, width, ROWS, COLUMNS)
    y, x = top + tl.arange(0, ROWS)[:, None], left + tl.arange(0, COLUMNS)[None, :]
    return plane, tl.minimum(y, height - 1), tl.minimum(x, width - 1), (y < height) & (x < width)


@kernel
def _ascend(
    planes,
    weights,
    last,
    before,
    new,
    momentum: tl.float64,
    least: tl.float64,
    height,
    width,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    plane, y, x, inside = _pixels(height, width, ROWS, COLUMNS)
    weight = tl.load(weights + plane)
    weight, lead = (
        tl.maximum(weight, tl.full((), least, weight.dtype)),
        tl.full((), momentum, weight.dtype),
    )
    right, below = tl.minimum(x + 1, width - 1), tl.minimum(y + 1, height - 1)
    u, across, down = _primal(planes, last, before, lead, plane, y, x, height, width)
    across += 0.125 * (_primal(planes, last, before, lead, plane, y, right, height, width)[0] - u)
    down += 0.125 * (_primal(planes, last, before, lead, plane, below, x, height, width)[0] - u)
    shrink = weight / tl.maximum(tl.sqrt(across * across + down * down), weight)
    tl.store(new + (2 * plane * height + y) * width + x, shrink * across, inside)
    tl.store(new + ((2 * plane + 1) * height + y) * width + x, shrink * down, inside)


@kernel
def _finish(planes, last, out, height, width, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    plane, y, x, inside = _pixels(height, width, ROWS, COLUMNS)
    u = _primal(planes, last, None, 0.0, plane, y, x, height, width)[0]
    tl.store(out + (plane * height + y) * width + x, u, inside)
