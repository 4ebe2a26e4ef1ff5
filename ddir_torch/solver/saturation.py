"""Samples at which the sensor was full."""

import math

import torch
from torch import Tensor

from ..kernels.vectors import each, ratio
from ..operators.blur import Blur

_STEPS = 25
_HIGHLIGHT = 1.4  # times the sensor's top value


def saturated(data: Tensor) -> Tensor | None:
    """The samples that pile up at their problem's largest value, or None if none do."""
    if data.is_complex():
        return None
    values = data.detach().flatten(1)
    top = values.amax(1, keepdim=True)
    at_top = values == top
    count = at_top.count_nonzero(1)[:, None]
    if not (count > 4).any():
        return None
    below = values.masked_fill(at_top, -math.inf)
    runners_up = (below == below.amax(1, keepdim=True)).count_nonzero(1)[:, None]
    piled = (count > 4 * runners_up) & (top > 0)
    return (at_top & piled).view(data.shape) if piled.any() else None


@torch.no_grad()
def highlight_weights(blur: Blur, data: Tensor, is_saturated: Tensor, std: Tensor) -> Tensor:
    """Weights that fall to nothing where the blur carries light from far beyond the sensor's top.

    How much light that is cannot be known, and fitting its fringe rings. A few Richardson–Lucy
    steps tell such highlights from mere white areas, whose edges can be restored.
    """
    top = data.amax((1, 2, 3), keepdim=True)
    relative = ratio(data, top).clamp(min=1e-3)
    seen = blur.adjoint(torch.ones_like(data))
    gain = blur(torch.ones_like(seen)).amax((1, 2, 3), keepdim=True)
    scene = blur.initial_guess(relative) / gain
    for _ in range(_STEPS):
        wanted = relative / blur(scene).clamp(min=1e-6)
        wanted = torch.where(is_saturated, wanted.clamp(min=1), wanted)
        scene = scene * (1 + blur.adjoint(wanted - 1) / seen.maximum(gain)).clamp(min=0)

    def spread(samples: Tensor) -> Tensor:
        return blur(blur.adjoint(samples.to(data.dtype))) / gain**2

    lit = spread(blur((scene * gain > _HIGHLIGHT).to(data.dtype)) / gain > 1e-3) > 1e-2
    doubt = spread(is_saturated & lit) * top
    return 1 / (1 + ratio(doubt, each(std)).square() * (doubt > 1e-5 * top))
