"""Piles of equal samples that are not cut noise: a detector's darkness, and a drawing's paper."""

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.vectors import each
from .probes import Probes
from .regression import median

_NO_COUNT, _ONE_COUNT = 1 / 3, 1.5  # steps of the data: with a gain between, each is a photon
_GROSS = 0.1  # of the range: ink reads as noise so strong
_FEWEST_SPECKS, _LACK = 20, 4
_MOSTLY = 0.6  # of a patch; a subtracted background leaves half of it at zero
_SCATTER = 1.3  # two standard errors of a median of patches' variances, times the root of the count


def is_darkness(probes: Probes, data: Tensor, bottom: Tensor) -> Tensor:
    """For each problem, (N,). Photon noise has variance = gain·light, down to no light at all.

    A counter's gain is its step. A photomultiplier leaves lone pulses in its darkness, which look
    like the tail of cut noise. A cut shows only in that dim patches are too noisy for the gain.
    """
    light = data - each(bottom, data)
    is_zero = light == 0
    level, quiet, _ = (x.flatten(1) for x in probes.read(light))
    zeros = probes.mean(is_zero.to(data.dtype)).flatten(1)
    dim, bright = (median(quiet / level, x) for x in ((zeros > 0.1) & (level > 0), zeros == 0))
    step = light.masked_fill(is_zero, torch.inf).flatten(1).amin(1, keepdim=True)
    is_counter = ~((dim > _ONE_COUNT * step) | (bright < _NO_COUNT * step))

    has_pulses = _is_lone(~is_zero).flatten(1).any(1, keepdim=True)
    is_cut = dim > bright * (1 + _SCATTER / (zeros == 0).sum(1, keepdim=True).sqrt())
    return (is_counter | has_pulses & (median(zeros, zeros > 0.1) > _MOSTLY) & ~is_cut)[:, 0]


def is_drawing(data: Tensor, variance: Tensor) -> Tensor:
    """Whether there are strokes where noise of this variance (N, C, 1) would leave lone specks."""
    values = data.flatten(2)
    span = values.nan_to_num(-torch.inf).amax(2, True) - values.nan_to_num(torch.inf).amin(2, True)
    paper = median(values, values.isfinite())
    is_ink = (values != paper).view(data.shape)
    by_chance = is_ink * (1 - _share(is_ink, 9)) ** 8
    expected, seen = (x.flatten(2).sum(2, keepdim=True) for x in (by_chance, _is_lone(is_ink)))
    return (variance > (_GROSS * span) ** 2) & (expected > _FEWEST_SPECKS + _LACK * seen)


def _is_lone(mask: Tensor) -> Tensor:
    return mask & (_share(mask, 3) < 1.5 / 9)


def _share(mask: Tensor, side: int) -> Tensor:
    """Of the square about each sample."""
    planes = mask.flatten(1, -3).float()
    return functional.avg_pool2d(planes, side, 1, side // 2).view(mask.shape)
