"""Burt and Adelson's pyramid, for pictures and volumes (N, C, ...)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.correlation import Correlation
from ..kernels.elementwise import Samples, elementwise
from ..kernels.vectors import random_signs

BANDS = 5  # between Gaussians of widths 0, 1, 2.3, 4.7, 9.4 and 19 pixels


def smoothings(images: Tensor, count: int = BANDS) -> list[Tensor]:
    """The images, and ever smoother ones. From the third on, each has half the size."""
    levels = [images, smoothed(images)]
    while len(levels) <= count:
        levels.append(smoothed(halved(levels[-1])))
    return levels


def bands(levels: list[Tensor]) -> list[Tensor]:
    """What each of the `smoothings` has more than the next."""
    return [fine - enlarged(coarse, fine) for fine, coarse in pairwise(levels)]


def band(images: Tensor, index: int) -> Tensor:
    return bands(smoothings(images, index + 1)[index:])[0]


def shares_of_noise(like: Tensor) -> list[Tensor]:
    """Each band's variance, for white noise of variance 1."""
    return [x.square().mean() for x in bands(smoothings(random_signs(like[:1])))]


def spread(levels: list[Tensor]) -> Tensor:
    """The sum of Gaussians of these heights: the transpose of `smoothings`."""
    total = levels[-1]
    for level in reversed(levels[:-1]):
        total = level + _doubled(smoothed(total), level)
    return total


def smoothed(images: Tensor) -> Tensor:
    """By the binomial filter of width 1 along each axis, with mirrored borders."""
    # Made on the device, since a copy from the host would wait for it: 1, 4, 6, 4, 1 over 16.
    taps = _binomial(torch.arange(-2, 3, device=images.device, dtype=images.dtype)[None, None])
    planes = Correlation((taps, taps), (2, 2, 2, 2), "symmetric")(images.flatten(1, -3))
    if images.ndim == 5:
        along_z = Correlation((taps[..., None],), (2, 2, 0, 0), "symmetric")
        planes = along_z(planes.reshape(*images.shape[:3], -1))
    return planes.view(images.shape)


@elementwise
def _binomial(offsets: Samples) -> Samples:
    return (6 - offsets.abs() * (offsets.abs() + 3) / 2) / 16


def pooled(values: Tensor) -> Tensor:
    """The local mean, over a Gaussian of about 9 places."""
    return enlarged(smoothings(halved(values), 3)[-1], values)


def greatest(images: Tensor, radius: int = 3) -> Tensor:
    """Of the values within this distance along each axis."""
    for axis in range(2, images.ndim):
        padding = [0, 0] * (images.ndim - 1 - axis) + [radius] * 2
        images = functional.pad(images, padding).unfold(axis, 2 * radius + 1, 1).amax(-1)
    return images


def halved(images: Tensor) -> Tensor:
    for axis in range(2, images.ndim):
        if images.shape[axis] % 2:
            images = torch.cat([images, images.narrow(axis, -1, 1)], axis)
        even, odd = images.unflatten(axis, (-1, 2)).unbind(axis + 1)
        images = even.lerp(odd, 0.5)
    return images


def enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    """By linear interpolation, to a finer level's size."""
    mode = "bilinear" if coarse.ndim == 4 else "trilinear"
    while coarse.shape != like.shape:
        sides = list(like.shape[2:])
        while any((side + 1) // 2 > now for side, now in zip(sides, coarse.shape[2:], strict=True)):
            sides = [(side + 1) // 2 for side in sides]
        coarse = _cropped(functional.interpolate(coarse, scale_factor=2, mode=mode), sides)
    return coarse


def _doubled(coarse: Tensor, like: Tensor) -> Tensor:
    if coarse.shape == like.shape:
        return coarse
    shares = coarse / 2 ** (like.ndim - 2)
    return _cropped(functional.interpolate(shares, scale_factor=2), like.shape[2:])


def _cropped(images: Tensor, sides: Sequence[int]) -> Tensor:
    for axis, side in enumerate(sides, 2):
        images = images.narrow(axis, 0, side)
    return images
