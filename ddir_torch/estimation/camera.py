"""The faults of a photograph, in the order in which they must be found."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each
from ..operators.base import Operator
from .clipping import HIGHLIGHTS, Clipping
from .gaps import is_bitmap, is_near_top, pile_at_top
from .psf.check import check_psfs, model_error
from .psf.periodogram import SMALLEST_SIDE


@dataclass(frozen=True)
class CameraFaults(DataFidelity):
    """Checks a picture's PSF, mends clipped lights, and allows for what is then unexplained.

    It follows a term that reads the sensor's noise. If the noise level is given, or the data is
    not blurred, it only allows for clipping.
    """

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data, psfs, is_specimen = measurement.data, operator.bound_psf(), measurement.has_photons
        is_large = data.ndim == 4 and min(data.shape[2:]) >= SMALLEST_SIDE
        sensor = None if measurement.is_level_given else measurement.noise_std
        if psfs is None or sensor is None or not is_large or not operator.is_blur_of(data):
            return Clipping().calibrate(operator, measurement, guess)
        # The PSF comes first, as the stand-in for a clipped light agrees with any that made it.
        psf, doubts, std = check_psfs(data, _trusted(measurement), psfs, sensor, is_specimen)
        corrected = replace(measurement, psf=psf).corrected(operator, guess)
        clipping, mended = Clipping().calibrate(corrected, measurement, guess)
        if HIGHLIGHTS in mended.faults:
            after = model_error(mended.data, _trusted(mended), psfs if psf is None else psf, sensor)
            std = torch.where(
                mended.faults[HIGHLIGHTS].flatten(1).any(1) & ~is_specimen, after, std
            )
        terms = _Found(psf, doubts) + clipping + _Found(error_std=std)
        return terms, _Found(psf, doubts, std).applied(mended)


@dataclass(frozen=True)
class _Found(DataFidelity):
    """What `check_psfs` found, for all parts of the same pictures."""

    psf: Tensor | None = None
    doubts: dict[str, Tensor] = field(default_factory=dict)
    error_std: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        return self, measurement if measurement.is_level_given else self.applied(measurement)

    def applied(self, measurement: Measurement) -> Measurement:
        doubts = {cause: rows.expand(len(measurement.data)) for cause, rows in self.doubts.items()}
        psf = measurement.psf if self.psf is None else self.psf
        measurement = replace(measurement, psf=psf, doubts=measurement.doubts | doubts)
        if self.error_std is None or measurement.noise_std is None:
            return measurement
        is_bound = measurement.is_level_bound
        is_bound = None if is_bound is None else is_bound & (self.error_std == 0)
        raised = measurement.with_noise(measurement.noise_std.maximum(self.error_std))
        return replace(raised, is_level_bound=is_bound)

    @property
    def summary(self) -> str:
        has_error = self.error_std is not None and self.error_std.any()
        return "a corrected PSF" if self.psf is not None else "model error" if has_error else ""


def _trusted(measurement: Measurement) -> Tensor | None:
    """The weights, with 0 at black and at clipped samples. No photon is a measurement too."""
    is_lost = (measurement.data == 0) & each(~measurement.has_photons, measurement.data)
    if measurement.censored is not None:
        is_lost |= measurement.censored < 0
    if (top := pile_at_top(measurement.data)) is not None:
        is_lost |= is_near_top(measurement.data, top)
    is_lost &= ~each(is_bitmap(measurement.data), is_lost)
    return measurement.with_weights(~is_lost).weights if is_lost.any() else measurement.weights
