"""Samples that were cut off at the end of a range, and say only "this much, or beyond"."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.vectors import each, ratio
from .measurement import Measurement

_SURE = 5  # deviations beyond the cut, from which on a sample has nothing left to say


def uncensored(measurement: Measurement, predicted: Tensor) -> Measurement:
    """The least squares that touches the likelihood of the cut samples at `predicted` (Tobit).

    Such a sample moves beyond the cut, and loses its weight as the prediction passes it.
    """
    side, data, std = measurement.censored, measurement.data, measurement.noise_std
    if side is None or std is None:
        return measurement
    variance = each(std, data).square()
    variance = variance if measurement.weights is None else ratio(variance, measurement.weights)
    deviation = variance.detach().sqrt()
    beyond = ratio(side * (predicted - data).detach(), deviation).clamp(-_SURE, _SURE)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-beyond / math.sqrt(2))
    moved = data.addcmul(side * deviation, beyond + 1 / (hazard + beyond))
    weights = (hazard * (hazard + beyond) * (beyond < _SURE)).where(side != 0, 1)
    return replace(measurement, data=moved, censored=None).with_weights(weights)


def censored_moments(share: Tensor) -> tuple[Tensor, Tensor]:
    """For normal noise of which this share is cut off at one end: the share of the variance that
    is left, and by how many deviations the mean moves away from the cut."""
    z = torch.special.ndtri((1 - share).clamp(1e-2, 1 - 1e-6))
    kept, density = torch.special.ndtr(z), (-0.5 * z**2).exp() / math.sqrt(2 * math.pi)
    mean = z * kept + density
    return (z**2 + 1) * kept + z * density - mean**2, mean - z
