"""What a picture's edges say about its PSF, beyond what its power spectrum can."""

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.correlation import fast_length, squared_frequencies
from ...kernels.vectors import each, ratio
from ...operators.convolution import transfer

_SIDE = 1024  # of the middle part that is looked at; a small one may hold just one pattern
# Picked on training photographs.
_LEAST_DAMPING, _NOISE_DAMPING = 3e-3, 10
_SMOOTHING = 0.25  # half the variance of a Gaussian
_TURN_EVIDENCE = 0.012  # and 1/√pixels more, for chance


def is_turned(data: Tensor, gains: Tensor | None, psfs: Tensor, noise: Tensor) -> Tensor:
    """Whether PSFs (N or 1, h, w) turned by 180° restore the data (N, C, H, W) to sparser edges.

    The two Wiener filters differ only in phase, so that both results have the same energy.
    """
    part = middle(data, _SIDE)
    gradient = torch.stack([part.diff(dim=2)[..., 1:], part.diff(dim=3)[..., 1:, :]], 2)
    if gains is not None:
        gradient = gradient * (middle(gains, _SIDE)[:, :, None, 1:, 1:] > 0)
    gradient = gradient.sum(1) / data.shape[1] ** 0.5
    height, width = gradient.shape[2:]
    grid = fast_length(height + psfs.shape[1]), fast_length(width + psfs.shape[2])

    response = transfer(psfs[:, None] / psfs.abs().sum((1, 2))[:, None, None, None], grid)
    turned = transfer(psfs.flip(1, 2)[:, None] / psfs.abs().sum((1, 2))[:, None, None, None], grid)
    squared = (2 * torch.pi) ** 2 * squared_frequencies(grid, data)
    relative = each(ratio(noise, part.std((2, 3)).mean(1) * data.shape[1] ** 0.5), data)
    damping = _LEAST_DAMPING + _NOISE_DAMPING * relative**2 * squared
    filtered = torch.fft.rfft2(gradient, s=grid) * (
        (-_SMOOTHING * squared).exp() / (response.abs().square() + damping)
    )
    given, other = (
        torch.hypot(*torch.fft.irfft2(filtered * h.conj(), s=grid).unbind(1)).mean((1, 2))
        for h in (response, turned)
    )
    return given > (1 + _TURN_EVIDENCE + (height * width) ** -0.5) * other


def middle(images: Tensor, side: int) -> Tensor:
    """The central square, or as much of it as there is."""
    rows, columns = (slice(max(n - side, 0) // 2, (n + side) // 2) for n in images.shape[2:])
    return images[..., rows, columns]


def skewness(data: Tensor) -> Tensor:
    """Of the detail in data (N, C, H, W). Edges have none; stars and spots have much."""
    fine = functional.avg_pool2d(data.mean(1, keepdim=True), 2)
    detail = fine[..., 2:-2, 2:-2] - functional.avg_pool2d(fine, 5, 1)
    return ratio(detail.pow(3).mean((1, 2, 3)), detail.square().mean((1, 2, 3)) ** 1.5)
