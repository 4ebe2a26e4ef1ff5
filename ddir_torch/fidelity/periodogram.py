"""The data's power spectrum by Welch's method, and what a PSF passes of a white scene in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.correlation import fast_length
from ..operators.convolution import power_spectrum

SMALLEST_SIDE = 48  # of data; less has too few frequencies to tell signal from noise
_PATCH_RANGE = (64, 256)
_PATCH_PER_PSF = 4  # so that the window leaves the PSF's zeros open
_MOST_PATCHES = 6  # along each axis
_FREQUENCIES = 1000  # about so many are kept
_WINDOW_REACH = 1.5  # the frequency steps over which the window spreads a peak
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Periodogram:
    """N problems' `power` (N, M) at M frequencies. White noise of variance s² reads s².

    Attributes:
        frequency: (M,), as down + i·across in radians per pixel. Every ring has about as many.
        averaged: (N, 1), how many independent readings each value is the mean of.
        lags: (N, side, side), the window's autocorrelation.
        kept: where the frequencies lie in a patch's flattened real FFT.
    """

    power: Tensor
    frequency: Tensor
    averaged: Tensor
    lags: Tensor
    kept: Tensor

    def select(self, rows: Tensor) -> "Periodogram":
        power, averaged, lags = self.power[rows], self.averaged[rows], self.lags[rows]
        return Periodogram(power, self.frequency, averaged, lags, self.kept)

    def passed(self, psfs: Tensor) -> Tensor:
        """|H|² (N, K, M) of PSFs (N or 1, K, h, w), smeared by the window as the data is."""
        lags = self.lags[:, None]
        transfer = power_spectrum(psfs.double(), (lags.shape[-2], lags.shape[-1]))
        smeared = _smeared(transfer / transfer.amax((2, 3), keepdim=True), lags)
        return smeared.flatten(2)[..., self.kept].clamp(min=1e-14).to(self.power.dtype)


def periodogram(data: Tensor, gains: Tensor | None, psf_side: int) -> Periodogram:
    """Of data (N, C, H, W) with each sample scaled by its gain; 0 leaves it out.

    Channels are added, as compression and PSF errors act on them alike. The spectrum is taken of
    the gradient, which is nearly white, so that little leaks from the strong low frequencies.
    """
    side = min(max(fast_length(_PATCH_PER_PSF * psf_side), _PATCH_RANGE[0]), _PATCH_RANGE[1])
    side = min(side, *(length - 1 for length in data.shape[-2:])) // 2 * 2
    room = [(length - 1 - side) / side for length in data.shape[-2:]]
    counts = [min(math.ceil(1.5 * spare) + 1, _MOST_PATCHES) for spare in room]
    rows, columns = (
        torch.linspace(0, length - 1 - side, count, device=data.device).long()
        for length, count in zip(data.shape[-2:], counts, strict=True)
    )

    def patches(images: Tensor) -> Tensor:
        views = images.unfold(2, side + 1, 1).unfold(3, side + 1, 1)
        return views[:, :, rows[:, None], columns].flatten(2, 3)

    hann = torch.sin((torch.arange(side).to(data) + 0.5) * (math.pi / side)) ** 2
    window = hann[:, None] * hann
    cut, windows = patches(data), window.expand(1, 1, 1, side, side)
    if gains is not None:
        near = patches(gains)
        windows = window * near[..., 1:, 1:].minimum(near[..., :-1, 1:]).minimum(near[..., 1:, :-1])
    power = sum(
        _power(((cut[..., 1:, 1:] - before) * windows).sum(1)).mean(1)
        for before in (cut[..., :-1, 1:], cut[..., 1:, :-1])
    )
    spread = _power(windows.double().square().mean(1).sqrt()).mean(1)
    lags = torch.fft.irfft2(spread, s=(side, side))
    lags = (lags / lags[:, :1, :1].clamp(min=1e-30)).expand(len(data), -1, -1)

    down = 2 * math.pi * torch.fft.fftfreq(side, dtype=torch.float64, device=data.device)[:, None]
    across = down[: side // 2 + 1, 0].abs()
    kept = _thinned(side).to(data.device)
    energy = (windows.square() if gains is None else window**2 * (windows > 0)).mean((1, 2))
    energy = energy.sum((1, 2))[:, None]
    white = _smeared(4 - 2 * down.cos() - 2 * across.cos(), lags).flatten(1)[:, kept].to(data)
    power = power.flatten(1)[:, kept] / (white * data.shape[1] * energy).clamp(min=1e-30)
    frequency = torch.complex(*torch.broadcast_tensors(down.to(data), across.to(data)))
    # Hann windows half a side apart are nearly independent.
    patch_count = math.prod(min(2 * spare + 1, n) for spare, n in zip(room, counts, strict=True))
    averaged = (patch_count * energy / window.square().sum()).expand(len(data), 1)
    return Periodogram(power, frequency.flatten()[kept], averaged, lags, kept)


def _power(images: Tensor) -> Tensor:
    values = torch.fft.rfft2(images)
    return values.real.square() + values.imag.square()


def _smeared(power: Tensor, lags: Tensor) -> Tensor:
    return torch.fft.rfft2(torch.fft.irfft2(power, s=lags.shape[-2:]) * lags).real


def _thinned(side: int) -> Tensor:
    """An even sample of the frequencies, with a density that falls as 1/|ω|.

    The two axes are left out: there lie the scene's upright edges, and those of JPEG's blocks.
    """
    down, across = torch.fft.fftfreq(side)[:, None] * side, torch.fft.rfftfreq(side) * side
    is_clear = torch.minimum(down.abs(), across) > _WINDOW_REACH
    share = (is_clear / torch.hypot(down, across).clamp(min=side / 16)).flatten()
    draws = (torch.arange(len(share), dtype=torch.float64) * _GOLDEN).frac()
    return (draws < share * (_FREQUENCIES / share.sum())).nonzero()[:, 0]
