"""What a detector cell's neighbours say of it. Cells run along the last axis."""

import math

import torch
from torch import Tensor

MAD_TO_STD = 1.4826  # for a normal distribution


def windows(values: Tensor, size: int) -> Tensor:
    """(..., cells, size): each cell amid its neighbours, which are mirrored at the ends."""
    half = min(size // 2, values.shape[-1] - 1)
    ends = values[..., 1 : half + 1].flip(-1), values[..., -half - 1 : -1].flip(-1)
    return torch.cat([ends[0], values, ends[1]], -1).unfold(-1, 2 * half + 1, 1)


def running_median(values: Tensor, size: int) -> Tensor:
    return windows(values, size).median(-1).values


def running_max(values: Tensor, size: int) -> Tensor:
    return windows(values, size).amax(-1)


def mirrored(values: Tensor, center: float | None, outside: float) -> Tensor:
    """The larger of the two values beside each cell's mirror image about `center`."""
    cells = values.shape[-1]
    if center is None:
        return torch.full_like(values, outside)
    below = math.floor(2 * center) - torch.arange(cells, device=values.device)
    pair = (values[..., (below + step).clamp(0, cells - 1)] for step in (0, 1))
    return torch.maximum(*pair).masked_fill((below < -1) | (below >= cells), outside)


def interpolated(values: Tensor, is_bad: Tensor) -> Tensor:
    """With straight lines across the bad cells. A row that is bad throughout stays."""
    cells = values.shape[-1]
    place, is_bad = torch.arange(cells, device=values.device), is_bad.expand(values.shape)
    left = torch.where(is_bad, -1, place).cummax(-1).values
    right = torch.where(is_bad, cells, place).flip(-1).cummin(-1).values.flip(-1)
    is_lost = (left < 0) & (right == cells)
    left, right = torch.where(left < 0, right, left), torch.where(right == cells, left, right)
    left, right = torch.where(is_lost, place, left), torch.where(is_lost, place, right)
    share = (place - left).to(values.dtype) / (right - left).clamp(min=1)
    return torch.lerp(values.gather(-1, left), values.gather(-1, right), share)
