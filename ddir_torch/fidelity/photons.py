"""Photon noise: a variance that grows with the light."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.elementwise import Samples, elementwise


@dataclass(frozen=True)
class NoiseLine:
    """variance = dark_variance + gain·(light above the background), each (N, C, 1, …)."""

    background: Tensor
    gain: Tensor
    dark_variance: Tensor

    def variance(self, values: Tensor) -> Tensor:
        return _variance_at(values, self.background, self.gain, self.dark_variance)

    def scaled(self, factor: Tensor) -> "NoiseLine":
        return NoiseLine(self.background, factor * self.gain, factor * self.dark_variance)


def _variance(light: Tensor, gain: Tensor, dark_variance: Tensor) -> Tensor:
    return dark_variance + gain * light.clamp(min=0)


@elementwise
def _variance_at(
    values: Samples, background: Samples, gain: Samples, dark_variance: Samples
) -> Samples:
    return _variance(values - background, gain, dark_variance)


@elementwise
def shortfall(
    measured: Samples,
    expected: Samples,
    level: Samples,
    gain: Samples,
    dark_variance: Samples,
    trust: Samples,
) -> Samples:
    """The likelihood's slope in the expected light. `level` is that light, without a gradient.

    Richardson–Lucy's step multiplies the image by 1 + Gᵀshortfall / Gᵀ1, for a gain of 1.
    """
    return (measured - expected) * trust / _variance(level, gain, dark_variance)


def lucy_shortfall(measured: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    """`shortfall` for pure counts. `least` keeps a dark prediction from dividing by zero."""
    one = torch.ones_like(least)
    return shortfall(measured, expected, expected.maximum(least), one, 0 * one, one)
