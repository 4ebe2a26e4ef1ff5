"""The Gaussian, the disc or the resized PSF that best explains a picture's spectrum."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .periodogram import Periodogram
from .spectral_fit import fit_spectrum

_SIZE_STEP = 1.12  # a disc's zeros are missed by a coarser search
_HANDICAP = 0.003  # where noise hides a disc's zeros, taking a Gaussian for one rings


class Best(NamedTuple):
    """For N problems: the PSF (N, h, w), its size and kind in the family, and its `SpectralFit`."""

    psf: Tensor
    size: Tensor
    kind: Tensor
    cost: Tensor
    variance: Tensor


def best_psfs(
    spectrum: Periodogram, family: Callable[[Tensor], Tensor], least: float, most: float
) -> Iterator[Best]:
    """The best for a sharp scene: first with white noise alone, then with an error term too.

    `family` takes sizes (N or 1, K) from `least` to `most`, and gives PSFs (N or 1, kinds, K,
    h, w), whose first kinds are those of `round_psfs`. All are on the host, as the spectrum is.
    """
    like, count = spectrum.power, math.ceil(math.log(most / least, _SIZE_STEP))
    rows = torch.arange(len(like), device=like.device)
    coarse = least * _SIZE_STEP ** torch.arange(count, device="cpu").to(like)
    nearby = _SIZE_STEP ** torch.linspace(-0.75, 0.75, 7, device="cpu").to(like)
    passed = spectrum.passed(family(coarse[None]).flatten(1, 2))
    for has_error in (False, True):
        cost = fit_spectrum(spectrum, passed, has_error=has_error, is_sharp=True).cost
        cost[:, count : 2 * count] += _HANDICAP
        best = cost.argmin(1)
        kind, sizes = best // count, coarse[best % count, None] * nearby
        psfs = family(sizes)[rows, kind]
        fits = fit_spectrum(spectrum, spectrum.passed(psfs), has_error=has_error, is_sharp=True)
        psf, size, *fit = (values[rows, fits.cost.argmin(1)] for values in (psfs, sizes, *fits))
        yield Best(psf, size, kind, *fit)


def round_psfs(widths: Tensor, like: Tensor) -> Tensor:
    """Gaussians and discs (N, 2, K, h, w) as large as `like`, of axial deviations (N, K)."""
    radii, widths = _radii(like), widths[..., None, None]
    gaussian = (-0.5 * (radii / widths).square()).clamp(min=-40).exp() * (radii <= 4 * widths + 1)
    psfs = torch.stack([gaussian, (2 * widths + 0.5 - radii).clamp(min=0, max=1)], 1)
    return psfs / psfs.sum((3, 4), keepdim=True).clamp(min=1e-30)


def similar_psfs(psfs: Tensor, scales: Tensor) -> Tensor:
    """(N, 3, K, h, w): Gaussian, disc and the PSFs (N, h, w) resized, at scales (N or 1, K)."""

    def overlaps(length: int) -> Tensor:  # each pixel's light spreads by area
        edges = torch.arange(length + 1).to(psfs) - length / 2
        moved = scales[..., None, None] * edges
        right = torch.minimum(edges[1:, None], moved[..., 1:])
        return (right - torch.maximum(edges[:-1, None], moved[..., :-1])).clamp(min=0)

    variance = (psfs * _radii(psfs) ** 2).sum((1, 2)) / (2 * psfs.sum((1, 2)))
    rounds = round_psfs(scales * variance.clamp(min=1e-2).sqrt()[:, None], psfs)
    resized = overlaps(psfs.shape[1]) @ psfs[:, None] @ overlaps(psfs.shape[2]).mT
    return torch.cat([rounds, resized[:, None]], 1)


def _radii(psfs: Tensor) -> Tensor:
    down, across = (torch.arange(n).to(psfs) - (n - 1) / 2 for n in psfs.shape[-2:])
    return torch.hypot(down[:, None], across)
