"""Filters for images (N, C, H, W), with taps (N or 1, C or 1, ...): direct, separable or by FFT."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from . import native
from .padding import Margins, pad
from .vectors import difference

_MODES = ("zeros", "circular", "symmetric", "reflect")  # as Mode in correlation.cpp
_MOST_NATIVE_TAPS, _MOST_PLAIN_TAPS = 300, 25


@dataclass(frozen=True)
class Correlation:
    """`taps` are one window (..., h, w), or a column and a row whose outer product it is."""

    taps: tuple[Tensor] | tuple[Tensor, Tensor]
    margins: Margins = (0, 0, 0, 0)
    mode: str = "zeros"

    def __call__(self, images: Tensor) -> Tensor:
        if kernel := self._find(images):
            return self._run(kernel, images, 0, 0)
        if len(self.taps) == 1:
            return _plain(images, self.taps[0], self.margins, self.mode)
        (down, across), (top, bottom, left, right) = self.taps, self.margins
        columns = _plain(images, down[..., None], (top, bottom, 0, 0), self.mode)
        return _plain(columns, across[..., None, :], (0, 0, left, right), self.mode)

    def residual(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """The result minus `data`, and its squared norm."""
        kernel = self._find(images, data)
        if kernel is None or data.shape != self._shape(images):
            return difference(self(images), data)
        squares = data.new_empty(data.shape[0])
        return self._run(kernel, images, data, squares), squares

    def _find(self, *images: Tensor) -> native.Kernel | None:
        name = "direct" if len(self.taps) == 1 else "separable"
        return native.find_without_gradient("correlation", name, *images, *self.taps)

    @property
    def _window(self) -> tuple[int, int]:
        return self.taps[0].shape[2], self.taps[-1].shape[-1]

    def _shape(self, images: Tensor) -> tuple[int, int, int, int]:
        count, channels, height, width = images.shape
        (top, bottom, left, right), (tall, wide) = self.margins, self._window
        return count, channels, height + top + bottom - tall + 1, width + left + right - wide + 1

    def _run(
        self, kernel: native.Kernel, images: Tensor, data: Tensor | int, squares: Tensor | int
    ) -> Tensor:
        count, channels, *sides = images.shape
        out = images.new_empty(shape := self._shape(images))
        sets: list[Tensor | int] = []
        for taps in self.taps:
            taps = taps if taps.shape[0] == 1 else taps.expand(count, channels, *taps.shape[2:])
            sets += taps, taps.shape[0] * taps.shape[1]
        sizes = count, count * channels, *sides, *shape[2:], *self._window, *self.margins[::2]
        kernel(images, *sets, data, out, squares, *sizes, _MODES.index(self.mode))
        return out


def _plain(images: Tensor, taps: Tensor, margins: Margins, mode: str) -> Tensor:
    padded = pad(images, margins, mode)
    filters = taps.expand(*images.shape[:2], -1, -1).flatten(0, 1)[:, None]
    out = functional.conv2d(padded.flatten(0, 1)[None], filters, groups=len(filters))
    return out.view(*images.shape[:2], *out.shape[-2:])


def is_direct_quicker(taps: Tensor) -> bool:
    """Than the FFT. Only the C++ kernel skips the taps that are zero."""
    if native.find_without_gradient("correlation", "direct", taps):
        return int(taps.count_nonzero((2, 3)).max()) <= _MOST_NATIVE_TAPS
    return taps.shape[2:].numel() <= _MOST_PLAIN_TAPS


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
