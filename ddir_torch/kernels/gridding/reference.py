"""Gridding in plain torch, a few views at a time."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..projection.scan import Scan
from .grid import TAPS, Grid, gains, lines, window

Taps = list[tuple[Tensor, Tensor]]  # each one's offset in the spectrum, and its weight

_SAMPLES_ON_A_CPU, _SAMPLES_ELSEWHERE = 2**16, 2**22  # at once


def project(
    images: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    grid = Grid.of(scan)
    padded = functional.pad(images * pixel_gains(scan.shape, grid, images), margins(scan, grid))
    spectra, views = torch.fft.fft2(padded).flatten(1), []
    for down, right, factors in _samples(angles, scan, grid, images):
        rows = (sum(spectra[:, i + j] * across for j, across in right) * w for i, w in down)
        line = functional.pad(factors * sum(rows), (0, -grid.samples % grid.length))
        folded = line.unflatten(-1, (-1, grid.length)).sum(-2)
        views.append(torch.fft.ifft(folded).real[..., : scan.cells])
    return torch.cat(views, 1)


def back_project(
    data: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    grid = Grid.of(scan)
    spectra = data.new_zeros(len(data) * grid.tall * grid.wide, dtype=data.dtype.to_complex())
    planes = torch.arange(0, len(spectra), grid.tall * grid.wide, device=data.device)[:, None, None]
    folded, first = torch.arange(grid.samples, device=data.device) % grid.length, 0
    for down, right, factors in _samples(angles, scan, grid, data):
        some, first = data[:, first : first + len(factors)], first + len(factors)
        values = torch.fft.fft(some, grid.length, norm="forward")[..., folded]
        values = values * factors.conj_physical()  # a dispatch mode would ignore a lazy conj
        for i, weight in down:
            places, row = planes + i, values * weight
            for j, across in right:
                spectra.index_put_((places + j,), row * across, accumulate=True)
    padded = torch.fft.ifft2(spectra.view(-1, grid.tall, grid.wide), norm="forward").real
    images = functional.pad(padded, [-margin for margin in margins(scan, grid)])
    return images * pixel_gains(scan.shape, grid, data)


def margins(scan: Scan, grid: Grid) -> list[int]:
    """They put the image's middle at the grid's, so its spectrum alternates in sign."""
    (height, width), top, left = scan.shape, grid.tall // 2, grid.wide // 2
    return [left - width // 2, left - (width + 1) // 2, top - height // 2, top - (height + 1) // 2]


def pixel_gains(shape: Sequence[int], lengths: Sequence[int], like: Tensor) -> Tensor:
    down, right = (like.new_tensor(gains(*axis)) for axis in zip(shape, lengths, strict=False))
    return down[:, None] * right


def _samples(
    angles: Tensor, scan: Scan, grid: Grid, like: Tensor
) -> Iterator[tuple[Taps, Taps, Tensor]]:
    """For (views, samples) samples: the taps along both axes, and a factor."""
    at_once = (_SAMPLES_ON_A_CPU if like.is_cpu else _SAMPLES_ELSEWHERE) / len(like)
    k = torch.arange(grid.samples, dtype=like.dtype, device=like.device)
    steps = lines(angles, scan, grid).to(like)
    for some in steps.split(math.ceil(at_once / grid.samples), 1):
        down, right, turns = some[..., None] * k
        footprint = (down.sinc() * right.sinc()) ** 2 / scan.spacing  # of linear interpolation
        size = footprint * (k.sign() + 1)  # for the negative frequency too
        factors = torch.polar(size, -2 * math.pi * turns.frac())
        yield _taps(down, grid.tall, grid.wide), _taps(right, grid.wide, 1), factors


def _taps(frequencies: Tensor, length: int, stride: int) -> Taps:
    place = frequencies * length
    near = (place.floor() + tap for tap in range(1 - TAPS // 2, 1 + TAPS // 2))
    return [((x % length).long() * stride, window(x - place) * (1 - 2 * (x % 2))) for x in near]
