"""Ways to read the noise's variance off data (N, C, H, W). Each gives infinity where it cannot."""

import math

import torch
from torch import Tensor

from ..kernels.correlation import fast_length, squared_frequencies
from ..kernels.vectors import ratio, squared_norm
from ..operators.base import Map
from ..operators.convolution import power_spectrum
from ..operators.least_squares import LeastSquares, conjugate_gradients
from .noise_differences import difference_taps, filtered_squares

_FEWEST_SAMPLES = 64
_CELLS = 4  # across half the spectrum
_BANDS = 32
_QUIET_SHARE = 0.5  # of the frequencies
_CELL_ERROR, _BAND_ERROR = 0.7, 0.1  # how far, relatively, the signal may stray from its model


def from_angular_change(data: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Smoothed along the detector, a sinogram hardly changes from view to view, but its noise does.

    Returns the lowest reading of three widths, and whether the next confirms that it is all noise.
    """
    readings = []
    for width in (2.5, 5, 10):
        offsets = torch.arange(-3 * width, 3 * width + 1, dtype=data.dtype, device=data.device)
        smoothing = torch.exp(-0.5 * (offsets / width) ** 2)
        squares = filtered_squares(data, variances, difference_taps(12, data), smoothing).flatten(1)
        count = squares.count_nonzero(1)
        error = (22 * width / count).sqrt()  # relative; neighbours share most of their samples
        readings.append(
            torch.where(error < 0.35, squares.sum(1) / count * (1 + error / 2), math.inf)
        )
    lowest, next_lowest, _ = torch.stack(readings).sort(0).values
    return lowest, next_lowest < 1.5 * lowest


def from_spectrum(data: Tensor, transfer_power: Tensor, grid: tuple[int, int]) -> Tensor:
    """Fit power = σ² + c·|H|²/|ω|² where the blur H passes little, with c varying slowly with ω."""
    if data[0, 0].numel() < _FEWEST_SAMPLES:
        return data.new_full((len(data),), math.inf)
    window = _taper(data.shape[-2], data)[:, None] * _taper(data.shape[-1], data)
    window = window / window.square().sum().sqrt()
    power = power_spectrum((data - data.mean((2, 3), keepdim=True)) * window, grid)
    # The window smears the spectrum and fills in the blur's zeros, so the model is smeared alike.
    lags = torch.fft.irfft2(transfer_power, s=grid) * torch.fft.irfft2(
        power_spectrum(window, grid), s=grid
    )
    passed = torch.fft.rfft2(lags).real
    signal = passed / passed.amax((2, 3), keepdim=True)
    signal = signal.clamp(min=1e-7) / squared_frequencies(grid, data).clamp(min=1e-4)
    signal = signal.expand(len(signal), data.shape[1], -1, -1)

    rows, columns = (torch.arange(n, device=data.device) for n in power.shape[-2:])
    cells = (rows * 2 * _CELLS // len(rows))[:, None] * _CELLS + columns * _CELLS // len(columns)
    bands = ((signal.log10().clamp(-7, 1) + 7) * ((_BANDS - 1) / 8)).long()
    bins = (cells * _BANDS + bands).flatten(1)

    def total(values: Tensor) -> Tensor:
        sums = values.new_zeros(len(values), 2 * _CELLS**2 * _BANDS)
        sums.scatter_add_(1, bins.expand(len(values), -1), values.flatten(1))
        return sums.view(len(values), -1, _BANDS).double()

    sizes = total(torch.ones_like(signal))
    x, y = ratio(total(signal), sizes), ratio(total(power), sizes)
    by_band = sizes.sum(1, keepdim=True)
    is_quiet = by_band.cumsum(2) - by_band < _QUIET_SHARE * by_band.sum(2, keepdim=True)
    return _fit_floor(x, y, sizes * is_quiet).to(data.dtype)


def _fit_floor(x: Tensor, y: Tensor, sizes: Tensor) -> Tensor:
    """The floor in y = floor + slope·x, for means y of `sizes` powers, shaped (N, cells, bands).

    Each cell has its own slope, near the common one. This is a generalised least-squares fit in
    which that freedom is a random effect, repeated as the variances become known.
    """
    floor = expected = y
    slope = torch.zeros_like(y[:, :1, :1])
    for _ in range(10):
        w = ratio(sizes, expected**2 + sizes * (_BAND_ERROR * (expected - floor)) ** 2)
        s1, sx, sxx, sy, sxy = ((w * t).sum(2, keepdim=True) for t in (1, x, x * x, y, x * y))
        freedom = (_CELL_ERROR * slope) ** 2
        free = freedom / (1 + freedom * sxx)
        a, b, c = (
            t.sum(1, True)
            for t in (s1 - free * sx**2, sx * (1 - free * sxx), sxx * (1 - free * sxx))
        )
        p, q = (t.sum(1, True) for t in (sy - free * sx * sxy, sxy * (1 - free * sxx)))
        slope = ratio(a * q - b * p, a * c - b * b).clamp(min=0)
        slope = torch.minimum(slope, ratio(0.9 * p, b))
        floor = ratio(p - slope * b, a)
        expected = floor + (slope + free * (sxy - floor * sx - slope * sxx)).clamp(min=0) * x
    # One standard error more: where the floor is out of sight, too little noise does more harm.
    return (floor + ratio(c, a * c - b * b).clamp(min=0).sqrt()).flatten()


def from_flat_areas(data: Tensor, observed: Tensor) -> Tensor:
    """Where most neighbours are exactly equal, the only noise is rounding, at worst to 8 bits."""
    pairs = observed[..., 1:] & observed[..., :-1] & (data[..., 1:] != 0)
    equal = (pairs & (data[..., 1:] == data[..., :-1])).sum((1, 2, 3))
    is_flat = equal > 0.6 * pairs.sum((1, 2, 3))
    return data.real.new_full((len(data),), 1 / 255**2 / 12).masked_fill(~is_flat, math.inf)


def spectrum_grid(data: Tensor) -> tuple[int, int]:
    return fast_length(data.shape[-2]), fast_length(data.shape[-1])


def from_unexplained(forward: Map, adjoint: Map, data: Tensor, observed: Tensor) -> Tensor:
    """What no image can explain is noise, as where a spectrum is measured at both ω and −ω.

    White noise, fitted alike, tells what share of the noise that is.
    """
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(data.shape[1:], dtype=data.dtype, generator=generator).to(data.device)
    left, share = (_least_squares_residual(forward, adjoint, v * observed) for v in (data, white))
    return torch.where(share > _FEWEST_SAMPLES, left / share, math.inf)


def _least_squares_residual(forward: Map, adjoint: Map, data: Tensor) -> Tensor:
    zeros, size = torch.zeros_like(adjoint(data)), squared_norm(data)
    task = LeastSquares(data, zeros, torch.zeros_like(size), zeros, size, limits=(12, 1e-9))
    misfit = conjugate_gradients(task, -data, forward, adjoint).misfit
    assert misfit is not None
    return misfit


def _taper(length: int, like: Tensor) -> Tensor:
    """Fades both ends, or the jump between them would leak into every frequency."""
    place = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
    from_edge = torch.minimum(place, length - place) / min(length / 4, 24)
    return torch.sin(from_edge.clamp(max=1) * (math.pi / 2)) ** 2
