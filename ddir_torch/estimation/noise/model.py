"""The noise model that was read from some data, which then holds for any part of that data."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...denoisers.median import Median
from ...fidelity.base import DataFidelity, Estimate
from ...fidelity.censoring import uncensored
from ...fidelity.measurement import Measurement
from ...fidelity.photons import NoiseLine
from ...kernels.correlation import Correlation
from ...kernels.vectors import each
from ...operators.base import Operator

_WIDTH_EVIDENCE = 0.2  # training specimens stay below it with their own PSF
_TOO_WIDE = "the data has finer detail than this PSF lets through; it is probably too wide"


@dataclass(frozen=True)
class NoiseModel:
    """Numbers and flags are (N,).

    Attributes:
        std: the deviation of a sample of weight 1.
        is_bound: whether `std` may hold signal too, and so is only an upper bound.
        photons: for specimens, whose variance follows the light that the image predicts.
        shading: for other data, whose variance follows its own local mean. It is relative to std².
        cut: the value at which the specimens' samples were cut off from below, or −∞.
        estimates: as in a `Measurement`.
    """

    std: Tensor
    is_bound: Tensor
    photons: NoiseLine | None = None
    shading: NoiseLine | None = None
    cut: Tensor | None = None
    estimates: dict[str, Tensor] = field(default_factory=dict)

    def applied(self, operator: Operator, measurement: Measurement) -> Measurement:
        data, line = measurement.data, self.photons
        if measurement.noise_std is None:
            estimates = {name: x.expand(len(data), -1, -1) for name, x in self.estimates.items()}
            measurement, is_bound = (
                measurement.with_noise(self.std),
                self.is_bound.expand(len(data)),
            )
            measurement = replace(measurement, is_level_bound=is_bound, estimates=estimates)
        elif line is not None:  # it then gives only the weights' course
            line = line.scaled(each((measurement.noise_std / self.std) ** 2, data))
        if self.shading is not None:
            measurement = measurement.with_weights(1 / self.shading.variance(_local_mean(data)))
        if self.cut is not None:
            cut = each(self.cut, data)
            measurement = replace(measurement, data=data.maximum(cut))
            measurement = measurement.with_censored(-(data <= cut).to(data.dtype))
        if line is None:
            return measurement
        measurement = replace(measurement, photons=line)
        if not operator.is_blur_of(data) or (psf := operator.bound_psf()) is None:
            return measurement  # the background is not the image's
        lowest = (line.background.flatten(1) / psf.detach().flatten(2).sum(2)).amin(1)
        return replace(measurement, floor=lowest.where(measurement.has_photons, -torch.inf))

    @property
    def summary(self) -> str:
        other = "white noise" if self.shading is None else "noise that grows with brightness"
        if (line := self.photons) is None:
            return other
        is_used = line.gain > 0
        if not is_used.any():
            return other
        gain, level, variance = (
            float(x[is_used].median()) for x in (line.gain, line.background, line.dark_variance)
        )
        photons = f"photons (gain {gain:.3g}, background {level:.5g} ± {variance**0.5:.3g})"
        return photons if is_used.all() else f"{photons} or {other}"


class PhotonWeighting(DataFidelity):
    """Weights the problems that have `photons` by the light that the current image predicts."""

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if (line := measurement.photons) is None or (std := measurement.noise_std) is None:
            return measurement
        weights = each(std, line.gain) ** 2 / line.variance(estimate.predicted.detach())
        return uncensored(
            measurement.with_weights(weights.where(line.gain > 0, 1)), estimate.predicted
        )

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        """Light cannot be negative, so under too wide a PSF the data's peaks stay unexplained."""
        if measurement.photons is None or not estimate.operator.is_blur_of(measurement.data):
            return measurement
        now, predicted = self.reweight(measurement, estimate), estimate.predicted
        peaks = -_second_difference(predicted, -2) - _second_difference(predicted, -1)
        correlation, left = now.correlation(now.data - predicted, peaks)
        is_wide = (correlation > _WIDTH_EVIDENCE) & measurement.has_photons
        is_wide &= left > (0 if measurement.delta is None else measurement.delta)
        return replace(measurement, doubts=measurement.doubts | {_TOO_WIDE: is_wide})


def _local_mean(data: Tensor) -> Tensor:
    """So that neither a sample's own noise nor a bad neighbour sways its weight."""
    taps, planes = data.new_full((1, 1, 5), 0.2), Median()(data.detach()).flatten(1, -3)
    return Correlation((taps, taps), (2, 2, 2, 2), "symmetric")(planes).view(data.shape)


def _second_difference(values: Tensor, axis: int) -> Tensor:
    return torch.gradient(torch.gradient(values, dim=axis)[0], dim=axis)[0]
