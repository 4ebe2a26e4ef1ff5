"""The part of a picture that tells most about its blur."""

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.measurement import Measurement
from ...kernels.vectors import ratio
from ...operators.blur import Blur, gaussian_psf
from ..noise.terms import picture_noise

# Picked on training photographs, and on two real night scenes. Levels are shares of the range.
_PILE, _LEAST_PILE = 0.015, 20  # clipped pixels lie this near the top, and are at least so many
_BRIGHT = 0.25  # a camera's curve bends this far below the top already
_MOST_LIGHTS = 0.3  # where more of a picture is that bright, it is paper or sky
_FRINGE = 4  # pixels around a clipped light that are left out with it
_BLOCK = 8  # edges are compared on a picture this much smaller, where blur matters little


def informative_region(data: Tensor, weights: Tensor | None, side: int) -> Measurement:
    """The brightness, at most 1, in each picture's best square of this side.

    Its weights are 0 at clipped lights and at samples that are not finite or have no weight.
    """
    parts = [
        _region(picture, None if weights is None else weights[index], side)
        for index, picture in enumerate(data)
    ]
    grey, known = (torch.stack(planes) for planes in zip(*parts, strict=True))
    return Measurement(grey, known).with_noise(picture_noise(grey))


def _region(picture: Tensor, weights: Tensor | None, side: int) -> tuple[Tensor, Tensor]:
    """One picture (C, H, W) at a time, and by whole planes, as it may fill the memory."""
    dtype = torch.promote_types(picture.dtype, torch.float32)
    grey, brightest = picture.mean(0, keepdim=True, dtype=dtype), picture.amax(0, keepdim=True)
    is_missing = ~grey.isfinite()
    if weights is not None:
        is_missing |= (weights == 0).any(0)
    grey, brightest = grey.masked_fill_(is_missing, 0), brightest.masked_fill_(is_missing, 0)
    grey = grey.div_(grey.abs().amax().clamp(min=torch.finfo(dtype).tiny))
    is_light = _clipped_lights(brightest)

    if max(grey.shape) > side:
        rows, columns = _best_window(grey, is_light | is_missing, side)
        grey, is_light, is_missing = (p[:, rows, columns] for p in (grey, is_light, is_missing))
    fringed = functional.max_pool2d(is_light.to(dtype), 2 * _FRINGE + 1, 1, _FRINGE)
    return _filled(grey, is_missing), (1 - fringed).masked_fill(is_missing, 0)


def _clipped_lights(brightest: Tensor) -> Tensor:
    """The brightest pixels, if they pile up under the largest value."""
    darkest, top = brightest.aminmax()
    is_bright = brightest > top - _BRIGHT * (top - darkest)
    bright, piled = (
        is_bright.count_nonzero(),
        (brightest > top - _PILE * (top - darkest)).count_nonzero(),
    )
    is_pile = (piled > _LEAST_PILE) & (piled > 2 * _PILE / _BRIGHT * bright)
    return is_bright & is_pile & (bright < _MOST_LIGHTS * is_bright.numel())


def _best_window(grey: Tensor, is_unknown: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The rows and columns with the most edges in their weakest direction."""
    small = functional.avg_pool2d(grey, _BLOCK)
    unknown = functional.max_pool2d(is_unknown.to(grey.dtype), _BLOCK)
    down, across = torch.gradient(small, dim=(1, 2))
    # By length and not by energy, so that a few bright edges do not outweigh many.
    share = ratio(1 - functional.max_pool2d(unknown, 3, 1, 1), torch.hypot(down, across))
    tensor = share * torch.cat([down * down, across * across, down * across])
    lengths = [min(side, length) for length in grey.shape[1:]]
    tall, wide = (length // _BLOCK for length in lengths)
    a, b, c = functional.avg_pool2d(functional.avg_pool2d(tensor, (tall, 1), 1), (1, wide), 1)
    weakest = a + b - torch.hypot(a - b, 2 * c)
    best = weakest.argmax()
    starts = _BLOCK * (best // weakest.shape[1]), _BLOCK * (best % weakest.shape[1])
    rows, columns = (
        start.clamp(max=whole - length) + torch.arange(length, device=grey.device)
        for start, length, whole in zip(starts, lengths, grey.shape[1:], strict=True)
    )
    return rows[:, None], columns


def _filled(grey: Tensor, is_missing: Tensor) -> Tensor:
    """With the neighbours' mean in each hole, whose rim would pass for a sharp edge."""
    near = Blur(gaussian_psf(1.5).to(grey))
    present = (~is_missing).to(grey.dtype)
    mean = ratio(grey.sum(), present.sum())
    return torch.where(is_missing, (near(grey) + 1e-4 * mean) / (near(present) + 1e-4), grey)
