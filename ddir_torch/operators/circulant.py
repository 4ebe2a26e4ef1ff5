"""The filter that is nearest to any model's JᵀJ, found from its answers to random probes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.vectors import each, random_signs, ratio, root, squared_distance, squared_norm
from .autograd_products import Map

_NO_FILTER = 0.7  # of `variation`; from there on, the answer's spectrum is only chance


class Circulant(NamedTuple):
    """For N problems.

    Attributes:
        eigenvalues: on the grid of the images' real FFT, (N, C, ...).
        variation: the share of JᵀJ that changes under a shift, and so is no filter, from 0 to 1.
    """

    eigenvalues: Tensor
    variation: Tensor


def nearest_circulant(normal: Map, like: Tensor) -> Circulant:
    """`normal` applies JᵀJ to images like these."""
    axes, sides = tuple(range(2, like.ndim)), like.shape[2:]
    spectrum = torch.fft.fftn(random_signs(like[:1]), dim=axes).sgn()
    probe = torch.fft.ifftn(spectrum, dim=axes, norm="ortho").real.expand_as(like).contiguous()
    shifts = [side // 3 | 1 for side in sides]
    answer, shifted = normal(probe), normal(probe.roll(shifts, axes))
    change = squared_distance(shifted, answer.roll(shifts, axes))
    variation = ratio(change, 2 * squared_norm(answer)).clamp(max=1)

    scaled = answer / each(answer.detach().abs().flatten(1).amax(1).clamp(min=1e-30), answer)
    power = torch.view_as_real(torch.fft.fftn(scaled, dim=axes)).square().sum(-1)
    for axis in axes:
        power = (power + power.roll(1, axis) + power.roll(-1, axis)) / 3
    flatness = (variation / _NO_FILTER).clamp(max=1) ** 4
    power = power.lerp(power.mean(axes, keepdim=True), each(flatness, power))
    eigenvalues = root(power[..., : sides[-1] // 2 + 1]) / math.prod(sides) ** 0.5
    return Circulant(eigenvalues + torch.finfo(like.dtype).eps, variation)
