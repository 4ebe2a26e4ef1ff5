"""Rays that say nothing of the sample. Sinograms are (..., views, cells), in order of angle."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from .neighbours import mirrored, running_max, running_median, windows
from .stripes import RING_ALLOWANCE, like_mirror_image, lone_stripes

_STRETCHES, _SHORTEST_STRETCH = 8, 12  # of views, in each of which a cell's offset is estimated
_CLEAR, _SUSPECT = 7.5, 1.5  # standard errors; an edge that turns back seldom reaches that
_LEAST_FAULT, _MOST_BEND, _GROSS = 0.01, 0.04, 0.2  # of the data's range


def bad_cells(sinograms: Tensor, center: float | None, span: Tensor) -> Tensor:
    """(..., 1, cells): those that do not follow their neighbours: dead, stuck or erratic."""
    moving = sinograms - sinograms.mean(-2, keepdim=True)  # without stripes and the sample's rings
    excess = moving - running_median(moving, 7)
    for end, inward in ((0, 1), (-1, -1)):  # an end cell on a slope is never the median
        off_line = moving[..., end] - 2 * moving[..., end + inward] + moving[..., end + 2 * inward]
        excess[..., end] = torch.minimum(excess[..., end].abs(), off_line.abs() / 2)
    excess = (excess - excess.median(-2, keepdim=True).values).abs()
    most = excess.kthvalue(excess.shape[-2] * 7 // 8, -2, keepdim=True).values
    straying = torch.minimum(excess, most).mean(-2, keepdim=True)
    # On a slope a cell is its own median, so its noise must be read from differences.
    noise = sinograms.diff(dim=-1, n=2).diff(dim=-2).abs().median(-2, keepdim=True).values / 3
    noise = running_median(torch.cat([noise[..., :1], noise, noise[..., -1:]], -1), 15)
    usual = torch.maximum(running_median(straying, 15), noise)
    # A thin wall strays as well where it turns back, but it trails off, or has a mirror image.
    around = windows(straying, 7)
    usual = torch.maximum(usual, torch.maximum(around[..., :2].amin(-1), around[..., 5:].amin(-1)))
    twin = mirrored(running_max(straying, 5), center, outside=0)
    beside = around[..., 2:5:2].amax(-1)
    usual = torch.maximum(usual, torch.where(twin == straying, beside, twin) / 2)
    is_erratic = straying > torch.maximum(3 * usual, _LEAST_FAULT / 2 * span)
    is_erratic &= straying > running_max(straying * ~is_erratic, 5)  # or it is part of that trail
    # Where little moves, a dead cell shows only by its level, which no wall's peak would reach.
    level = sinograms.mean(-2, keepdim=True)
    smooth = running_median(level, 5)
    relief = running_max(smooth, 7) + running_max(-smooth, 7)
    height, twin = (level - smooth).abs(), like_mirror_image(level - smooth, center)
    explained = torch.minimum(2 * torch.maximum(relief, twin), RING_ALLOWANCE * relief + span / 2)
    return is_erratic | (height > torch.maximum(explained, _GROSS * span))


def zingers(sinograms: Tensor, span: Tensor, step_deg: float) -> Tensor:
    """Spikes of a cell or two that the views before and after do not show nearby.

    A zinger is bright, which lowers a line integral. A spike upwards may be a thin plate seen on
    edge, and counts only if it is as tall as the data.
    """
    travel = math.ceil(sinograms.shape[-1] / 2 * math.radians(min(step_deg, 30)))
    level = sinograms - sinograms.diff(dim=-2, prepend=sinograms[..., :1, :]).median(
        -1, keepdim=True
    ).values.cumsum(-2)  # without the beam's flicker
    found = torch.zeros_like(sinograms, dtype=torch.bool)
    # On a steep edge, a spike shows only from view to view.
    for excess, least in (_spikes(sinograms), (part.mT for part in _spikes(level.mT))):
        least = torch.maximum(least, _LEAST_FAULT * span)
        for height, limit in ((-excess, least), (excess, torch.maximum(least, span / 2))):
            nearby = windows(running_max(height, 2 * travel + 3).mT, 3)
            continued = torch.minimum(nearby[..., 0], nearby[..., 2]).mT
            found |= (height > limit) & (height > 3 * continued)
    return found


def passing_stripes(sinograms: Tensor, center: float | None, span: Tensor) -> Tensor:
    """Where a cell has an offset for a part of the scan, once those for all of it are gone."""
    views = sinograms.shape[-2]
    length = max(views // _STRETCHES, _SHORTEST_STRETCH)
    if views < 2 * length:
        return torch.zeros_like(sinograms, dtype=torch.bool)
    starts = torch.linspace(0, views - length, math.ceil(2 * views / length) - 1).round().long()
    stretches = (starts[:, None] + torch.arange(length)).to(sinograms.device)
    heights, errors = lone_stripes(sinograms[..., stretches, :])
    is_clear = heights.abs() > torch.maximum(_CLEAR * errors, _LEAST_FAULT * span)
    is_clear &= heights.abs() > 2 * like_mirror_image(heights, center)
    # What bends the profile alike in all stretches is the wall of a tube.
    lowest, highest = sinograms[..., stretches, :].mean(-2).diff(n=2).aminmax(dim=-2, keepdim=True)
    is_clear &= heights.abs() < 2 * running_max(functional.pad(highest - lowest, (1, 1)), 3)
    # A cell that has clearly strayed once is left out on less evidence.
    is_off = is_clear.any(-2, keepdim=True) & (heights.abs() > _SUSPECT * errors)
    place = torch.arange(views) - starts[:, None]
    covers = (place >= -length // 4) & (place < length + length // 4)
    return covers.mT.to(sinograms) @ is_off.to(sinograms) > 0


def is_bridged(mended: Tensor, gaps: Tensor, span: Tensor | float) -> Tensor:
    """The gaps of one cell on a straight stretch, where interpolation is as good as a reading.

    Those stay in the fit. A ring in the image could otherwise take up, unseen by the missing cell,
    what the model leaves unexplained in its neighbours.
    """
    around, missing = windows(mended, 5), windows(gaps.expand(mended.shape), 3)
    is_straight = (around[..., 0] + around[..., -1] - 2 * mended).abs() < _MOST_BEND * span
    return gaps & is_straight & ~missing[..., 0] & ~missing[..., -1]


def _spikes(values: Tensor) -> tuple[Tensor, Tensor]:
    """How far each value is from its neighbours in its row, and how far edges and noise go."""
    slopes = windows(values, 3).diff()[..., 0].abs()
    slopes = running_median(slopes, 7)
    noise = windows(windows(slopes, 3).mean(-1).mT, 5).mean(-1).mT
    return values - running_median(values, 5), 6 * torch.maximum(slopes, noise)
