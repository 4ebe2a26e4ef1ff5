"""Which of the candidates for a picture's PSF to believe, if any."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.vectors import each
from . import taps
from .periodogram import Periodogram, periodogram
from .phase import phase_gains, sparsity
from .search import Best, best_psfs, round_psfs
from .spectral_fit import fit_spectrum
from .verdict import Verdict

# Picked on training photographs. A phase gain counts as much as that fall in a spectral fit's cost.
_NARROWEST = 0.2
_SHARP_WIDTH = 0.7  # pixels: sharp photographs have up to 0.6, and 0.8 with a Gaussian blur of 1
_SHAKE_WIDTH, _POOR_FIT = 0.9, 0.17  # a shake that was not found looks like such a Gaussian
# Costs that a path, or no blur, leaves where a pattern such as lines of text has misled the search.
_NO_FIT, _NO_SHARP_FIT = 0.3, 0.27
_CAUTION = 0.96  # a Gaussian that is too wide does far more harm than one too narrow
_FREEDOM = 0.02  # what free taps, or an error term, gain by fitting the scene's own spectrum
_CHANCE_GAIN = 0.004  # of a phase that is not the blur's, either way
_LEAST_SLOPE = 0.4  # the steps' energy among blocks, over that among quarters: 1/16 for noise
_BLOCK = 8
_LEAST_DETAIL = 0.4  # curvature over slope among such blocks: about 2 in a photograph
_LEAST_CROSSING = 0.01  # about the energy of the edges' weakest direction, over the strongest's
_NO_EDGES, _WIDE = 0.145, 5  # a blur this wide cannot be told from a cloud, but by `sparsity`


def spectrum_of(image: Tensor) -> Periodogram:
    """In patches that would suit a PSF of a tenth of the picture's side."""
    return periodogram(image, None, min(image.shape[2:]) // 10)


def choose(image: Tensor, free: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
    """The PSFs, as large as `free`, and their verdicts. A Gaussian or disc competes with both."""
    side, spectrum = free.shape[-1], spectrum_of(image)
    found = best_psfs(spectrum, partial(round_psfs, like=free.cpu()), _NARROWEST, side / 4)
    plain, coloured = (Best(*(values.to(free) for values in best)) for best in found)
    round_misfit, is_coloured = torch.stack([plain.cost, coloured.cost + _FREEDOM]).min(0)
    width = torch.where(is_coloured > 0, coloured.size, plain.size)
    is_disc = torch.where(is_coloured > 0, coloured.kind, plain.kind) > 0
    rounds = round_psfs(torch.where(is_disc, width, _CAUTION * width)[:, None], free)
    simple = torch.where(each(is_disc), rounds[:, 1], rounds[:, 0])
    round_gain = phase_gains(image, simple)[0][:, 0]

    psfs = free if guess is None else torch.cat([free, taps.framed(guess, side)], 1)
    fit = partial(fit_spectrum, spectrum, spectrum.passed(psfs), is_sharp=True)
    misfits = torch.minimum(fit(has_error=False).cost, fit(has_error=True).cost + _FREEDOM).to(free)
    gains, turned = phase_gains(image, psfs)
    # A path's phase is also known by doing better than its mirror image's.
    cost, best = (misfits - gains + turned / 2).min(1, keepdim=True)
    misfit, gain = (values.gather(1, best)[:, 0] for values in (misfits, gains))
    is_sharp = width < _SHARP_WIDTH
    # A pattern in a sharp picture fits the spectrum too, so there the phase must bear it out.
    is_free = gain > torch.where(is_sharp, _CHANCE_GAIN, -_CHANCE_GAIN)
    is_free &= cost[:, 0] < round_misfit - round_gain - _FREEDOM
    psf = torch.where(each(is_free), psfs.take_along_dim(best[..., None, None], 1), simple)

    verdict = torch.full_like(width, Verdict.FOUND, dtype=torch.long)
    chance = 1 / spectrum.averaged[:, 0].to(free)  # the cost that sampling alone leaves
    may_be_shake = ~is_sharp & (width < _SHAKE_WIDTH) & (round_misfit > _POOR_FIT)
    may_be_shake |= is_sharp & (round_misfit > _NO_SHARP_FIT + chance)
    is_unexplained = may_be_shake | (misfit < round_misfit - _FREEDOM) | (round_gain < -_FREEDOM)
    verdict.masked_fill_(~is_free & is_sharp, Verdict.SHARP)
    verdict.masked_fill_(~is_free & is_unexplained, Verdict.FAILED)
    verdict.masked_fill_(is_free & (misfit > _NO_FIT + chance), Verdict.FAILED)
    verdict.masked_fill_(_is_featureless(image, width), Verdict.FEATURELESS)
    point = functional.pad(torch.ones_like(psf[..., :1, :1]), (side // 2,) * 4)
    return torch.where(each(verdict == Verdict.FOUND), psf, point), verdict


def _is_featureless(image: Tensor, width: Tensor) -> Tensor:
    """Noise, shading, clouds, or edges that all run one way."""
    small = functional.avg_pool2d(image, _BLOCK)
    fine, slope, curvature = (
        sum(blocks.diff(order, axis).square().mean((1, 2, 3)) for axis in (2, 3))
        for blocks, order in (
            (functional.avg_pool2d(image, _BLOCK // 4), 1),
            (small, 1),
            (small, 2),
        )
    )
    is_noise = slope <= _LEAST_SLOPE * fine
    is_shading = curvature <= _LEAST_DETAIL**2 * slope
    is_cloud = (width > _WIDE) & (sparsity(small)[:, 0] < _NO_EDGES)
    down, across = torch.gradient(small, dim=(2, 3))
    a, b, c = (product.mean((1, 2, 3)) for product in (down**2, across**2, down * across))
    is_one_way = a * b - c**2 < _LEAST_CROSSING * (a + b) ** 2
    return is_noise | is_shading | is_cloud | is_one_way
