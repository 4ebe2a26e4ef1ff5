"""What a picture's edges say of a PSF's phase, to which its power spectrum is blind.

A repeating pattern puts the same ripples into a spectrum as a shake. But only the phase of a real
blur gathers the gradients into fewer, steeper edges.
"""

import torch
from torch import Tensor

from ...kernels.vectors import ratio
from .fourier import centred_transfer, difference_power, grid_for, periodic, power

# Picked on training photographs.
_DAMPING, _NOISE_DAMPING = 1e-3, 1e-2
_SMOOTHING = 0.35  # half the variance of a Gaussian
_BORDER = 3
_WORTH = 10  # of a gain, in the unit of a `Spectrum`'s misfit


def phase_gains(image: Tensor, psfs: Tensor) -> tuple[Tensor, Tensor]:
    """For images (N, 1, H, W), the gains (N, K) of PSFs (N, K, h, h) as they are, and turned.

    A gain is the fall in `log_density` from a Wiener filter without the PSF's phase to one with
    it. Both pass the same power, so noise has no say.
    """
    (height, width), grid = image.shape[-2:], grid_for(image, psfs.shape[-1] // 2)
    response, rough = centred_transfer(psfs, grid), difference_power(grid, image)
    damped = power(response) + _DAMPING + _NOISE_DAMPING * rough
    spectrum = torch.fft.rfft2(periodic(image, grid)) * (torch.exp(-_SMOOTHING * rough) / damped)
    inside = (..., slice(_BORDER, height - _BORDER), slice(_BORDER, width - _BORDER))
    without, given, turned = (
        log_density(torch.fft.irfft2(spectrum * gains, grid)[inside])
        for gains in (power(response).sqrt(), response.conj(), response)
    )
    return _WORTH * (without - given), _WORTH * (without - turned)


def log_density(images: Tensor) -> Tensor:
    """log(mean / RMS) of the gradients' lengths, (N, K): −0.12 for noise, and less with edges."""
    down, across = images.diff(dim=2)[..., 1:], images.diff(dim=3)[..., 1:, :]
    squared = torch.addcmul(down * down, across, across)
    return ratio(squared.sqrt().mean((2, 3)), squared.mean((2, 3)).sqrt(), 1.0).log()
