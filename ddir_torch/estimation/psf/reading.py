"""What a blur does not explain: compression, correlated noise, and error in its PSF."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.correlation import Correlation
from ...kernels.vectors import each, ratio
from .periodogram import Periodogram, periodogram
from .psf_search import likeliest_rivals
from .spectral_fit import SpectralFit, evidence, fit_spectrum

_ERROR_EVIDENCE = 0.012  # more than chance gives, in training photographs
_RIM = 7  # pixels over which the window fades about clipped samples
_FEW_LOST = 1e-3  # of the samples; so few do not change the spectrum


class Reading(NamedTuple):
    """N pictures, each divided by its `peak`, and four accounts of their spectra.

    Attributes:
        gains: what whitens the noise, and hides the samples that are masked, black or clipped.
        gaussian: (N, M), the |H|² of a Gaussian nearly as wide as the PSF.
        fit: (N, 4), for white noise alone, an error too, and white noise with each rival PSF.
    """

    data: Tensor
    peak: Tensor
    gains: Tensor | None
    spectrum: Periodogram
    gaussian: Tensor
    fit: SpectralFit

    @property
    def has_error(self) -> Tensor:
        return evidence(*self.fit.cost.T[:2]) > _ERROR_EVIDENCE

    @property
    def std(self) -> Tensor:
        """Of noise and error together, on the measurement's scale; 0 where there is no error."""
        return (self.fit.variance[:, 1].sqrt() * self.peak * self.has_error).nan_to_num(0, 0, 0)


@torch.no_grad()
def read_spectra(data: Tensor, weights: Tensor | None, psfs: Tensor) -> Reading:
    """For PSFs (N or 1, C or 1, h, w)."""
    peak = data.abs().flatten(1).amax(1)
    data = ratio(data, each(peak, data)).nan_to_num(0, 0, 0)
    gains = _gains(data, weights)
    spectrum = periodogram(data, gains, max(psfs.shape[2:]))
    passed = spectrum.passed(torch.cat([psfs, likeliest_rivals(psfs.mean(1))], 1))
    passed = passed.expand(len(data), -1, -1)
    own = passed[:, :-2].mean(1, keepdim=True)
    fit = fit_spectrum(
        spectrum,
        torch.cat([own, own, passed[:, -2:]], 1),
        has_error=(False, True, False, False),
        is_sharp=(False, False, True, True),
    )
    return Reading(data, peak, gains, spectrum, passed[:, -1], fit)


def _gains(data: Tensor, weights: Tensor | None) -> Tensor | None:
    if weights is None:
        return None
    gains = weights.expand(data.shape).sqrt()
    is_lost = gains == 0
    is_many = is_lost.flatten(1).count_nonzero(1) > _FEW_LOST * data[0].numel()
    if not is_many.any():
        return gains
    ramp = _RIM - torch.arange(1 - _RIM, _RIM, device=data.device).abs().to(data)
    ramp = (ramp / _RIM**2)[None, None]
    near = Correlation((ramp, ramp), (_RIM - 1,) * 4)(is_lost[is_many].to(data.dtype))
    gains[is_many] *= (1 - 2 * near).clamp(min=0).square()
    return gains
