"""The data's power spectrum by Welch's method, and what a PSF passes of a white scene in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.correlation import Correlation, fast_length
from ...operators.convolution import power_spectrum
from .fourier import power as _squared
from .spectral_fit import Spectrum

SMALLEST_SIDE = 48  # of data; less has too few frequencies to tell signal from noise
_PATCH_RANGE = (64, 256)
_PATCH_PER_PSF = 4  # so that the window leaves the PSF's zeros open
_PATCHES_PER_SIDE, _MOST_PATCHES = 1.3, 6  # along each axis
_LAPLACIAN = (0, -1, 0), (-1, 4, -1), (0, -1, 0)
_FREQUENCIES = 1000  # about so many are kept
_WINDOW_REACH = 1.5  # the frequency steps over which the window spreads a peak
_RIM = 7  # pixels over which the window fades about lost samples
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Periodogram(Spectrum):
    """Of pictures, with about as many frequencies in every ring. White noise reads its variance.

    Attributes:
        lags: (N or 1, side, side), the window's autocorrelation.
        kept: where the frequencies lie in a patch's flattened real FFT.
    """

    lags: Tensor
    kept: Tensor

    def select(self, rows: Tensor) -> "Periodogram":
        rows = rows.cpu()
        lags = self.lags[rows] if len(self.lags) > 1 else self.lags
        return Periodogram(self.power[rows], self.frequency, self.averaged[rows], lags, self.kept)

    def passed(self, psfs: Tensor) -> Tensor:
        """|H|² (N or 1, K, M) of PSFs (N or 1, K, h, w), smeared by the window as the data is."""
        lags = self.lags[:, None]
        transfer = power_spectrum(psfs.cpu().double(), (lags.shape[-2], lags.shape[-1]))
        smeared = _smeared(transfer / transfer.amax((2, 3), keepdim=True), lags)
        return smeared.flatten(2)[..., self.kept].clamp(min=1e-14).to(self.power.dtype)


def periodogram(data: Tensor, weights: Tensor | None, psf_side: int) -> Periodogram:
    """Of data (N, C, H, W) whitened by relative inverse variances; 0 leaves a sample out.

    Channels are added, as compression and PSF errors act on them alike. The spectrum is taken of
    the Laplacian, so that little leaks from the strong low frequencies.
    """
    laplacian = data.new_tensor(_LAPLACIAN)[None, None]
    detail = Correlation((laplacian,))(data)
    side = min(max(fast_length(_PATCH_PER_PSF * psf_side), _PATCH_RANGE[0]), _PATCH_RANGE[1])
    patches = _Patches(detail, min(side, *detail.shape[2:]) // 2 * 2)
    side, window = patches.side, patches.window
    spread, share = _power(window)[None], data.new_ones(len(data), 1)
    if weights is not None:
        rows = (weights != 1).expand(data.shape).flatten(1).any(1).nonzero()[:, 0]
    if weights is not None and len(rows):
        uneven = weights.expand(data.shape)[rows]
        fade = _fade((uneven == 0).to(data.dtype))
        gains = uneven[..., 1:-1, 1:-1].sqrt() * fade
        detail[rows] *= gains
        spread = spread.repeat(len(data), 1, 1)
        spread[rows] = patches.mean_power(gains.square().mean(1).sqrt())
        seen = patches.cut(fade.square().mean(1)).mean(1)
        share[rows, 0] = (seen * window.square()).sum((1, 2)) / window.square().sum()
    lags = torch.fft.irfft2(spread.cpu().double(), s=(side, side))
    lags = lags / lags[:, :1, :1].clamp(min=1e-30)

    down = 2 * math.pi * torch.fft.fftfreq(side, dtype=torch.float64, device="cpu")[:, None]
    across = down[: side // 2 + 1, 0].abs()
    kept = _thinned(side)
    white = _smeared((4 - 2 * down.cos() - 2 * across.cos()) ** 2, lags).flatten(1)[:, kept]
    power = patches.mean_power(detail.sum(1)) / (data.shape[1] * window.square().sum())
    power, share = power.cpu().flatten(1)[:, kept], share.cpu()
    power = power / (white.to(power) * share).clamp(min=1e-30)
    frequency = torch.complex(*torch.broadcast_tensors(down.to(power), across.to(power)))
    return Periodogram(power, frequency.flatten()[kept], patches.independent * share, lags, kept)


def _fade(lost: Tensor) -> Tensor:
    """0 where the Laplacian reads a lost sample, and rising gently about a patch of them."""
    ramp = _RIM - torch.arange(1 - _RIM, _RIM, device=lost.device).abs().to(lost)
    near = Correlation(((ramp / _RIM**2)[None, None],) * 2, (_RIM - 2,) * 4)(lost)
    is_whole = Correlation((lost.new_tensor(_LAPLACIAN).abs()[None, None],))(lost) < 0.5
    return (1 - 2 * near).clamp(min=0).square() * is_whole


class _Patches:
    """Overlapping squares that spread evenly over images of one size, and their Hann window."""

    def __init__(self, like: Tensor, side: int) -> None:
        self.side, self.independent, self._steps = side, 1.0, []
        for length in like.shape[-2:]:
            room = (length - side) / side
            count = min(math.ceil(_PATCHES_PER_SIDE * room) + 1, _MOST_PATCHES)
            self._steps.append(max((length - side) // (count - 1), 1) if count > 1 else length)
            self.independent *= min(2 * room + 1, count)  # as windows half a side apart nearly are
        hann = torch.sin((torch.arange(side).to(like) + 0.5) * (math.pi / side)) ** 2
        self.window = hann[:, None] * hann

    def cut(self, images: Tensor) -> Tensor:
        """(N, H, W) to (N, patches, side, side)."""
        down, across = self._steps
        return images.unfold(1, self.side, down).unfold(2, self.side, across).flatten(1, 2)

    def mean_power(self, images: Tensor) -> Tensor:
        parts = images.split(1) if images.is_cpu else [images]  # one fits a CPU's cache
        return torch.cat([_power(self.cut(part) * self.window).mean(1) for part in parts])


def _power(images: Tensor) -> Tensor:
    return _squared(torch.fft.rfft2(images))


def _smeared(power: Tensor, lags: Tensor) -> Tensor:
    return torch.fft.rfft2(torch.fft.irfft2(power, s=lags.shape[-2:]) * lags).real


def _thinned(side: int) -> Tensor:
    """An even sample of the frequencies, with a density that falls as 1/|ω|.

    The two axes are left out: there lie the scene's upright edges, and those of JPEG's blocks.
    """
    down = torch.fft.fftfreq(side, 1 / side, device="cpu")[:, None]
    across = down[: side // 2 + 1, 0].abs()
    is_clear = torch.minimum(down.abs(), across) > _WINDOW_REACH
    share = (is_clear / torch.hypot(down, across).clamp(min=side / 16)).flatten()
    draws = (torch.arange(len(share), dtype=torch.float64, device="cpu") * _GOLDEN).frac()
    return (draws < share * (_FREQUENCIES / share.sum())).nonzero()[:, 0]
