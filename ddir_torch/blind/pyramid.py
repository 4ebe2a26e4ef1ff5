"""A PSF of any shape, from coarse to fine: sharp edges and taps are fitted in turn."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..fidelity.measurement import Measurement
from ..kernels.correlation import fast_length
from . import taps
from .edges import BlurredIntegral, sharp_edges
from .fourier import gradients_of
from .spectrum import Spectrum

# Picked on training photographs with simulated shake and on real ones, at a contrast of 1.
_ZOOM = 2**0.5
_COARSEST_RADIUS = 2.5
_PRICES = (0.01, 0.003)  # of an edge pixel, in a level's first and last round
_COARSE_PRICE = 0.4  # the power of the reduction by which they rise on coarser levels
_BOLDNESS = (1, 3)  # factors on them: cheap edges tend to no blur, and dear ones to false blur
_NOISE_PRICE = 2  # the least price, times the noise's variance, so that noise makes no edges
_ROUNDS = 5
_SPARSITY = 0.045  # over the root of the number of pixels, like the error of a tap
_CHOOSING_LEVEL = 2  # half the size


def free_form_psf(versions: Sequence[Measurement], radius: int, guess: Tensor | None) -> Tensor:
    """PSFs (N, 1, 2·radius + 1, 2·radius + 1), starting from `guess` or from no blur.

    The search can end in a wrong PSF. So the cheap coarse levels are run on each version of the
    picture and with each boldness, and the start that explains the last one's spectrum goes on.
    """
    like = versions[0].data
    psf = like.new_ones(len(like), 1, 1, 1) if guess is None else guess
    reach = radius if guess is None else max(guess.shape[-2:]) / 2
    coarsest = max(round(math.log(max(reach, 1) / _COARSEST_RADIUS, _ZOOM)), 0)
    choosing = min(_CHOOSING_LEVEL, coarsest)
    sparsity = _SPARSITY / math.sqrt(like[0].numel())

    starts = list(itertools.product(versions, _BOLDNESS))
    data = torch.cat([version.data for version, _ in starts])
    noise = torch.cat([version.noise_std for version, _ in starts if version.noise_std is not None])
    boldness = torch.cat([like.new_full((len(like),), factor) for _, factor in starts])
    psf = psf.repeat(len(starts), 1, 1, 1)
    zoom = _ZOOM if guess is None else _ZOOM**-coarsest
    for level in range(coarsest, -1, -1):
        scale = _ZOOM**-level
        psf, zoom = taps.resampled(psf, zoom, math.ceil(radius * scale)), _ZOOM
        least_price = _NOISE_PRICE * (scale * noise) ** 2
        factor = boldness * scale**-_COARSE_PRICE
        psf = _refined(psf, _shrunk(data, scale), factor, least_price, sparsity)
        if level == choosing:
            spectrum = Spectrum.of(_shrunk(versions[-1].data, scale))
            misfits = spectrum.misfit_of(psf.unflatten(0, (len(starts), -1))[:, :, 0].movedim(0, 1))
            best = misfits.argmin(1) * len(like) + torch.arange(len(like), device=like.device)
            psf, data, noise, boldness = psf[best], data[best], noise[best], boldness[: len(like)]
    return psf


def _refined(
    psf: Tensor, image: Tensor, factor: Tensor, least_price: Tensor, sparsity: float
) -> Tensor:
    """What lies past the frame is filled in from the last round's prediction.

    That keeps every step a product of spectra.
    """
    height, width = image.shape[-2:]
    radius = psf.shape[-1] // 2
    grid = tuple(2 * fast_length((max(side, radius) + radius) // 2 + 2) for side in (height, width))
    data = _periodic(image, grid)
    inside = functional.pad(torch.ones_like(image[:1]), (0, grid[1] - width, 0, grid[0] - height))
    steps_inside = inside * torch.cat([inside.roll(-1, -2), inside.roll(-1, -1)], 1)
    filled, gradients, (first, last) = data, gradients_of(data), _PRICES
    for done in range(_ROUNDS):
        price = factor * first * (last / first) ** (done / (_ROUNDS - 1))
        operator = BlurredIntegral(psf, grid)
        edges, predicted = sharp_edges(operator, filled, price.maximum(least_price))
        filled = torch.lerp(predicted, data, inside)
        spectra = torch.fft.rfft2(edges)
        expected = torch.fft.irfft2(operator.response * spectra, grid)
        blurred = torch.fft.rfft2(torch.lerp(expected, gradients, steps_inside))
        psf = taps.fit_psf(psf, spectra, blurred, sparsity)
    return psf


def _shrunk(images: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return images
    return functional.interpolate(
        images, None, scale, "bicubic", antialias=True, recompute_scale_factor=False
    )


def _periodic(images: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Extended to `grid` by ramps from each edge to the opposite one."""
    for axis, length in zip((2, 3), grid, strict=True):
        added = length - images.shape[axis]
        ramp = torch.linspace(0, 1, added + 2, dtype=images.dtype, device=images.device)[1:-1]
        ends = images.narrow(axis, -1, 1), images.narrow(axis, 0, 1)
        images = torch.cat([images, torch.lerp(*ends, ramp.view(-1, *[1] * (3 - axis)))], axis)
    return images
