"""The faults of a photograph, in the order in which they must be found."""

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..operators.base import Operator
from .clipping import HIGHLIGHTS, Clipping
from .psf.model_error import ModelError, read_spectra
from .psf.periodogram import SMALLEST_SIDE
from .psf.psf_check import check_psfs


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
        checked, std = check_psfs(read_spectra(measurement, psfs), psfs)
        measurement = checked.calibrate(operator, measurement, guess)[1]
        operator = measurement.corrected(operator, guess)
        clipping, measurement = Clipping().calibrate(operator, measurement, guess)
        if HIGHLIGHTS in measurement.faults:
            mended = read_spectra(measurement, psfs if checked.psf is None else checked.psf)
            std = torch.where(measurement.faults[HIGHLIGHTS].flatten(1).any(1), mended.std, std)
        error, measurement = ModelError(std).calibrate(operator, measurement, guess)
        return checked + clipping + error, measurement


def _plane_psfs(operator: Operator, data: Tensor, guess: Tensor) -> Tensor | None:
    """The PSFs, if the data is pictures that they blurred, large enough to show a spectrum."""
    is_picture = data.ndim == 4 and not data.is_complex() and operator.view_axis is None
    if not (is_picture and operator.is_linear and min(data.shape[2:]) >= SMALLEST_SIDE):
        return None
    return operator.bound_psf() if operator.crop_margins(guess).shape == data.shape else None
