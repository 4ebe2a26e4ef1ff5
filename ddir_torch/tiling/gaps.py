"""Deep inside a wide gap no data says anything, and whole and tiled solves must guess alike."""

import torch
from torch import Tensor
from torch.nn import functional

from ddir_torch.operators.mask import filled_in
from ddir_torch.tiling.tiles import Window

GAPS = "NaN pixels"


def interpolated(light: Tensor) -> Tensor:
    """(N, C, ...) light without NaN. A plane that has nothing else gets the mean."""
    is_known = light.isfinite()
    mean = light.where(is_known, torch.nan).nanmean(tuple(range(1, light.ndim)), keepdim=True)
    return filled_in(light, is_known).where(is_known.flatten(-2).any(-1)[..., None, None], mean)


def faded_into(
    guess: Tensor, image: Tensor, is_known: Tensor, psf_shape: tuple[int, ...]
) -> Tensor:
    """The image where its light reaches known samples, and the guess far from them."""
    is_near = _window_mean(_window_mean(is_known, psf_shape) > 0, psf_shape) > 0
    return image.lerp(guess.to(image), _window_mean(~is_near, psf_shape).to(image))


def enlarged(coarse: Tensor, shape: tuple[int, ...], window: Window) -> Tensor:
    """A window of the scene of this `shape`, interpolated from a coarse grid over all of it."""
    for axis, (span, length) in enumerate(zip(window, shape, strict=True), 2):
        count, lines = coarse.shape[axis], coarse.movedim(axis, -1)
        places = torch.arange(span.start, span.stop, device=coarse.device) * (count / length)
        before, after = places.long(), (places.long() + 1).clamp(max=count - 1)
        lines = lines[..., before].lerp(lines[..., after], places.frac().to(coarse))
        coarse = lines.movedim(-1, axis)
    return coarse


def _window_mean(mask: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Over the part of a window about each sample that lies in the frame."""
    counts = torch.stack([mask, torch.ones_like(mask)]).int()
    for axis, side in enumerate(sides, -len(sides)):
        lines = functional.pad(counts.movedim(axis, -1), (side // 2 + 1, side // 2))
        sums = lines.cumsum(-1, dtype=torch.int32)
        counts = (sums[..., side | 1 :] - sums[..., : -(side | 1)]).movedim(-1, axis)
    return counts[0] / counts[1]
