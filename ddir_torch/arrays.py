"""NumPy arrays in the place of tensors."""

import functools
from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_PICTURES = "image", "support"  # of a result
_EXACT_IN_FLOAT32 = 2**24


def accepts_arrays(function: Function) -> Function:
    """It then takes arrays too. If its data is one, so are the images that it returns."""

    @functools.wraps(function)
    def wrapped(*values: Any, **named: Any) -> Any:
        if not any(isinstance(value, np.ndarray) for value in (*values, *named.values())):
            return function(*values, **named)
        pictures = (x for x in (*values, named.get("data")) if isinstance(x, np.ndarray | Tensor))
        wants_arrays = isinstance(next(pictures, None), np.ndarray)
        out = function(*map(_tensor, values), **{name: _tensor(x) for name, x in named.items()})
        return _array(out) if wants_arrays else out

    return cast(Function, wrapped)


def _tensor(value: Any) -> Any:
    """Integers become the shortest floats that hold them."""
    if not isinstance(value, np.ndarray):
        return value
    if np.ma.is_masked(value):
        raise TypeError("a masked array would lose its mask; pass x.filled(0) and weights=~x.mask")
    if value.dtype.kind not in "biufc":
        raise TypeError(f"an array must hold numbers, not {value.dtype}; convert it with astype")
    dtype = value.dtype.newbyteorder("=")
    if dtype.kind in "biu":
        largest = max(int(value.max(initial=0)), -int(value.min(initial=0)))
        dtype = np.dtype(np.float32 if largest <= _EXACT_IN_FLOAT32 else np.float64)
    return torch.from_numpy(np.require(value, dtype, ["C", "W", "A", "E"]))


def _array(out: Any) -> Any:
    if isinstance(out, Tensor):
        return out.numpy(force=True)
    if type(out) is tuple:
        return tuple(map(_array, out))
    if is_dataclass(out) and not isinstance(out, type):
        return replace(out, **{name: _array(getattr(out, name)) for name in _PICTURES})
    return out
