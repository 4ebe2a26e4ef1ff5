"""Which of the candidates for a picture's PSF to believe, if any."""

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.vectors import each
from . import taps
from .phase import log_density, phase_gains
from .spectrum import Spectrum, best_round, round_psf
from .verdict import Verdict

# Picked on training photographs. Misfits are in −2 log likelihood a cell of the spectrum.
_SHARP_WIDTH = 0.7  # pixels: sharp photographs have up to 0.6, and 0.8 with a Gaussian blur of 1
_SHAKE_WIDTH, _POOR_FIT = 0.9, 1.8  # a shake that was not found looks like such a Gaussian
_CAUTION = 0.96  # a Gaussian that is too wide does far more harm than one too narrow
_FREEDOM = 0.15  # what free taps gain by fitting the scene's own spectrum
_CONTRADICTION = -0.05  # a phase gain below this spreads the edges, where it should gather them
_LEAST_PHASE = 0.07  # a pattern in a sharp picture fits the spectrum too, but gains up to 0.05
_LEAST_FALL = 3  # of the power over two octaves, where a scene's falls 30-fold
_BLOCK = 8
_LEAST_DETAIL = 0.4  # curvature over slope among such blocks: about 2 in a photograph
_LEAST_CROSSING = 0.01  # about the energy of the edges' weakest direction, over the strongest's
_NO_EDGES, _WIDE = -0.145, 5  # a blur this wide cannot be told from a cloud, but by edges


def choose(image: Tensor, free: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
    """The PSFs, as large as `free`, and their verdicts. A Gaussian or disc competes with both."""
    side, spectrum = free.shape[-1], Spectrum.of(image)
    width, is_disc, round_misfit = best_round(spectrum, side / 4)
    simple = round_psf(torch.where(is_disc, width, _CAUTION * width), is_disc, side // 2)
    psfs = free if guess is None else torch.cat([free, taps.framed(guess, side)], 1)
    misfits, (gains, turned) = spectrum.misfit_of(psfs), phase_gains(image, psfs)
    # A path's phase is also known by doing better than its mirror image's.
    cost, best = (misfits - gains + turned / 2).min(1, keepdim=True)
    misfit, gain, loss = (x.gather(1, best)[:, 0] for x in (misfits, gains, -turned))
    round_cost = round_misfit - phase_gains(image, simple)[0][:, 0]
    is_free = (cost[:, 0] < round_cost - _FREEDOM) & (gain > _CONTRADICTION)
    is_sharp = width < _SHARP_WIDTH
    is_free &= ~is_sharp | (gain + loss.clamp(min=0) > _LEAST_PHASE)
    psf = torch.where(each(is_free), psfs.take_along_dim(best[..., None, None], 1), simple)

    verdict = torch.full_like(width, Verdict.FOUND, dtype=torch.long)
    may_be_shake = ~is_sharp & (width < _SHAKE_WIDTH) & (round_misfit > _POOR_FIT)
    is_unexplained = may_be_shake | (misfit < round_misfit - _FREEDOM)
    verdict.masked_fill_(~is_free & is_sharp, Verdict.SHARP)
    verdict.masked_fill_(~is_free & is_unexplained, Verdict.FAILED)
    verdict.masked_fill_(_is_featureless(image, spectrum, width), Verdict.FEATURELESS)
    point = functional.pad(torch.ones_like(psf[..., :1, :1]), (side // 2,) * 4)
    return torch.where(each(verdict == Verdict.FOUND), psf, point), verdict


def _is_featureless(image: Tensor, spectrum: Spectrum, width: Tensor) -> Tensor:
    """Noise, shading, clouds, or edges that all run one way."""
    is_noise = spectrum.band(0.02, 0.04) <= _LEAST_FALL * spectrum.band(0.08, 0.16)
    small = functional.avg_pool2d(image, _BLOCK)
    slope, curvature = (
        sum(small.diff(order, axis).square().mean((1, 2, 3)) for axis in (2, 3)) for order in (1, 2)
    )
    is_shading = curvature <= _LEAST_DETAIL**2 * slope
    is_cloud = (width > _WIDE) & (log_density(small)[:, 0] > _NO_EDGES)
    down, across = torch.gradient(small, dim=(2, 3))
    a, b, c = (product.mean((1, 2, 3)) for product in (down**2, across**2, down * across))
    is_one_way = a * b - c**2 < _LEAST_CROSSING * (a + b) ** 2
    return is_noise | is_shading | is_cloud | is_one_way
