"""The faults of a photograph, in the order in which they must be found."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each
from ..operators.base import Operator
from .clipping import HIGHLIGHTS, Clipping, overexposed
from .psf.check import check_psfs, model_error
from .psf.periodogram import SMALLEST_SIDE


@dataclass(frozen=True)
class CheckedPsf(DataFidelity):
    """Puts `psf`, if any, in the place of the blur's own. `doubts` are as in a `Measurement`."""

    psf: Tensor | None = None
    doubts: dict[str, Tensor] = field(default_factory=dict)

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        if measurement.is_level_given:
            return self, measurement
        doubts = {cause: rows.expand(len(guess)) for cause, rows in self.doubts.items()}
        psf = measurement.psf if self.psf is None else self.psf
        return self, replace(measurement, psf=psf, doubts=measurement.doubts | doubts)

    @property
    def summary(self) -> str:
        return "" if self.psf is None else "a corrected PSF"


@dataclass(frozen=True)
class ModelError(DataFidelity):
    """Raises the noise level to `std`, each problem's deviation of noise and error together."""

    std: Tensor

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        if measurement.is_level_given or measurement.noise_std is None:
            return self, measurement
        return self, measurement.with_noise(measurement.noise_std.maximum(self.std))

    @property
    def summary(self) -> str:
        return "model error" if self.std.any() else ""


class CameraFaults(DataFidelity):
    """Checks the PSF, mends clipped lights, and allows for what the blur then leaves unexplained.

    It follows a term that reads the sensor's noise. If the noise level is given, or the data is
    no blurred picture, it only allows for clipping.
    """

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        is_estimated = measurement.noise_std is not None and not measurement.is_level_given
        if not is_estimated or (psfs := _plane_psfs(operator, measurement.data, guess)) is None:
            return Clipping().calibrate(operator, measurement, guess)
        # The PSF comes first, as the stand-in for a clipped light agrees with any that made it.
        is_photograph = torch.ones(len(guess), dtype=torch.bool, device=guess.device)
        if measurement.photons is not None:
            is_photograph &= measurement.photons.gain.flatten(1).amin(1) <= 0
        psf, doubts, std = check_psfs(measurement.data, _trusted(measurement), psfs)
        doubts = {cause: rows & is_photograph for cause, rows in doubts.items()}
        if psf is not None:
            psf = torch.where(each(is_photograph, psf), psf, psfs) if is_photograph.any() else None
        checked = CheckedPsf(psf, {cause: rows for cause, rows in doubts.items() if rows.any()})
        measurement = checked.calibrate(operator, measurement, guess)[1]
        operator = measurement.corrected(operator, guess)
        clipping, measurement = Clipping().calibrate(operator, measurement, guess)
        if HIGHLIGHTS in measurement.faults:
            mended = model_error(
                measurement.data, _trusted(measurement), psfs if psf is None else psf
            )
            std = torch.where(measurement.faults[HIGHLIGHTS].flatten(1).any(1), mended, std)
        error, measurement = ModelError(std * is_photograph).calibrate(operator, measurement, guess)
        return checked + clipping + error, measurement


def _plane_psfs(operator: Operator, data: Tensor, guess: Tensor) -> Tensor | None:
    """The PSFs, if the data is pictures that they blurred, large enough to show a spectrum."""
    is_picture = data.ndim == 4 and not data.is_complex() and operator.view_axis is None
    if not (is_picture and operator.is_linear and min(data.shape[2:]) >= SMALLEST_SIDE):
        return None
    return operator.bound_psf() if operator.crop_margins(guess).shape == data.shape else None


def _trusted(measurement: Measurement) -> Tensor | None:
    """The weights, with 0 at black and at clipped samples."""
    is_lost = measurement.data == 0
    if (clipped := overexposed(measurement.data)) is not None:
        is_lost |= clipped
    return measurement.with_weights(~is_lost).weights if is_lost.any() else measurement.weights
