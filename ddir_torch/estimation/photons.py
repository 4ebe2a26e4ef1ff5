"""Photon noise with a camera's gain, offset and read noise."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import torch
from torch import Tensor

from ..checks import check_positive
from ..fidelity.base import DataFidelity, Estimate
from ..fidelity.measurement import Measurement, select_rows
from ..fidelity.photon_transfer import (
    SMALLEST_SIDE,
    NoiseLine,
    Transfer,
    read_transfer,
    variance_at,
)
from ..kernels.elementwise import Samples, Scalars, elementwise
from ..kernels.vectors import each
from ..operators.base import Operator

# In photons. Darkness keeps this much variance, or one stray count would outweigh all the rest.
_LEAST_DARK_VARIANCE = 0.1
# Variance alone cannot tell offset from read noise. Where no area is dark, that of an sCMOS camera
# is assumed: about 1.4 electrons.
_USUAL_DARK_VARIANCE = 2.0
_LEAST_SIGNIFICANCE = 3.5  # of the gain, in standard errors
# A picture with more detail than this is a specimen: with photon noise on a dark ground, with
# photon noise alone, or on a dark ground alone. Picked on training photographs and specimens.
_DETAIL_WITH_BOTH, _DETAIL_WITH_PHOTONS, _DETAIL_WITH_GROUND = 0.2, 0.3, 0.45
# At the peak. Cleaner data is not limited by its noise, and rewards the exact data step.
_MOST_PHOTONS = 1e6
# The residual's correlation with a sharpening. Training specimens stay below it with their own PSF.
_WIDTH_EVIDENCE = 0.2

_TOO_WIDE = "the data has finer detail than this PSF lets through; it is probably too wide"


@dataclass(frozen=True)
class PoissonGaussian(DataFidelity):
    """data = offset + gain·Poisson(photons) + read noise. What is not given is estimated.

    Each sample is weighted by the inverse of the variance that the current image predicts for it,
    and the image stays above the background. Channels are calibrated one by one.

    Args:
        gain: in the data's units for each photon.
        offset: the data's level in darkness. The estimate includes any even glow, such as the sky.
        read_noise: the deviation in darkness, in the data's units.
    """

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    _line: NoiseLine | None = field(default=None, repr=False)  # a gain of 0 marks other noise
    _std: Tensor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.gain is not None:
            check_positive("gain", self.gain)
        if self.read_noise is not None:
            check_positive("read_noise", self.read_noise, or_zero=True)
        if self.offset is not None and not (
            isinstance(self.offset, Real) and math.isfinite(self.offset)
        ):
            raise ValueError(f"offset must be a finite number, not {self.offset!r}")

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data
        if data.is_complex() or min(data.shape[-2:]) < SMALLEST_SIDE:
            raise ValueError(
                f"PoissonGaussian needs real data of at least {SMALLEST_SIDE} samples a side, not "
                f"{data.dtype} of shape {tuple(data.shape[1:])}; give noise_std instead"
            )
        known = self
        if self._line is None:
            known = self._fitted(read_transfer(data, measurement.weights, self.gain), data)
        return known, known._applied(operator, measurement, guess)

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if (line := measurement.photons) is None:
            return measurement
        assert measurement.noise_std is not None
        terms = line.background, line.gain, line.dark_variance, measurement.noise_std
        weights = _weights(estimate.predicted.detach(), *terms, measurement.weights)
        return replace(measurement, weights=weights)

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        """Light cannot be negative, so under too wide a PSF the data's peaks stay unexplained."""
        line, data = measurement.photons, measurement.data
        if line is None or measurement.delta is None or not is_plain_blur(estimate.operator, data):
            return measurement
        now, predicted = self.reweight(measurement, estimate), estimate.predicted
        peaks = -_second_difference(predicted, -2) - _second_difference(predicted, -1)
        correlation, left = now.correlation(data - predicted, peaks)
        is_wide = (correlation > _WIDTH_EVIDENCE) & (left > measurement.delta)
        is_wide &= line.gain.flatten(1).amin(1) > 0
        return replace(measurement, doubts=measurement.doubts | {_TOO_WIDE: is_wide})

    @property
    def summary(self) -> str:
        if self._line is None or not (is_used := self._line.gain > 0).any():
            return ""
        line = self._line
        gain, level, variance = (
            float(x[is_used].median()) for x in (line.gain, line.background, line.dark_variance)
        )
        return f"photons (gain {gain:.3g}, background {level:.5g} ± {variance**0.5:.3g})"

    def _fitted(self, transfer: Transfer, data: Tensor) -> Self:
        seen, data = transfer.line, data.detach()
        axes = tuple(range(2, data.ndim))
        # Where variance does not rise with the light, a tiny gain stands for white noise.
        span = (transfer.brightest - seen.background) + seen.dark_variance.sqrt()
        span = span + 1e-3 * seen.background.abs()
        span = span.masked_fill(span == 0, 1)
        gain = seen.gain.maximum(1e-3 * seen.dark_variance / span).maximum(1e-8 * span)
        usual = _USUAL_DARK_VARIANCE * gain**2 if self.read_noise is None else self.read_noise**2
        haze = ((seen.dark_variance - usual) / gain).clamp(min=0).minimum(span)
        if self.offset is not None:
            background = torch.full_like(gain, self.offset)
        else:
            background = seen.background - haze * ~transfer.is_flat
            background = background.maximum(data.amin(axes, keepdim=True).clamp(max=0))
        dark_variance = seen.dark_variance + gain * (background - seen.background)
        if self.read_noise is not None:
            is_glow = transfer.is_flat & (self.offset is None)
            dark_variance = (dark_variance * is_glow).clamp(min=usual).where(is_glow, usual)
        line = NoiseLine(background, gain, dark_variance.maximum(_LEAST_DARK_VARIANCE * gain**2))
        std = line.variance(data.mean(axes, keepdim=True)).flatten(1).mean(1).sqrt()
        return replace(self, _line=line, _std=std)

    def _applied(self, operator: Operator, measurement: Measurement, guess: Tensor) -> Measurement:
        line, psf = self._line, operator.bound_psf()
        assert line is not None
        assert self._std is not None
        is_used = line.gain.flatten(1).amin(1) > 0
        if measurement.is_level_given and measurement.noise_std is not None:
            # The line then gives only the weights' course.
            factor = each((measurement.noise_std / self._std) ** 2, line.gain)
            line = NoiseLine(line.background, factor * line.gain, factor * line.dark_variance)
        else:
            other = self._std if measurement.noise_std is None else measurement.noise_std
            std = torch.where(is_used, self._std, other)
            measurement = measurement.with_noise(std)
        if psf is None or operator.transfer_power(measurement.data, (2, 2)) is None:
            return replace(measurement, photons=line)  # the background is not the image's
        lowest = (line.background.flatten(1) / psf.detach().flatten(2).sum(2)).amin(1)
        return replace(measurement, photons=line, floor=lowest.where(is_used, -math.inf))

    def select(self, index: Tensor) -> Self:
        return replace(
            select_rows(self, index), _line=self._line and select_rows(self._line, index)
        )


@dataclass(frozen=True)
class PhotonsOr(DataFidelity):
    """`PoissonGaussian` for blurred specimens that shine in the dark, and `other` for the rest."""

    other: DataFidelity
    photons: PoissonGaussian | None = field(default_factory=PoissonGaussian)

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        photons = self.photons
        if photons is not None and photons._line is None:
            photons = _detected(operator, measurement)
        if photons is None or photons._line is None:
            other, rest = self.other.calibrate(operator, measurement, guess)
            return PhotonsOr(other, None), rest
        is_used = photons._line.gain.flatten(1).amin(1) > 0
        other, rest = self.other, measurement
        if not is_used.all():
            other, rest = other.calibrate(operator, measurement, guess)
        if rest.weights is not None and rest.weights is not measurement.weights:
            own = rest.weights.new_ones(()) if measurement.weights is None else measurement.weights
            rest = replace(rest, weights=torch.where(each(is_used, rest.data), own, rest.weights))
        return PhotonsOr(other, photons), photons._applied(operator, rest, guess)

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        measurement = self.other.reweight(measurement, estimate)
        return self.photons.reweight(measurement, estimate) if self.photons else measurement

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        measurement = self.other.review(measurement, estimate)
        return self.photons.review(measurement, estimate) if self.photons else measurement

    @property
    def summary(self) -> str:
        if self.photons is None or self.photons._line is None:
            return self.other.summary
        rest = "" if (self.photons._line.gain > 0).all() else f" or {self.other.summary}"
        return self.photons.summary + rest

    def select(self, index: Tensor) -> Self:
        return type(self)(self.other.select(index), self.photons and self.photons.select(index))


def is_plain_blur(operator: Operator, data: Tensor) -> bool:
    """Whether the bound operator starts and ends with a blur, and the data shows enough of it."""
    if operator.bound_psf() is None or data.is_complex() or min(data.shape[-2:]) < SMALLEST_SIDE:
        return False
    return operator.is_linear and operator.transfer_power(data, (2, 2)) is not None


def _detected(operator: Operator, measurement: Measurement) -> PoissonGaussian | None:
    data = measurement.data
    if measurement.noise_std is not None or not is_plain_blur(operator, data):
        return None
    transfer = read_transfer(data, measurement.weights)
    is_specimen = _is_specimen(transfer, operator.spatial_ndim)
    # An empty or faint channel goes with the others.
    is_used = 2 * is_specimen.flatten(1).sum(1) >= data.shape[1]
    if not is_used.any():
        return None
    fitted = PoissonGaussian()._fitted(transfer, data)
    assert fitted._line is not None
    gain = fitted._line.gain.where(each(is_used, data), 0)
    return replace(fitted, _line=replace(fitted._line, gain=gain))


def _is_specimen(transfer: Transfer, ndim: int) -> Tensor:
    """Whether the specimen prior suits a channel better than that of photographs."""
    line, has_photons = transfer.line, transfer.significance > _LEAST_SIGNIFICANCE
    has_ground = transfer.is_flat & (
        transfer.brightest - line.background > line.dark_variance.sqrt()
    )
    if ndim == 3:
        return has_photons | has_ground
    is_detailed = (
        (has_photons & has_ground & (transfer.detail > _DETAIL_WITH_BOTH))
        | (has_photons & (transfer.detail > _DETAIL_WITH_PHOTONS))
        | (has_ground & (transfer.detail > _DETAIL_WITH_GROUND))
    )
    peak = transfer.brightest - line.background
    is_noisy = peak.square() < _MOST_PHOTONS * line.variance(transfer.brightest)
    return transfer.is_white & is_noisy & is_detailed


def _second_difference(values: Tensor, axis: int) -> Tensor:
    return torch.gradient(torch.gradient(values, dim=axis)[0], dim=axis)[0]


@elementwise
def _weights(
    predicted: Samples,
    background: Samples,
    gain: Samples,
    dark_variance: Samples,
    std: Scalars,
    given: Samples | None,
) -> Samples:
    variance = variance_at(predicted, background, gain, dark_variance)
    weights = torch.where(gain > 0, std * std / variance, 1.0)
    return weights if given is None else given * weights
