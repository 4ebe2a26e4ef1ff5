"""Reuse the memory of the CPU kernels' outputs from step to step, as torch does on a GPU.

The C library gives freed images back to the system, and the page faults of getting them again can
take a third of a step. Retuning it would change the caller's whole process.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Smaller blocks are reused anyway, and keeping larger ones would raise the peak of memory.
_LEAST_BYTES, _MOST_BYTES = 2**16, 2**26
_HUGE_PAGE = 2**21

# For each dtype, arrays, each with the view of it that is lent out.
_pools: ContextVar[dict[torch.dtype, list[Any]] | None] = ContextVar("pools", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    token = _pools.set({})
    try:
        yield
    finally:
        _pools.reset(token)


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """As `like.new_empty(shape)`."""
    pools = _pools.get() if type(like) is Tensor and like.is_cpu else None
    if pools is None or (size := math.prod(shape)) * like.itemsize < _LEAST_BYTES:
        return like.new_empty(shape)
    if size * like.itemsize > _MOST_BYTES:
        return torch.from_numpy(_allocate(like, size).reshape(shape))
    pool = pools.setdefault(like.dtype, [])
    # A view lives as long as any tensor uses its memory. The latest is likeliest to be cached.
    for position, (array, lent) in enumerate(pool):
        if size <= array.size <= 2 * size and lent() is None:
            del pool[position]
            break
    else:
        array = _allocate(like, size)
    view = array[:size].reshape(shape)
    pool.insert(0, (array, weakref.ref(view)))
    return torch.from_numpy(view)


def stack(parts: Sequence[Tensor]) -> Tensor:
    """As `torch.stack`."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return torch.stack(list(parts))
    return torch.stack(list(parts), out=empty(parts[0], (len(parts), *parts[0].shape)))


def _allocate(like: Tensor, size: int) -> np.ndarray:
    """Unlike torch, NumPy asks Linux for huge pages, each of which saves 511 faults."""
    if (length := size * like.itemsize) < _HUGE_PAGE:
        return like.new_empty(size).numpy()
    block = np.empty(length + _HUGE_PAGE, np.uint8)
    return block[-block.ctypes.data % _HUGE_PAGE :][:length].view(like.new_empty(0).numpy().dtype)
