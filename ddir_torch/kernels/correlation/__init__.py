"""Filters for images (N, C, H, W), with taps (N or 1, C or 1, ...): direct or separable."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..dispatch import Job, backend, needs_gradient
from ..padding import MODES, Margins, pad
from ..vectors import difference

# Up to these counts, a direct correlation beats the FFT. The GPU's is an estimate: its L1 cache
# gives 1.7 taps while its memory gives a byte, and a filter by FFT moves 90 bytes a pixel.
_MOST_CPU_TAPS, _MOST_GPU_TAPS, _MOST_PLAIN_TAPS = 300, 150, 25
_GPU_COST_OF_A_ZERO = 0.25  # in taps


@dataclass(frozen=True)
class Correlation:
    """`taps` are one window (..., h, w), or a column and a row whose outer product it is."""

    taps: tuple[Tensor] | tuple[Tensor, Tensor]
    margins: Margins = (0, 0, 0, 0)
    mode: str = "zeros"

    def __call__(self, images: Tensor) -> Tensor:
        return self._run(images, None)[0]

    def residual(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """The result minus `data`, and its squared norm."""
        return self._run(images, data)

    def _run(self, images: Tensor, data: Tensor | None) -> tuple[Tensor, Tensor]:
        job = _direct if len(self.taps) == 1 else _separable
        return job(images, *self.taps, data, self.margins, self.mode)


def _direct_reference(
    images: Tensor, taps: Tensor, data: Tensor | None, margins: Sequence[int], mode: str
) -> tuple[Tensor, Tensor]:
    out = _plain(images, taps, tuple(margins), mode)
    return (out, out.new_empty(0)) if data is None else difference(out, data)


def _separable_reference(
    images: Tensor,
    down: Tensor,
    across: Tensor,
    data: Tensor | None,
    margins: Sequence[int],
    mode: str,
) -> tuple[Tensor, Tensor]:
    columns = _plain(images, down[..., None], (*margins[:2], 0, 0), mode)
    return _direct_reference(columns, across[..., None, :], data, (0, 0, *margins[2:]), mode)


def empty_outputs(images: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    *taps, data, (top, bottom, left, right), _ = arguments
    (count, channels, height, width), (tall, wide) = images.shape, window(taps)
    sides = height + top + bottom - tall + 1, width + left + right - wide + 1
    out = buffers.empty(images, (count, channels, *sides))
    return out, images.new_empty(0 if data is None else count)


def window(taps: Sequence[Tensor]) -> tuple[int, int]:
    return taps[0].shape[2], taps[-1].shape[-1]


def tap_sets(taps: Sequence[Tensor], images: Tensor) -> list[Any]:
    """Each tensor of taps, and how many sets it holds for the planes to take in turn."""
    sets: list[Any] = []
    for part in taps:
        if part.shape[0] > 1 and part.shape[1] < images.shape[1]:
            part = part.repeat_interleave(images.shape[1], 1)
        sets += part, part.shape[0] * part.shape[1]
    return sets


def _cpu(images: Tensor, *arguments: Any) -> Any:
    *taps, data, margins, mode = arguments
    out, squares = empty_outputs(images, *arguments)
    if not out.numel() or (data is not None and data.shape != out.shape):
        return NotImplemented
    count, channels, *sides = images.shape
    sizes = count, count * channels, *sides, *out.shape[2:], *window(taps), *margins[::2]
    tensors = images, *tap_sets(taps, images), data, out, squares
    name = "direct" if len(taps) == 1 else "separable"
    native.call("correlation", name, *tensors, *sizes, MODES.index(mode))
    return out, squares


def _example(random: Any, *taps: tuple[int, ...]) -> tuple[Any, ...]:
    images, data = random(2, 2, 1, 19, 131)
    return images, *(random(*shape) for shape in taps), data, (1, 2, 2, 2), "symmetric"


_direct = Job(
    "correlation",
    _direct_reference,
    fake=empty_outputs,
    example=lambda random: _example(random, (2, 1, 4, 5)),
    cpu=_cpu,
    triton="correlation.gpu.correlate",
)
_separable = Job(
    "separable_correlation",
    _separable_reference,
    fake=empty_outputs,
    example=lambda random: _example(random, (2, 1, 4), (1, 1, 5)),
    cpu=_cpu,
    triton="correlation.gpu.correlate",
)


def _plain(images: Tensor, taps: Tensor, margins: Any, mode: str) -> Tensor:
    padded = pad(images, margins, mode)
    filters = taps.expand(*images.shape[:2], -1, -1).flatten(0, 1)[:, None]
    out = functional.conv2d(padded.flatten(0, 1)[None], filters, groups=len(filters))
    return out.view(*images.shape[:2], *out.shape[-2:])


def is_direct_quicker(taps: Tensor, nonzero: int | None) -> bool:
    """Than the FFT. The kernels skip zeros, so `nonzero` counts the other taps, if known."""
    size = taps.shape[2:].numel()
    if needs_gradient(taps) or not _direct.has_kernel_for(taps):
        return size <= _MOST_PLAIN_TAPS
    nonzero = size if nonzero is None else nonzero
    if backend(taps.device) == "cpp":
        return nonzero <= _MOST_CPU_TAPS
    return nonzero + _GPU_COST_OF_A_ZERO * (size - nonzero) <= _MOST_GPU_TAPS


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
