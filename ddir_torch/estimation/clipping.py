"""Samples at which the sensor was full."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity, Estimate
from ..fidelity.censoring import uncensored
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each, ratio
from ..operators.base import Operator
from ..operators.blur import Blur, gaussian_psf
from .gaps import is_near_top, pile_at_top
from .highlights import stand_in

HIGHLIGHTS = "overexposed pixels"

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
        top = pile_at_top(data) if self.top is None else self.top.to(data).view(-1)
        if top is None:
            return self, measurement
        # A sinogram's top is a ray that nothing came through, and no light spreads from it.
        if operator.view_axis is None and measurement.noise_std is not None:
            measurement = _mended(operator, measurement, top, guess)
        return Clipping(top), measurement.with_censored(measurement.data >= each(top, data))

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if measurement.censored is None:
            return measurement
        return uncensored(measurement, estimate.predicted)

    @property
    def summary(self) -> str:
        return "" if self.top is None else "clipping"


def _mended(
    operator: Operator, measurement: Measurement, top: Tensor, guess: Tensor
) -> Measurement:
    assert measurement.noise_std is not None
    # A specimen keeps its flux, and its method does not ring.
    data, is_clipped = measurement.data, top.isfinite() & (top > 0) & ~measurement.has_photons
    top = top.where(is_clipped, 1)
    light = data.detach() / each(top, data)
    is_full = is_near_top(data, top) & each(is_clipped, data)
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
