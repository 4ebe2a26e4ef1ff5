"""Filtering by FFT, with the padding and the crop included."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import buffers, native
from ..correlation import tap_sets
from ..dispatch import Job

_MOST_LANES = 16  # of a vector in spectrum.cpp


def _reference(images: Tensor, gains: Tensor, grid: Sequence[int], sides: Sequence[int]) -> Tensor:
    """Fill the last axes up to `grid` with zeros, multiply their real FFT, and crop to `sides`."""
    out = torch.fft.irfftn(torch.fft.rfftn(images, grid) * gains, grid)
    return out[..., *map(slice, sides)]


def _empty(images: Tensor, gains: Tensor, grid: Sequence[int], sides: Sequence[int]) -> Tensor:
    return buffers.empty(images, (*images.shape[: -len(grid)], *sides))


def _cpu(images: Tensor, gains: Tensor, grid: Sequence[int], sides: Sequence[int]) -> Any:
    if len(grid) not in (2, 3):
        return NotImplemented
    *others, tall, wide = grid
    if not (
        images.ndim == gains.ndim == len(grid) + 2
        and all(map(is_smooth, grid))
        and all(max(pair) <= n for *pair, n in zip(images.shape[2:], sides, grid, strict=True))
        and gains.dtype.to_real() == images.dtype
        and gains.shape[2:] == (*others, tall, wide // 2 + 1)
    ):
        return NotImplemented
    count, out = images.shape[:2].numel(), _empty(images, gains, grid, sides)
    planes = max(images.shape[2], sides[0]) if others else count
    work = buffers.empty(images, (planes, tall + 2 * _MOST_LANES, wide + 2 * _MOST_LANES))
    gains, sets = tap_sets([gains], images)
    sign = gains.is_complex() * (-1 if gains.is_conj() else 1)
    sizes = count, *images.shape[2:], *sides, *grid
    function = "filter_volumes" if others else "filter_planes"
    native.call("spectrum", function, images, gains, sets, sign, out, work, *sizes)
    return out


def is_smooth(length: int) -> bool:
    """Whether it has no prime factor but 2, 3 and 5."""
    return pow(30, length.bit_length(), length) == 0


def _example(random: Any) -> tuple[Any, ...]:
    return random(2, 2, 19, 37), torch.complex(*random(2, 2, 1, 24, 21)), (24, 40), (21, 35)


# `gains` are real or complex, and broadcast to the spectra. The CPU's kernel is several times as
# quick as torch's FFTs.
multiply_spectrum = Job(
    "multiply_spectrum", _reference, fake=_empty, example=_example, cpu=_cpu, own_dtype=["gains"]
)
