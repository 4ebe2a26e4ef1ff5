"""Rays that say nothing of the sample. Sinograms are (..., views, cells), in order of angle."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.ranks import kthvalue, median
from .neighbours import deviation, mirrored, running_max, running_median, thinned, windows

_LEAST_FAULT, _MOST_BEND = 0.01, 0.04  # of the data's range


def bad_cells(sinograms: Tensor, center: float | None, span: Tensor) -> Tensor:
    """(..., 1, cells): those that do not follow their neighbours: dead, stuck or erratic."""
    sinograms = thinned(sinograms, -2).cpu()
    level = sinograms.mean(-2, keepdim=True)
    moving = sinograms - level  # without stripes and the sample's rings
    excess = moving - running_median(moving, 7)
    for end, inward in ((0, 1), (-1, -1)):  # an end cell on a slope is never the median
        off_line = moving[..., end] - 2 * moving[..., end + inward] + moving[..., end + 2 * inward]
        excess[..., end] = torch.minimum(excess[..., end].abs(), off_line.abs() / 2)
    excess = (excess - median(excess, -2, True)).abs()
    straying = excess.minimum(kthvalue(excess, excess.shape[-2] * 7 // 8, -2, True)).mean(-2, True)
    # On a slope a cell is its own median, so its noise must be read from differences.
    noise = deviation(sinograms.diff(dim=-1, n=2).diff(dim=-2), -2) / 4.5
    usual = running_median(straying, 15).maximum(running_median(functional.pad(noise, (1, 1)), 15))
    # A thin wall strays as well where it turns back, but it trails off, or has a mirror image.
    around, twin = windows(straying, 7), mirrored(running_max(straying, 5), center)
    usual = usual.maximum(twin.where(twin != straying, around[..., 2:5:2].amax(-1)) / 2)
    usual = usual.maximum(torch.maximum(around[..., :2].amin(-1), around[..., 5:].amin(-1)))
    # So does an edge that wobbles.
    slope = running_median(level, 5).diff(prepend=level[..., 1:2]).abs()
    usual = usual.maximum(0.3 * running_max(slope, 5))
    is_erratic = straying > torch.maximum(3 * usual, _LEAST_FAULT / 2 * span)
    return is_erratic & (
        straying > 1.5 * running_max(straying * ~is_erratic, 5)
    )  # or it is that trail


def without_zingers(sinograms: Tensor, span: Tensor, step_deg: float) -> tuple[Tensor, Tensor]:
    """And their mask. They are spikes of a cell or two that the views beside do not show nearby.

    A zinger is bright, which lowers a line integral. A spike upwards may be a thin plate seen on
    edge, and counts only if it is as tall as the data.
    """
    travel = math.ceil(sinograms.shape[-1] / 2 * math.radians(min(step_deg, 30)))
    mended = sinograms
    some = thinned(sinograms, -1)
    steady = sinograms - median(some.diff(dim=-2, prepend=some[..., :1, :]), -1, True).cumsum(-2)
    for axis in (-2, -1):  # on a steep edge, a spike shows only from view to view
        values = steady.transpose(axis, -1).contiguous()
        slopes = running_median(values.diff(prepend=values[..., 1:2]).abs(), 7)
        usual = functional.avg_pool2d(slopes.flatten(0, -3), 7, 1, 3, False, False)
        usual = slopes.maximum(usual.view_as(slopes)).transpose(axis, -1)
        usual[..., :: usual.shape[-1] - 1] *= 1.5  # an end cell has neighbours on one side only
        excess = steady - running_median(values, 5).transpose(axis, -1)
        nearby = windows(running_max(excess.abs(), 2 * travel + 3).mT, 3)
        least = torch.maximum(7 * usual, 3 * torch.minimum(nearby[..., 0], nearby[..., 2]).mT)
        least = least.maximum(torch.where(excess < 0, _LEAST_FAULT * span, span / 2))
        mended = torch.where(excess.abs() > least, sinograms - excess, mended)
    return mended, (mended - sinograms).abs() > 0


def is_bridged(mended: Tensor, gaps: Tensor, span: Tensor | float) -> Tensor:
    """The gaps of one cell on a straight stretch, where interpolation is as good as a reading.

    Those stay in the fit. A ring in the image could otherwise take up, unseen by the missing cell,
    what the model leaves unexplained in its neighbours.
    """
    around, missing = windows(mended, 5), functional.pad(gaps, (1, 1))
    is_straight = (around[..., 0] + around[..., -1] - 2 * mended).abs() < _MOST_BEND * span
    return is_straight & (gaps & ~missing[..., 2:] & ~missing[..., :-2])
