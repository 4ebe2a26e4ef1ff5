"""Which of the candidates for a picture's PSF to believe, if any."""

import torch
from torch import Tensor

from ..kernels.vectors import each
from .spectrum import Spectrum, best_round, round_psf
from .verdict import Verdict

# Picked on training photographs. Misfits are in −2 log likelihood a cell of the spectrum.
_SHARP_WIDTH = 0.7  # pixels: sharp photographs have up to 0.6, and 0.8 with a Gaussian blur of 1
_FREEDOM = 0.15  # what free taps gain by fitting the scene's own spectrum
_LEAST_FALL = 3  # of the power over two octaves, where a scene's falls 30-fold


def choose(
    plain: Tensor, levelled: Tensor, free: Tensor, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    radius = free.shape[-1] // 2
    spectrum = Spectrum.of(levelled)
    width, is_disc, round_misfit = best_round(spectrum, max(radius / 2.2, 1))
    gain = round_misfit - spectrum.misfit_of(free)[:, 0]
    is_free = gain > _FREEDOM
    psf = torch.where(each(is_free), free, round_psf(width, is_disc, radius))
    verdict = torch.full_like(gain, Verdict.FOUND, dtype=torch.long)
    verdict.masked_fill_(~is_free & (width < _SHARP_WIDTH), Verdict.SHARP)
    is_flat = spectrum.band(0.02, 0.04) <= _LEAST_FALL * spectrum.band(0.08, 0.16)
    verdict.masked_fill_(is_flat, Verdict.FEATURELESS)
    single = round_psf(torch.full_like(width, 1e-3), torch.zeros_like(is_disc), radius)
    return torch.where(each(verdict == Verdict.FOUND), psf, single), verdict
