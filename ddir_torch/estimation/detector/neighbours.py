"""What a detector cell's neighbours say of it. Cells run along the last axis."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.elementwise import Samples, elementwise
from ...kernels.ranks import median

_MAD_TO_STD = 1.4826  # for a normal distribution
_ENOUGH = 96  # values for a median that only has to be near
_MANY = 2**15  # values, from which on a kernel repays its build


def thinned(values: Tensor, dim: int) -> Tensor:
    step = math.ceil(values.shape[dim] / _ENOUGH)
    return values.movedim(dim, 0)[::step].movedim(0, dim)


def deviation(errors: Tensor, dim: int) -> Tensor:
    """Robust, and about 0."""
    return _MAD_TO_STD * median(thinned(errors, dim).abs(), dim, True)


def typical(values: Tensor, spread: Tensor) -> Tensor:
    """Huber's mean over the views, in one step from their median."""
    middle = median(thinned(values, -2), -2, True)
    return values.clamp(middle - 2 * spread, middle + 2 * spread).mean(-2, keepdim=True)


def windows(values: Tensor, size: int) -> Tensor:
    """(..., cells, size): each cell amid its neighbours, which are mirrored at the ends."""
    return (padded := _padded(values, size)).unfold(-1, padded.shape[-1] - values.shape[-1] + 1, 1)


def running_median(values: Tensor, size: int) -> Tensor:
    if size > min(7, values.shape[-1]) or values.numel() < _MANY:
        return median(windows(values, size), -1)
    padded = _padded(values, size)
    shifted = padded.flatten().unfold(0, padded.numel() - size + 1, 1)[:, None]
    return _middle(*shifted, *[None] * (7 - size)).as_strided(values.shape, padded.stride())


def running_max(values: Tensor, size: int) -> Tensor:
    return functional.max_pool1d(values.reshape(1, -1, values.shape[-1]), size, 1, size // 2).view(
        values.shape
    )


def mirrored(values: Tensor, center: float | None) -> Tensor:
    """Each cell's value at its mirror image about `center`; 0 if that is unknown or outside."""
    if center is None:
        return torch.zeros_like(values)
    return functional.pad(
        values.flip(-1), (shift := round(2 * center) + 1 - values.shape[-1], -shift)
    )


def interpolated(values: Tensor, is_bad: Tensor) -> Tensor:
    """With straight lines across the bad cells. A row that is bad throughout stays."""
    cells = values.shape[-1]
    place = torch.arange(cells, device=is_bad.device)
    left = torch.where(is_bad, -1, place).cummax(-1).values
    right = torch.where(is_bad, cells, place).flip(-1).cummin(-1).values.flip(-1)
    left = torch.where(left >= 0, left, torch.where(right < cells, right, place))
    right = torch.where(right < cells, right, left)
    share = (place - left).to(values) / (right - left).clamp(min=1).to(values)
    low, high = (
        values.gather(-1, end.to(values.device).expand(values.shape)) for end in (left, right)
    )
    return torch.lerp(low, high, share)


def _padded(values: Tensor, size: int) -> Tensor:
    half = min(size // 2, values.shape[-1] - 1)
    padded = functional.pad(values.reshape(-1, values.shape[-1]), (half, half), "reflect")
    return padded.view(*values.shape[:-1], -1)


@elementwise
def _middle(
    a: Samples, b: Samples, c: Samples,
    d: Samples | None, e: Samples | None, f: Samples | None, g: Samples | None,
) -> Samples:  # fmt: skip
    """Each pass of a bubble sort drops the largest."""
    values = [x for x in (a, b, c, d, e, f, g) if x is not None]
    for _ in range(len(values) // 2 + 1):
        largest = values.pop()
        for i, x in enumerate(values):
            values[i], largest = torch.minimum(x, largest), torch.maximum(x, largest)
    return largest
