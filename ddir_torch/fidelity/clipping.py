"""Samples at which the sensor was full."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.vectors import each, ratio
from ..operators.base import Operator
from .base import DataFidelity, Estimate
from .measurement import Measurement

# Picked on training photographs with lamps added.
_LUCY_STEPS = 25
_HIGHLIGHT = 1.4  # times the sensor's top value


@dataclass(frozen=True)
class Clipping(DataFidelity):
    """Where the sensor was full, any brighter value fits the data.

    Attributes:
        top: each problem's value of a full sensor, or infinity; by default read from the data.
    """

    top: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data
        if self.top is not None:
            top = self.top.to(data).view(-1)
        elif (piled := saturated(data)) is not None:
            top = data.detach().masked_fill(~piled, math.inf).flatten(1).amin(1)
        else:
            return self, measurement
        is_full = data >= each(top, data)
        # A sinogram's top is a ray that nothing came through, and no light spreads from it.
        if operator.view_axis is None and measurement.noise_std is not None and is_full.any():
            weights = _highlight_weights(operator, data, is_full, measurement.noise_std, guess)
            measurement = measurement.with_weights(weights)
        return Clipping(top), measurement

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if self.top is None:
            return measurement
        top = each(self.top, measurement.data)
        return measurement.with_weights((measurement.data < top) | (estimate.predicted < top))

    @property
    def summary(self) -> str:
        return "" if self.top is None else "clipping"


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
def _highlight_weights(
    operator: Operator, data: Tensor, is_full: Tensor, std: Tensor, guess: Tensor
) -> Tensor:
    """Weights that fall to nothing where the blur carries light from far beyond the sensor's top.

    How much light that is cannot be known, and fitting its fringe rings. A few Richardson–Lucy
    steps tell such highlights from mere white areas, whose edges can be restored.
    """
    blur, spread_back = operator._linearize(guess)

    def peak(values: Tensor) -> Tensor:
        return each(values.flatten(1).amax(1), values).clamp(min=1e-30)

    top, seen = peak(data), spread_back(torch.ones_like(data))
    relative, gain = (data / top).clamp(min=1e-3), peak(blur(torch.ones_like(seen)))
    fully_seen = gain * data.numel() / seen.numel()
    scene = torch.maximum(guess, 1e-3 * peak(guess))
    scene = scene * each(ratio(relative.flatten(1).sum(1), blur(scene).flatten(1).sum(1)), scene)
    for _ in range(_LUCY_STEPS):
        wanted = relative / blur(scene).clamp(min=1e-6)
        wanted = torch.where(is_full, wanted.clamp(min=1), wanted)
        scene = scene * (1 + spread_back(wanted - 1) / seen.maximum(fully_seen)).clamp(min=0)

    def spread(samples: Tensor) -> Tensor:
        return blur(spread_back(samples.to(data.dtype))) / gain / fully_seen

    lit = spread(blur((scene * gain > _HIGHLIGHT).to(data.dtype)) / gain > 1e-3) > 1e-2
    doubt = spread(is_full & lit) * top
    return 1 / (1 + ratio(doubt, each(std, data)).square() * (doubt > 1e-5 * top))
