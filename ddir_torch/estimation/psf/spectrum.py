"""How well a PSF explains a picture's power spectrum, and the round PSFs that it can tell apart.

A scene's power falls as a power of the frequency, more in some directions than in others. The data
has that times the PSF's, plus white noise and what compression leaves at the lower frequencies.
This needs no edges, so it checks what they gave.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...operators.convolution import power_spectrum
from .fourier import difference_power, power

_LOWEST, _HIGHEST, _RINGS, _SECTORS = 0.01, 0.7, 48, 8  # in cycles a pixel
_FINE_STEPS = 8  # at which a round PSF is read within each ring
# Picked on training photographs.
_SLOPE, _SLOPE_SPREAD = 2.5, 0.15  # of a scene's log power against log frequency
_SCATTER = 0.25  # of a scene's log power in a cell about that law
_OUTLIER = 4.0  # Student's degrees of freedom: stripes and tiles put peaks into a spectrum
_FLOOR = 1e-4  # the power that a lens passes at the zeros of its transfer function
_SOFTNESSES, _LEAST_PASSED = (0.01, 0.4, 0.6), 0.03
_DISC_HANDICAP = 0.03  # where noise hides its zeros, taking a Gaussian for a disc rings
_CUTOFF, _ORDER = 0.2, 5  # of the noise that compression and demosaicing leave
_NO_NOISE, _MOST_NOISE = 1e-6, 0.03  # its deviation below the cutoff, at a contrast of 1
_COLOUR_HANDICAP = 0.3
_NEWTON_STEPS = 8
_NARROWEST, _WIDTH_STEP = 0.2, 1.08


class Spectrum(NamedTuple):
    """Mean power in the cells of a polar grid, (N, rings·sectors)."""

    power: Tensor
    counts: Tensor  # of frequencies in each cell
    cells: Tensor  # of each frequency of the real FFT on `grid`; one past the last is outside
    grid: tuple[int, ...]

    @classmethod
    def of(cls, data: Tensor) -> "Spectrum":
        """From the gradients, tapered at the frame, against leaks."""
        taper = functional.avg_pool2d(torch.ones_like(data[:1, :, 5:, 5:]), 5, 1, 2)
        taper = functional.avg_pool2d(functional.pad(taper, (2, 2, 2, 2)), 5, 1, 2)
        gradients = torch.cat([data.diff(dim=2)[..., 1:], data.diff(dim=3)[..., 1:, :]], 1)
        gradients = taper * (gradients - gradients.mean((2, 3), keepdim=True))
        grid = tuple(max(length, 128) for length in data.shape[-2:])
        density = power(torch.fft.rfft2(gradients, grid)).sum(1) / difference_power(grid, data)
        density /= taper.square().sum((2, 3))[..., None].clamp(min=1)
        cells = _cells(grid, data)
        counts = _sums(torch.ones_like(density[:1]), cells)
        return cls(_sums(density, cells) / counts.clamp(min=1), counts, cells, grid)

    def band(self, low: float, high: float) -> Tensor:
        """The geometric mean of the power between two frequencies, (N,)."""
        frequencies = _ring_frequencies(self.power, 1).repeat_interleave(_SECTORS)
        weights = (frequencies > low) & (frequencies < high) & (self.counts > 0)
        return ((self.power + 1e-20).log() * weights).sum(1).div(weights.sum()).exp()

    def misfit_of(self, psfs: Tensor) -> Tensor:
        """The `misfit` of taps (N, K, h, w) that were fitted to perfectly sharp edges.

        A scene's edges are a little soft, so such taps may be too.
        """
        passed = _sums(power_spectrum(psfs, self.grid).flatten(0, 1), self.cells)
        passed = (passed / self.counts.clamp(min=1)).unflatten(0, psfs.shape[:2])
        widths = passed.new_tensor(_SOFTNESSES)
        sharper = passed[:, :, None] / passed_by_round(widths, widths < 0).clamp(min=_LEAST_PASSED)
        return self.misfit(sharper.flatten(1, 2)).unflatten(1, (-1, len(widths))).amin(2)

    def misfit(self, passed: Tensor) -> Tensor:
        """For candidates (N or 1, K, cells): −2 log likelihood a cell with the best scene, (N, K).

        Fine texture can pass for coloured noise, so that must explain clearly more than white.
        """
        white, coloured = (self._misfit(passed, most) for most in (_NO_NOISE, _MOST_NOISE))
        return torch.minimum(white, coloured + _COLOUR_HANDICAP)

    def _misfit(self, passed: Tensor, most_coloured: float) -> Tensor:
        """By Gauss–Newton steps on the scene's level, slope and direction, and on both noises."""
        observed, basis = (self.power + 1e-20).log()[:, None], _scene_basis(self.power)
        blur, used = (passed + _FLOOR).log(), self.counts > 0
        precision = used / (_SCATTER**2 + 1 / self.counts.clamp(min=1))
        stiffness = observed.new_full((basis.shape[1] + 3,), 1e-2)
        stiffness[1], stiffness[-1] = _SLOPE_SPREAD**-2, 2
        law = -_SLOPE * basis[:, 1]
        low = precision * (basis[:, 1] < -1)
        level = ((observed - blur - law) * low).sum(-1) / low.sum()
        start = functional.pad(level[..., None], (0, len(stiffness) - 1))
        start[..., -3] = self.band(0.5, _HIGHEST).log()[:, None] - 1
        start[..., -2] = self.band(0.15, 0.25).log()[:, None] - 1
        start[..., -1] = math.log(_CUTOFF / 0.1)
        fitted = start.clone()
        for step in range(_NEWTON_STEPS + 1):
            fitted[..., -2].clamp_(max=2 * math.log(most_coloured))
            scene, white, coloured, cutoff = fitted.split([basis.shape[1], 1, 1, 1], -1)
            beyond = _ORDER * (basis[:, 1] - cutoff)
            signal = (blur + law + scene @ basis.T).exp()
            white, coloured = white.exp(), coloured.exp() * (-beyond).sigmoid()
            total = signal + white + coloured + 1e-20
            residual = observed - total.log()
            spread = 1 + precision * residual.square() / _OUTLIER
            if step == _NEWTON_STEPS:
                break
            noises = torch.broadcast_tensors(white, coloured, _ORDER * coloured * beyond.sigmoid())
            jacobian = torch.cat([signal[..., None] * basis, torch.stack(noises, -1)], -1)
            jacobian = jacobian / total[..., None]
            weighted = (jacobian * (precision / spread)[..., None]).mT
            slope = (weighted @ residual[..., None])[..., 0] - stiffness * (fitted - start)
            curvature = weighted @ jacobian + (stiffness + 1).diag()
            fitted = fitted + torch.linalg.solve_ex(curvature, slope).result.clamp(-2, 2)
        odd_slope = (fitted[..., 1] / _SLOPE_SPREAD).square()
        return ((_OUTLIER + 1) * spread.log().sum(-1) + odd_slope) / used.sum()


def passed_by_round(width: Tensor, is_disc: Tensor) -> Tensor:
    """For Gaussians and discs (..., K) of this deviation along an axis: (..., K, cells)."""
    phase = 2 * math.pi * width[..., None] * _ring_frequencies(width, _FINE_STEPS)
    airy = torch.special.bessel_j1(2 * phase) / phase  # a disc's radius is twice its deviation
    pixel = torch.sinc(_ring_frequencies(width, _FINE_STEPS))
    passed = torch.where(is_disc[..., None], (airy * pixel).square(), torch.exp(-phase.square()))
    return passed.unflatten(-1, (_RINGS, _FINE_STEPS)).mean(-1).repeat_interleave(_SECTORS, -1)


def round_psf(width: Tensor, is_disc: Tensor, radius: int) -> Tensor:
    """The taps (N, 1, h, h) for each problem's Gaussian or disc."""
    places = torch.arange(-radius, radius + 1, dtype=width.dtype, device=width.device)
    distance, width = torch.hypot(places[:, None], places), width.view(-1, 1, 1, 1)
    gaussian = torch.exp(-0.5 * (distance / width).square()) * (distance <= 4 * width + 0.5)
    psf = torch.where(is_disc.view_as(width), (2 * width + 0.5 - distance).clamp(0, 1), gaussian)
    return psf / psf.sum((2, 3), keepdim=True)


def _ring_frequencies(like: Tensor, steps: int) -> Tensor:
    count = _RINGS * steps
    places = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count
    return _LOWEST * (_HIGHEST / _LOWEST) ** places


def _cells(grid: tuple[int, ...], like: Tensor) -> Tensor:
    down = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)[:, None]
    across = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    ring = (torch.hypot(down, across) / _LOWEST).log() / math.log(_HIGHEST / _LOWEST) * _RINGS
    sector = (torch.atan2(down, across) / math.pi * _SECTORS).round().remainder(_SECTORS)
    cell = ring.floor() * _SECTORS + sector
    return torch.where((ring >= 0) & (ring < _RINGS), cell, _RINGS * _SECTORS).long().flatten()


def _sums(values: Tensor, cells: Tensor) -> Tensor:
    sums = values.new_zeros(len(values), _RINGS * _SECTORS + 1)
    return sums.index_add_(1, cells, values.flatten(1))[:, :-1]


def _scene_basis(like: Tensor) -> Tensor:
    """(cells, terms) of a scene's log power: 1, the log frequency, and waves in the direction."""
    logs = (_ring_frequencies(like, 1) / 0.1).log().repeat_interleave(_SECTORS)
    angles = 2 * math.pi / _SECTORS * torch.arange(len(logs), dtype=like.dtype, device=like.device)
    waves = [wave(turns * angles) for turns in (1, 2) for wave in (torch.cos, torch.sin)]
    return torch.stack([torch.ones_like(logs), logs, *waves], 1)


def best_round(spectrum: Spectrum, widest: float) -> tuple[Tensor, Tensor, Tensor]:
    """The deviation, the kind and the misfit of the Gaussian or disc that fits best, each (N,)."""
    like, count = spectrum.power, max(math.ceil(math.log(widest / _NARROWEST, _WIDTH_STEP)), 1)
    steps = torch.arange(count, dtype=like.dtype, device=like.device).expand(len(like), 2, -1)
    is_disc = torch.arange(2, device=like.device)[:, None] == 1
    between = torch.linspace(-0.8, 0.8, 9, dtype=like.dtype, device=like.device)
    for _ in range(2):  # all widths, then finely around the best of each kind
        widths = _NARROWEST * _WIDTH_STEP**steps
        misfits = spectrum.misfit(passed_by_round(widths, is_disc).flatten(1, 2)).view(steps.shape)
        misfits = misfits + _DISC_HANDICAP * is_disc
        steps = steps.gather(2, misfits.argmin(2, keepdim=True)) + between
    misfit, best = misfits.flatten(1).min(1)
    return widths.flatten(1).gather(1, best[:, None])[:, 0], best >= len(between), misfit
