"""What a picture's edges say of a PSF's phase, to which its power spectrum is blind.

A PSF turned by 180° has the same power spectrum, and a repeating pattern puts the same ripples into
it as a shake. But only the phase of the real blur restores fewer, steeper edges.
"""

import torch
from torch import Tensor

from ...kernels.vectors import ratio
from .fourier import centred_transfer, difference_power, grid_for, periodic, power

# Picked on training photographs.
_DAMPING, _NOISE_DAMPING = 1e-3, 1e-2
_SMOOTHING = 0.35  # half the variance of a Gaussian
_BORDER = 3


def phase_gains(image: Tensor, psfs: Tensor) -> tuple[Tensor, Tensor]:
    """For images (N, 1, H, W), the gains (N, K) of PSFs (N, K, h, w) as they are, and turned.

    A gain is the rise in `sparsity` from a Wiener filter without the PSF's phase to one with it.
    Both pass the same power, so noise has no say. The PSFs sum to 1.
    """
    (height, width), grid = image.shape[-2:], grid_for(image, max(psfs.shape[2:]) // 2)
    response, rough = centred_transfer(psfs, grid), difference_power(grid, image)
    damped = power(response) + _DAMPING + _NOISE_DAMPING * rough
    spectrum = torch.fft.rfft2(periodic(image, grid)) * (torch.exp(-_SMOOTHING * rough) / damped)
    inside = (..., slice(_BORDER, height - _BORDER), slice(_BORDER, width - _BORDER))
    without, given, turned = (
        sparsity(torch.fft.irfft2(spectrum * gains, grid)[inside])
        for gains in (power(response).sqrt(), response.conj(), response)
    )
    return given - without, turned - without


def sparsity(images: Tensor) -> Tensor:
    """log(RMS / mean) of the gradients' lengths, (N, K): 0.12 for noise, and more with edges."""
    down, across = images.diff(dim=2)[..., 1:], images.diff(dim=3)[..., 1:, :]
    squared = torch.addcmul(down * down, across, across)
    return ratio(squared.mean((2, 3)).sqrt(), squared.sqrt().mean((2, 3)), 1.0).log()
