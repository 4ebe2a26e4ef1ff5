"""Samples at which the sensor was full."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity, Estimate
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each, ratio
from ..operators.base import Operator
from ..operators.blur import Blur, gaussian_psf
from .highlights import stand_in

HIGHLIGHTS = "overexposed pixels"

_SHOULDER = 0.03  # of the top; a tone curve, resizing and JPEG scatter full samples over that
_PILE = 3  # times as many samples there as just below; a bright line gives 2.4
# A camera's curve bends well below its top, so bright edges are off by this share of their slope.
_EDGE_ERROR, _EDGE_REACH = 0.08, 3.0  # picked by eye on two real night scenes


@dataclass(frozen=True)
class Clipping(DataFidelity):
    """Where the sensor was full, any brighter value fits the data.

    Around a light far brighter than that, the data is replaced by that of a light which is just
    white, so that it leaves neither streak nor ringing.

    Attributes:
        top: each problem's value of a full sensor, or infinity; by default read from the data.
    """

    top: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data
        top = _top(data) if self.top is None else self.top.to(data).view(-1)
        if top is None:
            return self, measurement
        # A sinogram's top is a ray that nothing came through, and no light spreads from it.
        if operator.view_axis is None and measurement.noise_std is not None:
            measurement = _mended(operator, measurement, top, guess)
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


def overexposed(data: Tensor) -> Tensor | None:
    """The samples at or just under a top where they pile up, or None if no problem has one."""
    top = _top(data)
    return None if top is None else data >= (1 - _SHOULDER) * each(top, data)


def _top(data: Tensor) -> Tensor | None:
    """The largest value of each problem whose samples pile up at or just under it, else ∞."""
    if data.is_complex():
        return None
    values = data.detach().flatten(1)
    top = values.amax(1, keepdim=True)
    if not (is_tied := (values == top).count_nonzero(1) > 4).any():
        return None
    span = top - values.amin(1, keepdim=True).clamp(min=0)
    under, lower = ((values >= top - n * _SHOULDER * span).count_nonzero(1) for n in (1, 2))
    is_piled = is_tied & (under > _PILE * (lower - under)) & (top[:, 0] > 0)
    if (piled := saturated(data)) is not None:
        is_piled |= piled.flatten(1).any(1)
    return top[:, 0].where(is_piled, math.inf) if is_piled.any() else None


def _mended(
    operator: Operator, measurement: Measurement, top: Tensor, guess: Tensor
) -> Measurement:
    assert measurement.noise_std is not None
    data, is_clipped = measurement.data, top.isfinite()
    if measurement.photons is not None:  # a specimen keeps its flux, and its method does not ring
        is_clipped = is_clipped & (measurement.photons.gain.flatten(1).amin(1) <= 0)
    top = top.where(is_clipped, 1)
    light = data.detach() / each(top, data)
    is_full = (light >= 1 - _SHOULDER) & each(is_clipped, data)
    if not is_full.any():
        return measurement
    noise = measurement.noise_std.detach() / top
    if (found := stand_in(operator, light, is_full, noise, guess)) is None:
        return measurement
    mended = torch.lerp(data, each(top, data) * found.light, found.share)
    faults = measurement.faults | {HIGHLIGHTS: is_full & (found.share > 0)}
    measurement = replace(measurement, data=mended.where(found.share > 0, data), faults=faults)
    has_lights = each((found.share > 0).flatten(1).any(1), data)
    at_edges = has_lights * (1 - found.share) * _EDGE_ERROR**2 * _edge_energy(light)
    variance = found.error.square() + at_edges
    return measurement.with_weights(1 / (1 + ratio(variance, each(noise, data).square())))


def _edge_energy(light: Tensor) -> Tensor:
    """The mean squared slope around each sample, over the channels."""
    slopes = (light.diff(dim=axis, append=light.narrow(axis, -1, 1)) for axis in (-2, -1))
    energy = torch.add(*(slope.square().nan_to_num(0, 0, 0) for slope in slopes)).mean(1, True)
    return Blur(gaussian_psf(_EDGE_REACH).to(light))(energy).clamp(min=0)
