"""Rays that say nothing of the sample. Sinograms are (..., views, cells), in order of angle."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from .neighbours import mirrored, running_max, running_median, windows
from .stripes import bands

_STRETCHES, _SHORTEST_STRETCH = 8, 12  # of views, in each of which a cell's offset is estimated
_LEAST_FAULT, _MOST_BEND = 0.01, 0.04  # of the data's range


def bad_cells(sinograms: Tensor, center: float | None, span: Tensor) -> Tensor:
    """(..., 1, cells): those that do not follow their neighbours: dead, stuck or erratic."""
    excess = sinograms - running_median(sinograms, 7)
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
    return straying > torch.maximum(3 * usual, _LEAST_FAULT / 2 * span)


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
    count = min(_STRETCHES, views // _SHORTEST_STRETCH)
    if count < 2:
        return torch.zeros_like(sinograms, dtype=torch.bool)
    profiles = torch.stack([part.mean(-2) for part in sinograms.tensor_split(count, -2)], -2)
    is_off = bands(profiles, range(1, 4), center).abs() > _LEAST_FAULT * span
    # A stripe may begin or end in the next stretch.
    padded = functional.pad(is_off, (0, 0, 1, 1))
    is_off = is_off | padded[..., 2:, :] | padded[..., :-2, :]
    return is_off[..., torch.arange(views, device=is_off.device) * count // views, :]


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
