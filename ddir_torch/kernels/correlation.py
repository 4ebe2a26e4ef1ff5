"""Three ways to pad images (N, C, H, W) and correlate them with taps (N or 1, C or 1, ...)."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from . import native
from .padding import Margins, pad

_MODES = ("zeros", "circular", "symmetric", "reflect")  # as Mode in correlation.cpp
_MOST_NATIVE_TAPS, _MOST_PLAIN_TAPS = 300, 25


def separable(images: Tensor, down: Tensor, across: Tensor, margins: Margins, mode: str) -> Tensor:
    """Correlate with the outer product of `down` and `across`."""
    kernel = native.find_without_gradient("correlation", "separable", images, down, across)
    if kernel is None:
        columns = direct(images, down[..., None], (*margins[:2], 0, 0), mode)
        return direct(columns, across[..., None, :], (0, 0, *margins[2:]), mode)
    return _run(kernel, images, [down, across], (down.shape[-1], across.shape[-1]), margins, mode)


def direct(images: Tensor, taps: Tensor, margins: Margins, mode: str) -> Tensor:
    if kernel := native.find_without_gradient("correlation", "direct", images, taps):
        return _run(kernel, images, [taps.flatten(2)], taps.shape[2:], margins, mode)
    padded = pad(images, margins, mode)
    filters = taps.expand(*images.shape[:2], -1, -1).flatten(0, 1)[:, None]
    out = functional.conv2d(padded.flatten(0, 1)[None], filters, groups=len(filters))
    return out.view(*images.shape[:2], *out.shape[-2:])


def is_direct_quicker(taps: Tensor) -> bool:
    """Than the FFT. Only the C++ kernel skips the taps that are zero."""
    if native.find_without_gradient("correlation", "direct", taps):
        return int(taps.count_nonzero((2, 3)).max()) <= _MOST_NATIVE_TAPS
    return taps.shape[2:].numel() <= _MOST_PLAIN_TAPS


def _run(
    kernel: native.Kernel,
    images: Tensor,
    taps: list[Tensor],
    window: Sequence[int],
    margins: Margins,
    mode: str,
) -> Tensor:
    count, channels, height, width = images.shape
    top, bottom, left, right = margins
    shape = (height + top + bottom - window[0] + 1, width + left + right - window[1] + 1)
    out = images.new_empty(count, channels, *shape)
    sizes = (count * channels, height, width, *shape, *window, top, left, _MODES.index(mode))
    kernel(images, *(part.expand(count, channels, -1) for part in taps), out, *sizes)
    return out


def multiply_spectrum(images: Tensor, transfer: Tensor, grid: tuple[int, int]) -> Tensor:
    """Circular filtering on `grid`, to which the images are filled up with zeros."""
    return torch.fft.irfft2(torch.fft.rfft2(images, s=grid) * transfer, s=grid)


def squared_frequencies(grid: tuple[int, int], like: Tensor) -> Tensor:
    """|ω|² on the grid of `torch.fft.rfft2`, in cycles per pixel."""
    rows = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)
    columns = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    return rows[:, None] ** 2 + columns**2


@functools.cache
def fast_length(least: int) -> int:
    """The next length of the form 2ᵃ·3ᵇ·5ᶜ with a ≥ 2, which FFT libraries do best."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75)
    return min(odd << max(((least - 1) // odd).bit_length(), 2) for odd in odd_parts)
