"""Shared by the Triton kernels: the launch, tiles, boundaries, and sums in a fixed order.

Grids have one axis, since the others end at 65,535. Offsets of planes and rows are 64-bit.
"""

# Triton reads annotations as its own types.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

ZEROS, CIRCULAR, SYMMETRIC, REFLECT, REPLICATE = map(tl.constexpr, range(5))  # as in boundary.h
_OPTIONS = {"enable_fp_fusion": True}  # multiply-adds, which Triton 3.10 no longer makes unasked


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, but one build serves every size and alignment: the one that was checked.

    For vector loads, a kernel branches on `is_aligned` and passes its pointers through `aligned`.
    """
    parameters = inspect.signature(function).parameters.values()
    run_time = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=run_time)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run `kernel` on the device of its first argument."""
    _start(kernel, programs, arguments, constants | _OPTIONS)


def _start(kernel: Any, programs: int, arguments: tuple[Any, ...], constants: Any) -> None:
    if not arguments[0].is_cpu:
        with torch.cuda.device(arguments[0].device):
            kernel[(programs,)](*arguments, **constants)
    elif triton.knobs.runtime.interpret:
        with np.errstate(all="ignore"):  # a GPU does not warn of lanes that are masked later
            kernel[(programs,)](*arguments, **constants)
    else:
        raise RuntimeError("Triton runs on CPU tensors only with TRITON_INTERPRET=1")


@triton.jit
def is_aligned(pointer):
    return pointer.to(tl.int64) % 16 == 0


@triton.jit
def aligned(pointer):
    """The same pointer if it `is_aligned`, in a form from which the compiler can tell so."""
    return tl.multiple_of((pointer.to(tl.int64) // 16 * 16).to(pointer.dtype), 16)


def tiles(height: int, width: int, rows: int, columns: int) -> int:
    return triton.cdiv(height, rows) * triton.cdiv(width, columns)


@triton.jit
def tile_corner(height, width, rows, columns):
    """This program's plane, first row and first column, where there are `tiles` for each plane."""
    across, down = (width + columns - 1) // columns, (height + rows - 1) // rows
    program = tl.program_id(0)
    plane = (program // (across * down)).to(tl.int64)
    return plane, program // across % down * rows, program % across * columns


@triton.jit
def source(index, size, MODE: tl.constexpr):
    """The index that `index` repeats on an axis of `size`, or −1 for a zero."""
    if MODE == ZEROS:
        index = tl.where(index < size, tl.maximum(index, -1), -1)
    elif MODE == REPLICATE:
        index = tl.minimum(tl.maximum(index, 0), size - 1)
    elif MODE == CIRCULAR:
        index = (index % size + size) % size
    elif MODE == SYMMETRIC:
        index = tl.where(index < 0, -1 - index, index) % (2 * size)
        index = tl.minimum(index, 2 * size - 1 - index)
    else:
        period = tl.maximum(2 * size - 2, 1)
        index = tl.abs(index) % period
        index = tl.minimum(index, period - index)
    return index


def add_up(partial: Tensor) -> Tensor:
    """Sum the last axis. Unlike atomics or torch's sum, the order depends on its length alone."""
    sums = partial.new_empty(partial.shape[:-1])
    launch(_add_up, sums.numel(), partial, sums, partial.shape[-1], BLOCK=256)
    return sums


@kernel
def _add_up(partial, sums, count, BLOCK: tl.constexpr):
    row = tl.program_id(0).to(tl.int64)
    total = tl.zeros((BLOCK,), tl.float64)
    for first in range(0, count, BLOCK):
        at = first + tl.arange(0, BLOCK)
        total += tl.load(partial + row * count + at, at < count, other=0)
    tl.store(sums + row, tl.sum(total))


@triton.jit
def store_squares(partial, values, inside):
    """This program's part of a squared norm, for `add_up`."""
    tl.store(partial + tl.program_id(0), tl.sum(tl.where(inside, values * values, 0)))
