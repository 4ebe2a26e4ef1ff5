"""Three ways to pad images (N, C, H, W) and correlate them with taps (N or 1, C or 1, ...)."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from . import native
from .padding import Margins, pad

_MODES = ("zeros", "circular", "symmetric", "reflect")  # as Mode in correlation.cpp


def separable(images: Tensor, down: Tensor, across: Tensor, margins: Margins, mode: str) -> Tensor:
    """Correlate with the outer product of `down` and `across`."""
    kernel = native.find_without_gradient("correlation", "separable", images, down, across)
    if kernel is None:
        columns = direct(images, down[..., None], (*margins[:2], 0, 0), mode)
        return direct(columns, across[..., None, :], (0, 0, *margins[2:]), mode)
    count, channels, height, width = images.shape
    tall, wide = down.shape[-1], across.shape[-1]
    top, bottom, left, right = margins
    shape = (height + top + bottom - tall + 1, width + left + right - wide + 1)
    out = images.new_empty(count, channels, *shape)
    taps = (down.expand(count, channels, tall), across.expand(count, channels, wide))
    sizes = (count * channels, height, width, *shape, tall, wide)
    kernel(images, *taps, out, *sizes, top, left, _MODES.index(mode))
    return out


def direct(images: Tensor, taps: Tensor, margins: Margins, mode: str) -> Tensor:
    padded = pad(images, margins, mode)
    filters = taps.expand(*images.shape[:2], -1, -1).flatten(0, 1)[:, None]
    out = functional.conv2d(padded.flatten(0, 1)[None], filters, groups=len(filters))
    return out.view(*images.shape[:2], *out.shape[-2:])


def multiply_spectrum(images: Tensor, transfer: Tensor, grid: tuple[int, int]) -> Tensor:
    """Circular filtering on `grid`, to which the images are filled up with zeros."""
    return torch.fft.irfft2(torch.fft.rfft2(images, s=grid) * transfer, s=grid)


@functools.cache
def fast_length(least: int) -> int:
    """The next length of the form 2ᵃ·3ᵇ·5ᶜ with a ≥ 2, which FFT libraries do best."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75)
    return min(odd << max(((least - 1) // odd).bit_length(), 2) for odd in odd_parts)
