"""A PSF's taps: their least-squares fit to sharp edges, and their support."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.vectors import each, ratio
from ..operators.autograd_products import Map
from ..operators.base import LinearOperator
from ..operators.least_squares import LeastSquares
from ..operators.preconditioner import Preconditioner
from .fourier import difference_power, power

# Picked on training photographs with simulated shake.
_SMOOTHNESS = 0.04  # the weight of ‖∇k‖², relative to the edges' energy
_FAINT = 0.03  # of the peak: a neighbourhood this dark is outside the support
_REGROWTH = 0.01  # of the peak: how much a tap outside the support is still expected to hold
_REWEIGHTINGS, _STEPS = 2, 5


@dataclass(frozen=True)
class _Jacobi(Preconditioner):
    """The eigenvalues are the diagonal of GᵀG itself."""

    def inverse(self, damping: Tensor, gain: Tensor | None = None) -> Map:
        return (self.eigenvalues + each(damping)).reciprocal().mul


class EdgeBlur(LinearOperator):
    """Blur as a map of the PSF: to its spectrum on `grid` times `gains`, the edges' amplitudes.

    The taps are in units of `deviations`, so that damping is a Gaussian prior on each.
    """

    def __init__(self, gains: Tensor, deviations: Tensor, grid: tuple[int, ...]) -> None:
        super().__init__()
        self.gains, self.deviations, self.grid = gains, deviations, grid
        self._back = gains / _multiplicity(grid, gains)

    def forward(self, taps: Tensor) -> Tensor:
        return self.gains * torch.fft.rfft2(self.deviations * taps, self.grid)

    def adjoint(self, data: Tensor) -> Tensor:
        tall, wide = self.deviations.shape[-2:]
        spread = torch.fft.irfft2(self._back * data, self.grid, norm="forward")
        return self.deviations * spread[..., :tall, :wide]

    def _preconditioner(self, images: Tensor) -> Preconditioner:
        return _Jacobi(_total(self.gains.square()) * self.deviations.square(), self.grid)


def fit_psf(psf: Tensor, edges: Tensor, blurred: Tensor, sparsity: float) -> Tensor:
    """A better PSF (N, 1, h, h), from the real FFTs of sharp edges and of the data's gradients.

    Each tap is expected to be about as large as its neighbours were, which finds the support:
    light gathers on the path, and the haze around it fades. The grid's width must be even.
    """
    grid, radius = (edges.shape[2], 2 * edges.shape[3] - 2), psf.shape[-1] // 2
    counts, spectrum = _multiplicity(grid, psf), power(edges).sum(1, keepdim=True)
    energy = _total(counts * spectrum)
    smoothness = _SMOOTHNESS * difference_power(grid, psf) / (grid[0] * grid[1])
    gains = (counts * (ratio(spectrum, energy.expand_as(spectrum)) + smoothness)).sqrt()
    corner = functional.pad(psf.new_ones(1, 1), (radius, 0, radius, 0))
    crossed = (edges.conj() * blurred).sum(1, keepdim=True) * torch.fft.rfft2(corner, grid)
    target = crossed * ratio(counts, gains * energy)

    fitted, damping = psf, psf.new_full((len(psf),), sparsity)
    for _ in range(_REWEIGHTINGS):
        near = smoothed(fitted)
        peak = _peak(near).clamp(min=1e-12)
        deviations = ((near / peak + _FAINT) * (near + _REGROWTH * peak)).sqrt()
        start = fitted / deviations
        task = LeastSquares(target, 0 * start, damping, start, 0 * damping, limits=(_STEPS, 0))
        solved = EdgeBlur(gains, deviations, grid).solve_least_squares(task).image
        fitted = (deviations * solved).clamp(min=0)
    near = smoothed(fitted)
    fitted = fitted * (near > _FAINT * _peak(near))
    return torch.where((energy > 0) & (_total(fitted) > 0), normalised(fitted), psf)


def resampled(psf: Tensor, zoom: float, radius: int) -> Tensor:
    """Magnified by `zoom` onto a square of this radius, with its centroid in the middle."""
    places, matrices = _offsets(2 * radius + 1, psf)[:, None], []
    for length, centre in zip(psf.shape[-2:], centroid(psf).unbind(1), strict=True):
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


def normalised(psf: Tensor) -> Tensor:
    return psf / _total(psf).clamp(min=torch.finfo(psf.dtype).tiny)


def smoothed(psf: Tensor) -> Tensor:
    """By the 3×3 binomial filter."""
    return functional.avg_pool2d(functional.avg_pool2d(psf, 2, 1, 1), 2, 1)


def _multiplicity(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """How many of the full FFT's columns each column of the real FFT stands for."""
    return functional.pad(like.new_full((grid[1] // 2 - 1,), 2), (1, 1), value=1)


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, dtype=like.dtype, device=like.device) - length // 2


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3), keepdim=True)


def _peak(values: Tensor) -> Tensor:
    return values.amax((1, 2, 3), keepdim=True)
