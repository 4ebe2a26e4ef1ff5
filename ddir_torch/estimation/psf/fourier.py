"""Gradients and PSFs on a periodic grid, where both are products of spectra."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.correlation import fast_length
from ...operators.convolution import transfer


def power(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def gradients_of(images: Tensor) -> Tensor:
    """Periodic differences of (N, 1, H, W), down and across: (N, 2, H, W)."""
    return torch.cat([images.roll(-1, -2), images.roll(-1, -1)], 1).sub_(images)


def difference_power(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """The power that `gradients_of` passes at each frequency of the real FFT."""
    down, across = (
        (2 * torch.sin(math.pi * frequencies(length, dtype=like.dtype, device=like.device))) ** 2
        for frequencies, length in zip((torch.fft.fftfreq, torch.fft.rfftfreq), grid, strict=True)
    )
    return down[:, None] + across


def centred_transfer(psf: Tensor, grid: tuple[int, ...]) -> Tensor:
    padded = functional.pad(psf, (0, grid[1] - psf.shape[3], 0, grid[0] - psf.shape[2]))
    return transfer(padded.roll((-(psf.shape[2] // 2), -(psf.shape[3] // 2)), (2, 3)), grid)


def grid_for(images: Tensor, radius: int) -> tuple[int, ...]:
    """Even and quick to transform, with room for a PSF of this radius beyond the frame."""
    return tuple(2 * fast_length((max(n, radius) + radius) // 2 + 2) for n in images.shape[-2:])


def periodic(images: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Extended to `grid` by ramps from each edge to the opposite one."""
    for axis, length in zip((2, 3), grid, strict=True):
        added = length - images.shape[axis]
        ramp = torch.linspace(0, 1, added + 2, dtype=images.dtype, device=images.device)[1:-1]
        ends = images.narrow(axis, -1, 1), images.narrow(axis, 0, 1)
        images = torch.cat([images, torch.lerp(*ends, ramp.view(-1, *[1] * (3 - axis)))], axis)
    return images
