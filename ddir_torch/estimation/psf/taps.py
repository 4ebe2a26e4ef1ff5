"""A PSF's taps: their least-squares fit to sharp edges, and their support."""

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.correlation import fast_length
from ...kernels.elementwise import Samples, elementwise
from ...kernels.spectrum import multiply_spectrum
from ...kernels.vectors import each, ratio
from .fourier import difference_power, power

# Picked on training photographs with simulated shake.
_FAINT = 0.03  # of the peak: a neighbourhood this dark is outside the support
_REGROWTH = 0.01  # of the peak: how much a tap outside the support is still expected to hold
_REWEIGHTINGS, _MOMENTUM = 2, 0.8
_GHOST = 0.1  # of the brightest island's light
_MOVE = 2e-3  # the light that a move by one pixel must gain
_GAP = 1  # pixels about each tap that join it to an island


def fit_psf(
    psf: Tensor, edges: Tensor, blurred: Tensor, sparsity: float, smoothness: float, steps: int
) -> Tensor:
    """A better PSF (N, 1, h, w), from the real FFTs of sharp edges and of the data's gradients.

    It is least squares with no negative tap, by accelerated projected gradients. Each tap is
    expected to be about as large as its neighbours were, so that light gathers on the path.
    `sparsity` weighs that expectation and `smoothness` ‖∇k‖², relative to the edges' energy. The
    grid's width must be even.
    """
    grid, (tall, wide) = (edges.shape[2], 2 * edges.shape[3] - 2), psf.shape[2:]
    products = [power(edges).sum(1, keepdim=True), (edges.conj() * blurred).sum(1, keepdim=True)]
    # The normal equations need no lags beyond the PSF's side, so a small grid holds them. Their
    # many small steps would cost a GPU more to launch than they cost the host to make.
    small = fast_length(2 * tall - 1), fast_length(2 * wide - 1)
    own, crossed = _lags(torch.fft.irfft2(torch.cat(products, 1), grid), small).cpu().split(1, 1)
    energy, device, psf = own[..., :1, :1], psf.device, psf.cpu()
    target = ratio(_lags(crossed, (tall, wide)).roll((tall // 2, wide // 2), (2, 3)), energy)
    gains = torch.fft.rfft2(ratio(own, energy)).real
    gains = gains + smoothness * difference_power(small, psf)

    fitted = psf
    for _ in range(_REWEIGHTINGS):
        near = smoothed(fitted)
        peak = _peak(near).clamp(min=1e-12)
        precision = sparsity / ((near / peak + _FAINT) * (near + _REGROWTH * peak))
        length = (_peak(gains) + precision).reciprocal()
        kept, ahead = 1 - length * precision, fitted
        for _ in range(steps):
            spent = multiply_spectrum(ahead, gains, small, (tall, wide))
            fitted, ahead = _projected_step(ahead, fitted, kept, length, target, spent)
    return torch.where((energy > 0) & (_total(fitted) > 0), normalised(fitted), psf).to(device)


@elementwise
def _projected_step(
    ahead: Samples, last: Samples, kept: Samples, length: Samples, target: Samples, spent: Samples
) -> tuple[Samples, Samples]:
    fitted = (kept * ahead + length * (target - spent)).clamp(min=0)
    return fitted, fitted + _MOMENTUM * (fitted - last)


def without_haze(psf: Tensor) -> Tensor:
    near = smoothed(psf)
    return normalised(psf * (near > _FAINT * _peak(near)))


def without_ghosts(psf: Tensor) -> Tensor:
    """Without the islands that hold little light. Parallel edges in the scene cause them."""
    is_near = functional.max_pool2d(psf, 2 * _GAP + 1, 1, _GAP) > 0
    count = psf[0].numel()
    labels = torch.arange(count, device=psf.device).view(psf.shape[1:]) * is_near
    for _ in range(count.bit_length()):  # hooking and pointer jumping
        spread = functional.max_pool2d(labels.float(), 3, 1, 1).long().mul_(is_near).flatten(1)
        own = labels.flatten(1)
        spread = own.scatter_reduce(1, own, spread, "amax").maximum(spread)
        labels = spread.gather(1, spread).view_as(psf)
    labels = labels.flatten(1)
    light = torch.zeros_like(psf).flatten(1)
    rows = torch.arange(len(psf), device=psf.device)[:, None]
    light.index_put_((rows, labels), psf.flatten(1), accumulate=True)
    is_kept = light.gather(1, labels) >= _GHOST * light.amax(1, keepdim=True)
    return normalised(psf * is_kept.view_as(psf))


def resampled(psf: Tensor, zoom: float, radius: int, to: Tensor | float = 0) -> Tensor:
    """Magnified by `zoom` onto a square of this radius, with its centroid moved to `to` (N, 2)."""
    places, matrices = _offsets(2 * radius + 1, psf)[:, None], []
    for length, centre in zip(psf.shape[-2:], (centroid(psf) - to / zoom).unbind(1), strict=True):
        distance = places / zoom + each(centre) - _offsets(length, psf)
        matrices.append((1 - distance.abs() * min(zoom, 1)).clamp(min=0))
    return normalised(matrices[0] @ psf @ matrices[1].mT)


def centroid(psf: Tensor) -> Tensor:
    """From the origin, in rows and columns: (N, 2)."""
    profiles = psf.sum((1, 3)), psf.sum((1, 2))
    return torch.stack([profile @ _offsets(profile.shape[1], psf) for profile in profiles], 1)


def trimmed(psf: Tensor) -> Tensor:
    """Without the margins in which all PSFs are 0. The origin stays in the middle."""
    is_lit = (psf > 0).any(0)[0]
    reaches = [(is_lit.any(1 - axis) * _offsets(len(is_lit), psf)).abs().max() for axis in (0, 1)]
    tall, wide = (len(is_lit) // 2 - int(reach) for reach in torch.stack(reaches).tolist())
    return functional.pad(psf, (-wide, -wide, -tall, -tall))


def framed(psf: Tensor, side: int) -> Tensor:
    """On a square of this side, moved no further than it takes to hold the most light."""
    spare = max(side - min(psf.shape[-2:]), 0)
    psf = functional.pad(psf, (spare,) * 4)
    for axis in (2, 3):
        length = psf.shape[axis]
        light = psf.sum((1, 5 - axis)).unfold(1, side, 1).sum(2)
        moves = torch.arange(light.shape[1], device=psf.device) - (length // 2 - side // 2)
        first = (light - _MOVE * moves.abs()).argmax(1)
        kept = (first[:, None] + torch.arange(side, device=psf.device))[:, None]
        psf = psf.take_along_dim(kept.unsqueeze(5 - axis), axis)
    return normalised(psf)


def normalised(psf: Tensor) -> Tensor:
    return psf / _total(psf).clamp(min=torch.finfo(psf.dtype).tiny)


def smoothed(psf: Tensor) -> Tensor:
    """By the 3×3 binomial filter."""
    return functional.avg_pool2d(functional.avg_pool2d(psf, 2, 1, 1), 2, 1)


def _lags(correlation: Tensor, counts: tuple[int, int]) -> Tensor:
    """So many of the shortest lags along each axis of a periodic correlation, in an FFT's order."""
    rows, columns = (
        torch.arange(-(count // 2), count - count // 2, device=correlation.device) % length
        for count, length in zip(counts, correlation.shape[2:], strict=True)
    )
    return correlation[..., rows[:, None], columns].roll([-(n // 2) for n in counts], (2, 3))


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, dtype=like.dtype, device=like.device) - length // 2


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3), keepdim=True)


def _peak(values: Tensor) -> Tensor:
    return values.amax((1, 2, 3), keepdim=True)
