"""The offset that a changing beam adds to all cells of a view. Data is (..., views, cells)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .neighbours import MAD_TO_STD, running_median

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
    ends = torch.stack([sinograms[..., :margin], sinograms[..., -margin:].flip(-1)])
    profile = ends.mean(-2, keepdim=True)
    ends = ends - profile + running_median(profile, 5)  # a stripe there is no drift
    levels = ends.mean(-1, keepdim=True)
    noise = MAD_TO_STD * _over_views(ends.diff().abs().median(-1, keepdim=True).values)
    error = (noise / math.sqrt(2 * margin)).amin(0)
    outer, inner = (half.mean(-1, keepdim=True) for half in ends.tensor_split(2, -1))
    is_flat = _over_views(inner - outer) < 0.2 * _over_views(levels.abs()) + 2 * error
    is_air = is_flat & (_over_views(levels.abs()) < _MOST_DRIFT * span)

    # A corner of the sample may reach one end, and then the other one tells.
    lower, upper = torch.where(is_air, levels, math.inf).aminmax(dim=0)
    offsets = torch.where(upper - lower < 5 * error, (lower + upper) / 2, lower)
    is_calm = _over_views(offsets.abs()) > offsets.abs().amax(-2, keepdim=True) / 10
    is_calm |= offsets.amin(-2, keepdim=True) < -offsets.amax(-2, keepdim=True) / 2
    offsets = torch.where(is_air.any(0) & is_calm, offsets, 0)
    variance = offsets.square().mean(-2, keepdim=True)
    is_drifting = variance > 3 * error**2 + (_LEAST_DRIFT * span) ** 2

    bends = sinograms.diff(n=2, dim=-2) / math.sqrt(6)
    common = bends.median(-1, keepdim=True).values
    flicker = MAD_TO_STD * _over_views(common.abs())
    scatter = MAD_TO_STD * _over_views((bends - common).abs().median(-1, keepdim=True).values)
    is_flickering = (flicker > scatter / 2) & (flicker > _LEAST_DRIFT * span)

    stand_out = (is_drifting & (offsets.abs() > 3 * error)) | (is_flickering & ~is_drifting)
    # The air says what it does within its error. A freer level would let the image's own float.
    missed = error**2 + torch.where(is_air.all(0), _over_views(upper - lower) / 2, 0) ** 2
    variance = torch.where(is_drifting, missed, is_flickering * flicker**2)
    return Drift(is_drifting * offsets, variance, stand_out)


def _over_views(values: Tensor) -> Tensor:
    return values.median(-2, keepdim=True).values
