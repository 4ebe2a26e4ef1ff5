"""The offset that a changing beam adds to all cells of a view. Data is (..., views, cells).

Noise may be correlated along the detector, so it is read from how its two sides disagree.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.ranks import median
from .neighbours import deviation, running_median, thinned

_MOST_DRIFT = 0.15  # of the data's range; a higher level at the detector's end is the sample's
_LEAST_DRIFT = 1e-3


class Drift(NamedTuple):
    """`offsets` and `stand_out` are (..., views, 1); their missed `variance` is (..., 1, 1)."""

    offsets: Tensor
    variance: Tensor
    stand_out: Tensor


def find_drift(sinograms: Tensor, span: Tensor) -> Drift:
    """From the air at the detector's ends. Without air, only its flicker shows, as a variance."""
    margin = max(4, sinograms.shape[-1] // 32)
    parts = [sinograms[..., :margin], thinned(sinograms, -1), sinograms[..., -margin:]]
    some = torch.cat(parts, -1).cpu()
    ends = torch.stack([some[..., :margin], some[..., -margin:].flip(-1)])
    profile = ends.mean(-2, keepdim=True)
    ends = ends - profile + running_median(profile, 5)  # a stripe there is no drift
    levels = ends.mean(-1, keepdim=True)
    error = deviation((levels[0] - levels[1]).diff(dim=-2), -2) / 2
    outer, inner = (half.mean(-1, keepdim=True) for half in ends.tensor_split(2, -1))
    size = median(levels.abs(), -2, True)
    is_air = (median(inner - outer, -2, True) < 0.2 * size + error) & (size < _MOST_DRIFT * span)

    # A corner of the sample may reach one end, and then the other one tells.
    lower, upper = torch.where(is_air, levels, math.inf).aminmax(dim=0)
    offsets = torch.where(upper - lower < 5 * error, (lower + upper) / 2, lower)
    is_calm = median(offsets.abs(), -2, True) > offsets.abs().amax(-2, keepdim=True) / 10
    is_calm |= offsets.amin(-2, keepdim=True) < -offsets.amax(-2, keepdim=True) / 2
    offsets = torch.where(is_air.any(0) & is_calm, offsets, 0)
    is_drifting = (
        offsets.square().mean(-2, keepdim=True) > 3 * error**2 + (_LEAST_DRIFT * span) ** 2
    )

    bends = some[..., margin:-margin].diff(n=2, dim=-2) / math.sqrt(6)
    left, right = (median(half, -1, True) for half in bends.tensor_split(2, -1))
    flicker, scatter = deviation(left + right, -2) / 2, deviation(bends - (left + right) / 2, -1)
    chance = deviation(left - right, -2).maximum(median(scatter, -2, True) / 2)
    is_flickering = flicker > chance.maximum(_LEAST_DRIFT * span)

    stand_out = torch.where(is_drifting, offsets.abs() > 3 * error, is_flickering)
    # The air says what it does within its error. A freer level would let the image's own float.
    missed = error**2 + torch.where(is_air.all(0), median(upper - lower, -2, True) / 2, 0) ** 2
    variance = torch.where(is_drifting, missed, is_flickering * flicker**2)
    return Drift(is_drifting * offsets, variance, stand_out)
