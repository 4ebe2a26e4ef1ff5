"""PSFs that a user may have meant: the given one at another size, a Gaussian or a defocus disc."""

import math

import torch
from torch import Tensor

from .periodogram import Periodogram
from .spectral_fit import SpectralFit, fit_spectrum

_SCALES = 0.2, 1.1  # too narrow a PSF does little harm, and looks like a soft scene
_LIKELIEST_SCALE = 0.85
_COARSE, _FINE = 16, 7  # sizes tried of each shape, and then about the best
_ASYMMETRY = 0.02  # of the peak


def is_point_symmetric(psfs: Tensor) -> Tensor:
    """For PSFs (N, h, w). A spectrum says nothing of the phase, which only these do not have."""
    difference = (psfs - psfs.flip(1, 2)).abs().amax((1, 2))
    return difference <= _ASYMMETRY * psfs.abs().amax((1, 2))


def likeliest_rivals(psfs: Tensor) -> Tensor:
    """(N, 2, h, w): the PSFs a little smaller, and Gaussians. If neither fits better, none will."""
    return _shapes(psfs, psfs.new_full((len(psfs), 1), _LIKELIEST_SCALE))[:, :2, 0]


def best_psf(spectrum: Periodogram, psfs: Tensor, has_error: bool) -> tuple[Tensor, SpectralFit]:
    """The PSFs (N, h, w), of the same sum, that best explain the spectra as sharp scenes."""
    low, high = map(math.log, _SCALES)
    problems = torch.arange(len(psfs), device=psfs.device)

    def fit(candidates: Tensor) -> SpectralFit:
        return fit_spectrum(
            spectrum, spectrum.passed(candidates), has_error=has_error, is_sharp=True
        )

    scales = torch.linspace(low, high, _COARSE).to(psfs).exp()
    best = fit(_shapes(psfs, scales.expand(len(psfs), -1)).flatten(1, 2)).cost.argmin(1)
    nearby = torch.linspace(-1, 1, _FINE).to(psfs) * (high - low) / (_COARSE - 1) * 0.75
    candidates = _shapes(psfs, scales[best % _COARSE, None] * nearby.exp())[
        problems, best // _COARSE
    ]
    fits = fit(candidates)
    best = fits.cost.argmin(1)
    chosen = candidates[problems, best]
    chosen = chosen * (psfs.sum((1, 2), keepdim=True) / chosen.sum((1, 2), keepdim=True))
    return chosen, SpectralFit(*(values[problems, best] for values in fits))


def _resized(psfs: Tensor, scales: Tensor) -> Tensor:
    """PSFs (N, h, w) at `scales` (N, K), as (N, K, h, w). Each pixel's light spreads by area."""

    def overlaps(length: int) -> Tensor:
        edges = torch.arange(length + 1).to(psfs) - length / 2
        moved = scales[..., None, None] * edges
        right = torch.minimum(edges[1:, None], moved[..., 1:])
        return (right - torch.maximum(edges[:-1, None], moved[..., :-1])).clamp(min=0)

    return overlaps(psfs.shape[1]) @ psfs[:, None] @ overlaps(psfs.shape[2]).mT


def _spread(psfs: Tensor) -> Tensor:
    """The root-mean-square radius of PSFs (..., h, w)."""
    return ((psfs * _radii(psfs) ** 2).sum((-2, -1)) / psfs.sum((-2, -1))).clamp(min=1e-2).sqrt()


def _shapes(psfs: Tensor, scales: Tensor) -> Tensor:
    """(N, 3, K, h, w): resized, Gaussian and disc, each of the PSF's spread times the scale."""
    radii, size = _radii(psfs), (scales * _spread(psfs)[:, None])[..., None, None]
    gaussian, disc = (-((radii / size) ** 2)).exp(), (2**0.5 * size + 0.5 - radii).clamp(0, 1)
    return torch.stack([_resized(psfs, scales), gaussian, disc], 1)


def _radii(psfs: Tensor) -> Tensor:
    down, across = (torch.arange(n).to(psfs) - (n - 1) / 2 for n in psfs.shape[-2:])
    return torch.hypot(down[:, None], across)
