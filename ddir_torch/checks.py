"""Checks of arguments, with errors that name the value."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def check_images(
    name: str, images: object, *, allow_complex: bool = False, spatial_ndim: int = 2
) -> None:
    if not isinstance(images, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(images).__name__}; "
            "convert it with torch.as_tensor"
        )
    if not (images.is_floating_point() or (allow_complex and images.is_complex())):
        remedy = "pass .real and .imag apart" if images.is_complex() else "convert it with .float()"
        raise TypeError(f"{name} must be real floating point, not {images.dtype}; {remedy}")
    if images.ndim < spatial_ndim or 0 in images.shape[-spatial_ndim - 1 :]:
        axes = axis_names(spatial_ndim)
        raise ValueError(
            f"{name} must be shaped ({axes}) or (..., C, {axes}), not {tuple(images.shape)}"
        )


def axis_names(spatial_ndim: int) -> str:
    return ", ".join("TDHW"[-spatial_ndim:])


def check_positive(name: str, value: float | Tensor, *, or_zero: bool = False) -> None:
    """Tensors on a GPU pass unread: reading them would stall the device inside a solver's loop."""
    if torch.compiler.is_compiling():
        return
    if isinstance(value, Tensor):
        if type(value) is not Tensor or not value.is_cpu:
            return
        wrong = value[(value < 0) if or_zero else (value <= 0)]
        if not wrong.numel():
            return
        value = wrong[0].item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not (math.isfinite(value) and (value >= 0 if or_zero else value > 0)):
        limit = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name} must be finite and {limit}, not {value:g}")


def check_count(name: str, value: object, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")


def per_problem(
    name: str, value: float | Sequence[float] | Tensor, images: Tensor, spatial_ndim: int = 2
) -> Tensor:
    """`value` in the batch shape of `images`. It may also have a problem's axes, of length 1."""
    own = spatial_ndim + 1
    batch = images.shape[:-own]
    dtype = images.dtype.to_real() if images.is_complex() else images.dtype
    if isinstance(value, (float, int)):
        return torch.full(batch, value, dtype=dtype, device=images.device)
    values = torch.as_tensor(value, dtype=dtype, device=images.device)
    shape = tuple(values.shape)
    if values.numel() == 1:
        values = values.reshape(())
    elif values.ndim == images.ndim and shape[-own:] == (1,) * own:
        values = values.reshape(shape[:-own])
    if not broadcasts_to(values.shape, batch):
        raise ValueError(
            f"{name} has shape {shape}, but images of shape {tuple(images.shape)} have the batch "
            f"shape {tuple(batch)}: their last {'three' if own == 3 else own} axes are one "
            f"problem's (C, {axis_names(spatial_ndim)})"
        )
    return values.expand(batch)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def as_real_tensor(name: str, values: Tensor | ArrayLike) -> Tensor:
    """Finite floating-point values of our own, which later changes by the caller do not reach."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be an array of numbers, not {type(values).__name__}")
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if values.is_complex():
        raise TypeError(f"{name} must be real, not {values.dtype}")
    if not values.is_floating_point():
        values = values.double()
    if not values.isfinite().all():
        count = int((~values.isfinite()).sum())
        raise ValueError(f"{name} must be finite, but {count} of its values are NaN or infinite")
    return values.clone()
