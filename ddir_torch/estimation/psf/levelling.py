"""Fading a picture's edges out where they mislead. A gain that changes slowly keeps the blur."""

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.measurement import Measurement
from ...kernels import ranks, transform
from ...kernels.vectors import each

# Picked on training photographs, and on two real night scenes.
_FADE = 4  # pixels over which the gain rises beside an unknown sample
_WINDOW = 10  # pixels over which the edges' strength is averaged
_BLOCK = 8
_CONTRAST = 6  # times the steps between such blocks: about 1 for a photograph on the 0–1 scale


def plain_and_levelled(region: Measurement) -> tuple[Measurement, Measurement]:
    """The picture without its unknown parts, and again with its strongest edges subdued.

    A few bright edges, which a camera renders least faithfully, decide in the first. The second
    gives a say to the dim ones of a night scene, but bends a long blur. Both have a contrast of 1.
    """
    grey, known = region.data, region.weights
    assert known is not None
    assert region.noise_std is not None
    down, across = (transform.cosine_frequencies(length, grey) for length in grey.shape[-2:])
    laplacian = (2 * (down[:, None] / 2).sin()) ** 2 + (2 * (across / 2).sin()) ** 2
    steps = grey.diff(dim=2, append=grey[:, :, -1:]), grey.diff(dim=3, append=grey[..., -1:])

    def filtered(images: Tensor, response: Tensor) -> Tensor:
        coefficients = response * transform.forward(images, cosine=True)
        return transform.inverse(coefficients, images.shape, cosine=True)

    def averaged(images: Tensor, width: float) -> Tensor:
        return filtered(images, torch.exp(-0.5 * width**2 * laplacian)).clamp(min=0)

    def integrated(gain: Tensor, noise: Tensor) -> Measurement:
        down, across = (gain * step for step in steps)
        pulled = down.roll(1, 2) - down + across.roll(1, 3) - across
        image = filtered(pulled, laplacian.reciprocal().nan_to_num(posinf=0))
        contrast = _contrast(image)
        return Measurement(image / each(contrast)).with_noise(noise / contrast)

    fade = known * (2 * averaged(known, _FADE) - 1).clamp(min=0).square()
    energy = averaged(steps[0].square() + steps[1].square(), _WINDOW)
    usual = torch.maximum(ranks.median(energy.flatten(1), 1), 0.01 * energy.mean((1, 2, 3)))
    subdued = fade * (1 + energy / each(usual).clamp(min=1e-20)).rsqrt()
    return integrated(fade, region.noise_std), integrated(subdued, region.noise_std)


def _contrast(images: Tensor) -> Tensor:
    """Infinite for an image that is constant but for rounding."""
    small = functional.avg_pool2d(images, _BLOCK)
    energy = small.diff(dim=2).square().mean((1, 2, 3)) + small.diff(dim=3).square().mean((1, 2, 3))
    contrast = _CONTRAST * energy.sqrt()
    return contrast.masked_fill(contrast < 1e-6, torch.inf)
