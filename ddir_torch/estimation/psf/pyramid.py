"""A PSF of any shape, from coarse to fine: sharp edges and taps are fitted in turn."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.measurement import Measurement
from ...kernels.vectors import each
from . import taps
from .choice import spectrum_of
from .edges import sharp_edges
from .fourier import centred_transfer, difference_power, gradients_of, grid_for, periodic
from .phase import phase_gains
from .spectral_fit import fit_spectrum

# Picked on training photographs with simulated shake and on real ones, at a contrast of 1.
_ZOOM = 2**0.5
_COARSEST_RADIUS = 2.5
_PRICES = (0.01, 0.003)  # of an edge pixel, in a level's first and last round
_COARSE_PRICE = 0.4  # the power of the reduction by which they rise on coarser levels
_BOLDNESS = (1, 3)  # factors on them: cheap edges tend to no blur, and dear ones to false blur
_NOISE_PRICE = 2  # the least price, times the noise's variance, so that noise makes no edges
_ROUNDS = 5
_SPARSITY = 0.045  # over the root of the number of pixels, like the error of a tap
_SMOOTHNESS, _STEPS = 0.04, 14
_CHOOSING_LEVEL = 2  # half the size
_LATE_LEVEL = 3  # where one more start sets out: the coarsest levels invent blur for a short shake
_GHOST_LEVEL = 1  # on coarser ones, an island may yet grow into a part of the path


class _Search(NamedTuple):
    """S starts for N pictures, start by start along the first axis."""

    psf: Tensor
    data: Tensor
    noise: Tensor
    boldness: Tensor

    def on_level(self, level: int, zoom: float, radius: int, to: Tensor | float = 0) -> "_Search":
        scale = _ZOOM**-level
        psf = taps.resampled(self.psf, zoom, math.ceil(radius * scale), to)
        factor = self.boldness * scale**-_COARSE_PRICE
        least_price = _NOISE_PRICE * (scale * self.noise) ** 2
        sparsity = _SPARSITY / math.sqrt(self.data[0].numel())
        psf = _refined(psf, _shrunk(self.data, scale), factor, least_price, sparsity)
        return self._replace(psf=taps.without_ghosts(psf) if level <= _GHOST_LEVEL else psf)


def free_form_psf(versions: Sequence[Measurement], radius: int, guess: Tensor | None) -> Tensor:
    """PSFs (N, 1, 2·radius + 1, 2·radius + 1), with the centroid of `guess` or in the middle.

    The search can end in a wrong PSF. So the cheap coarse levels are run on each version of the
    picture and with each boldness. The guess joins them on the last of these levels, and the start
    that best explains the last version goes on.
    """
    like = versions[0].data
    coarsest = max(round(math.log(max(radius, 1) / _COARSEST_RADIUS, _ZOOM)), 0)
    choosing = min(_CHOOSING_LEVEL, coarsest)

    def start(psf: Tensor, version: Measurement, boldness: float) -> _Search:
        assert version.noise_std is not None
        return _Search(psf, version.data, version.noise_std, like.new_full((len(like),), boldness))

    point = like.new_ones(len(like), 1, 1, 1)
    search = _joined([start(point, version, bold) for version in versions for bold in _BOLDNESS])
    for level in range(coarsest, choosing - 1, -1):
        search = search.on_level(level, _ZOOM, radius)
        if level == _LATE_LEVEL < coarsest:
            search = _joined([search, start(point, versions[-1], 1).on_level(level, 1, radius)])
    if guess is not None:
        guessed = _joined([start(guess, version, 1) for version in versions])
        search = _joined([search, guessed.on_level(choosing, _ZOOM**-choosing, radius)])

    search = _best(search, _shrunk(versions[-1].data, _ZOOM**-choosing))
    for level in range(choosing - 1, -1, -1):
        to = 0 if guess is None or level else taps.centroid(guess)
        search = search.on_level(level, _ZOOM, radius, to)
    return search.psf


def _joined(searches: Sequence[_Search]) -> _Search:
    return _Search(*map(torch.cat, zip(*searches, strict=True)))


def _best(search: _Search, image: Tensor) -> _Search:
    """Each picture's best start, turned by 180° if the search took its mirror image."""
    count, rows = len(image), torch.arange(len(image), device=image.device)
    psfs = search.psf.unflatten(0, (-1, count))[:, :, 0].movedim(0, 1)
    spectrum, (gain, turned) = spectrum_of(image), phase_gains(image, psfs)
    misfit = fit_spectrum(spectrum, spectrum.passed(psfs), has_error=False, is_sharp=True).cost
    best = (misfit.to(gain) - gain.maximum(turned)).argmin(1)
    psf, data, noise, _ = (values[best * count + rows] for values in search)
    psf = torch.where(each((turned > gain)[rows, best]), psf.flip(2, 3), psf)
    return _Search(psf, data, noise, torch.ones_like(noise))


def _refined(
    psf: Tensor, image: Tensor, factor: Tensor, least_price: Tensor, sparsity: float
) -> Tensor:
    """What lies past the frame is filled in from the last round's prediction.

    That keeps every step a product of spectra.
    """
    height, width = image.shape[-2:]
    grid = grid_for(image, psf.shape[-1] // 2)
    data = periodic(image, grid)
    inside = functional.pad(torch.ones_like(image[:1]), (0, grid[1] - width, 0, grid[0] - height))
    steps_inside = inside * torch.cat([inside.roll(-1, -2), inside.roll(-1, -1)], 1)
    filled, gradients, (first, last) = data, gradients_of(data), _PRICES
    differences = difference_power(grid, data)
    for done in range(_ROUNDS):
        price = factor * first * (last / first) ** (done / (_ROUNDS - 1))
        response = centred_transfer(psf, grid)
        edges, predicted = sharp_edges(response, differences, filled, price.maximum(least_price))
        filled = torch.lerp(predicted, data, inside)
        spectra = torch.fft.rfft2(edges)
        expected = torch.fft.irfft2(response * spectra, grid)
        blurred = torch.fft.rfft2(torch.lerp(expected, gradients, steps_inside))
        psf = taps.without_haze(taps.fit_psf(psf, spectra, blurred, sparsity, _SMOOTHNESS, _STEPS))
    return psf


def _shrunk(images: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return images
    return functional.interpolate(
        images, None, scale, "bicubic", antialias=True, recompute_scale_factor=False
    )
