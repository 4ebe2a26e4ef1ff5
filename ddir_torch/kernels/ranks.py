"""Medians and ranks along an axis, without their indices.

On CUDA, torch's own raise under `torch.use_deterministic_algorithms`, since the indices of ties may
vary. The values never do, and a sort gives them too.
"""

import torch
from torch import Tensor

_PARTS = 10**6  # of a share, so that ranks are worked out in whole numbers


def median(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower of two middle values; NaN if there is one."""
    if not _must_sort(values):
        return values.median(dim, keepdim).values
    middle = kthvalue(values, (values.shape[dim] + 1) // 2, dim, keepdim)
    return middle.masked_fill(values.isnan().any(dim, keepdim), torch.nan)


def nanmedian(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    if not _must_sort(values):
        return values.nanmedian(dim, keepdim).values
    return nanquantile(values, 0.5, dim, keepdim)


def nanquantile(values: Tensor, share: float, dim: int, keepdim: bool = False) -> Tensor:
    """The lower of two neighbours. torch's own limits the size, and needs float64."""
    last = (values == values).sum(dim, keepdim=True).clamp(min=1) - 1  # NaN is sorted behind it
    value = values.sort(dim).values.gather(dim, last * round(share * _PARTS) // _PARTS)
    return value if keepdim else value.squeeze(dim)


def kthvalue(values: Tensor, k: int, dim: int, keepdim: bool = False) -> Tensor:
    """The least has k = 1."""
    if not _must_sort(values):
        return values.kthvalue(k, dim, keepdim).values
    value = values.sort(dim).values.narrow(dim, k - 1, 1)
    return value if keepdim else value.squeeze(dim)


def _must_sort(values: Tensor) -> bool:
    return not values.is_cpu and torch.are_deterministic_algorithms_enabled()
