"""What a blur does not explain: compression, correlated noise, and error in its PSF."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..kernels.correlation import Correlation
from ..kernels.vectors import each, ratio
from ..operators.base import Operator
from .base import DataFidelity
from .clipping import HIGHLIGHTS, saturated
from .measurement import Measurement
from .periodogram import SMALLEST_SIDE, Periodogram, periodogram
from .psf_evidence import is_turned, skewness
from .psf_search import best_psf, is_point_symmetric, likeliest_rivals
from .spectral_fit import SpectralFit, fit_spectrum

# Falls in the spectral fit's cost that chance does not give, picked on training photographs.
_ERROR_EVIDENCE = 0.012
_PSF_EVIDENCE = 0.004
_POINTS_EVIDENCE = 0.006  # more for a scene of points, whose flat spectrum suggests a narrow PSF
_MIMICRY = 0.04  # what a false PSF can gain by mimicking the shape of JPEG's error
_ABSENCE_EVIDENCE = 0.01
_VISIBLE_FLOOR, _HIGH_FREQUENCY = 0.7, 2.6  # white noise's share of the power beyond that
_GROSS_ERROR = 0.25  # of the data's deviation; noise and compression stay below it
_LEAST_CHANGE = 0.08  # of the PSF's light; a search is no more exact than that
_RIM = 7  # pixels over which the window fades about clipped samples
_FEW_LOST = 1e-3  # of the samples; so few do not change the spectrum

_RESHAPED = "the PSF's size or shape does not fit the data, so one that does was used; check it"
_TURNED = "the PSF fits the data only when turned by 180°, as it then was; check its convention"
_ABSENT = "the data shows no sign of this PSF: it may be sharp already, or have another blur"


@dataclass(frozen=True)
class ModelError(DataFidelity):
    """Raises the noise level to cover all that a 2-D blur leaves unexplained.

    It also replaces a PSF that the data contradicts, or doubts it. It follows a term that reads
    the sensor's noise, and does nothing if the noise level is given.

    Attributes:
        std: each problem's deviation of noise and error together; 0 where no error was found.
        psf: the PSFs to use, if any was replaced.
        doubts: as in a `Measurement`.
    """

    std: Tensor | None = None
    psf: Tensor | None = None
    doubts: dict[str, Tensor] = field(default_factory=dict)

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        if measurement.is_level_given or measurement.noise_std is None:
            return self, measurement
        found = self
        if self.std is None and (psf := plane_psf(operator, measurement.data, guess)) is not None:
            found = _read(measurement, psf.detach(), may_replace=not psf.requires_grad)
        if found.std is not None:
            measurement = measurement.with_noise(measurement.noise_std.maximum(found.std))
        if found.psf is not None:
            measurement = replace(measurement, psf=found.psf)
        doubts = {cause: rows.expand(len(guess)) for cause, rows in found.doubts.items()}
        return found, replace(measurement, doubts=measurement.doubts | doubts)

    @property
    def summary(self) -> str:
        found = ["model error"] if self.std is not None and self.std.any() else []
        return ", ".join(found + ["a corrected PSF"] * (self.psf is not None))


def plane_psf(operator: Operator, data: Tensor, guess: Tensor) -> Tensor | None:
    """The PSFs, if the data is pictures that they blurred, large enough to show a spectrum."""
    is_picture = data.ndim == 4 and not data.is_complex() and operator.view_axis is None
    if not (is_picture and operator._is_linear and min(data.shape[2:]) >= SMALLEST_SIDE):
        return None
    return operator._psf() if operator._frame(guess).shape == data.shape else None


@torch.no_grad()
def _read(measurement: Measurement, psfs: Tensor, may_replace: bool) -> ModelError:
    peak = measurement.data.abs().flatten(1).amax(1)
    data = ratio(measurement.data, each(peak, measurement.data)).nan_to_num(0, 0, 0)
    gains = _gains(data, measurement.weights)
    spectrum, given = periodogram(data, gains, max(psfs.shape[2:])), psfs.mean(1)
    passed = spectrum.passed(torch.cat([psfs, likeliest_rivals(given)], 1))
    passed = passed.expand(len(data), -1, -1)
    own = passed[:, :-2].mean(1, keepdim=True)
    # Four accounts of the data: white noise alone, an error too, or white noise and a rival PSF.
    fit = fit_spectrum(
        spectrum,
        torch.cat([own, own, passed[:, -2:]], 1),
        has_error=(False, True, False, False),
        is_sharp=(False, False, True, True),
    )
    # Specimens on a dark field have no such spectrum as photographs do.
    is_photograph = torch.ones_like(peak, dtype=torch.bool)
    if measurement.photons is not None:
        is_photograph &= measurement.photons.gain.flatten(1).amin(1) <= 0
    evidence = (fit.cost[:, :1] - fit.cost) * is_photograph[:, None]
    variance = torch.where(evidence[:, 1] > _ERROR_EVIDENCE, fit.variance[:, 1], 0)

    is_symmetric = is_point_symmetric(given).expand(len(data))
    may_change = (psfs == psfs[:, :1]).flatten(1).all(1) & is_photograph & may_replace
    if HIGHLIGHTS in measurement.faults:  # their stand-in was made with this PSF
        may_change = may_change & ~measurement.faults[HIGHLIGHTS].flatten(1).any(1)
    reshaped, turned, absent = torch.zeros(3, len(data), dtype=torch.bool, device=data.device)
    used = psfs.expand(len(data), -1, -1, -1).clone()
    for row in (evidence.amax(1) > _PSF_EVIDENCE).nonzero():  # one by one, to spare memory
        alone, own_fit = spectrum.select(row), SpectralFit(*(values[row][0] for values in fit))
        may_reshape = is_symmetric[row] and may_change[row]
        if may_reshape and (better := _reshaped(alone, used[row, 0], own_fit, data[row])):
            used[row], variance[row], reshaped[row] = better[0][:, None], better[1].variance, True
        else:
            absent[row] = _is_absent(alone, own_fit.cost[:2].min())
    if (may_change & ~is_symmetric).any():
        noise = fit.variance[:, 1].sqrt()
        turned = may_change & ~is_symmetric & ~absent & is_turned(data, gains, given, noise)
        used = torch.where(each(turned, used), used.flip(2, 3), used)

    found = {_RESHAPED: reshaped, _TURNED: turned, _ABSENT: absent}
    return ModelError(
        (variance.sqrt() * peak).nan_to_num(0, 0, 0),
        used if (reshaped | turned).any() else None,
        {cause: rows for cause, rows in found.items() if rows.any()},
    )


def _is_absent(spectrum: Periodogram, cost: Tensor) -> Tensor:
    """Whether a soft scene without any blur explains the spectrum better."""
    passed = torch.ones_like(spectrum.power)[:, None].expand(-1, 2, -1)
    unblurred = fit_spectrum(spectrum, passed, has_error=(False, True), is_sharp=False)
    return cost - unblurred.cost.amin(1) > _ABSENCE_EVIDENCE


def _reshaped(
    spectrum: Periodogram, psf: Tensor, own: SpectralFit, data: Tensor
) -> tuple[Tensor, SpectralFit] | None:
    """One problem's better PSF and its fit, if there is one, given the fits of its own."""
    white, with_error = own.cost[:2]
    needed = _PSF_EVIDENCE + _POINTS_EVIDENCE * (skewness(data).abs() - 1).clamp(0, 1)
    # With white noise a PSF must do as well as the error term; with that term, far better.
    to_beat = {False: with_error.minimum(white - needed)}
    if white - with_error > _ERROR_EVIDENCE:
        to_beat[True] = with_error - _MIMICRY
    floor = spectrum.power[:, spectrum.frequency.abs() > _HIGH_FREQUENCY].median()
    is_gross = own.variance[1] > _GROSS_ERROR**2 * data.var((2, 3)).sum()
    for has_error, cost in to_beat.items():
        better, fit = best_psf(spectrum, psf, has_error)
        moved = (better - psf).abs().sum() / (2 * psf.abs().sum())
        # Correlated noise can pass for the detail of a hardly blurred scene, with no noise at all.
        is_credible = has_error or fit.variance > _VISIBLE_FLOOR * floor or is_gross
        if fit.cost < cost and moved > _LEAST_CHANGE and is_credible:
            return better, fit
    return None


def _gains(data: Tensor, weights: Tensor | None) -> Tensor | None:
    """What whitens the noise, and hides the samples that are masked, black or clipped."""
    is_lost = data == 0
    if (clipped := saturated(data)) is not None:
        is_lost |= clipped
    gains = None if weights is None else weights.sqrt()
    is_many = is_lost.flatten(1).count_nonzero(1) > _FEW_LOST * data[0].numel()
    if not is_many.any():
        return gains
    ramp = _RIM - torch.arange(1 - _RIM, _RIM, device=data.device).abs().to(data)
    ramp = (ramp / _RIM**2)[None, None]
    near = Correlation((ramp, ramp), (_RIM - 1,) * 4)(is_lost[is_many].to(data.dtype))
    gains = torch.ones_like(data) if gains is None else gains.contiguous()
    gains[is_many] *= (1 - 2 * near).clamp(min=0).square()
    return gains
