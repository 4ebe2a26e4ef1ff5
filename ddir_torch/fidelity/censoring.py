"""Samples that were cut off at the end of a range, and say only "this much, or beyond"."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.elementwise import Samples, elementwise
from ..kernels.vectors import each, ratio
from .measurement import Measurement

_FARTHEST = 100  # deviations short of it; there the expected value is the cut itself
_PASSED = 3  # deviations beyond the cut, from which on a sample has next to nothing to say


def uncensored(measurement: Measurement, predicted: Tensor) -> Measurement:
    """Least squares with the slope of the cut samples' likelihood at `predicted` (Tobit, by EM).

    Such a sample takes its expected value, and is left out once the prediction has passed it.
    Weights in between would match the curvature too, but they stall the data step's search.
    """
    side, data, std = measurement.censored, measurement.data, measurement.noise_std
    if side is None or std is None:
        return measurement
    variance = each(std, data).square()
    variance = variance if measurement.weights is None else ratio(variance, measurement.weights)
    deviation = variance.detach().sqrt()
    beyond = ratio(side * (predicted - data).detach(), deviation).clamp(-_FARTHEST, _PASSED)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-beyond / math.sqrt(2))
    moved = data.addcmul(side * deviation, beyond + hazard)
    weights = (beyond < _PASSED) | (side == 0)
    return replace(measurement, data=moved, censored=None).with_weights(weights)


def censored_moments(share: Tensor) -> tuple[Tensor, Tensor]:
    """For normal noise of which this share is cut off at one end: the share of the variance that
    is left, and by how many deviations the mean moves away from the cut."""
    z = torch.special.ndtri((1 - share).clamp(1e-2, 1 - 1e-6))
    return _moments_below(z, torch.special.ndtr(z))


@elementwise
def _moments_below(z: Samples, kept: Samples) -> tuple[Samples, Samples]:
    density = (-0.5 * z**2).exp() / math.sqrt(2 * math.pi)
    mean = z * kept + density
    return (z**2 + 1) * kept + z * density - mean**2, mean - z
