"""Random blurs, scans and masks whose data step has a closed form, to train the default prior."""

import math
import random

import torch
from torch import Tensor

from ..kernels.vectors import each, squared_norm
from ..operators.base import LinearOperator
from ..operators.least_squares import Fit, LeastSquares
from ..operators.mask import Mask


class FilterOrMask(LinearOperator):
    """For each problem a real gain at each frequency, or else at each pixel.

    White noise hides a blur's phase from the solver, so a real gain stands for any PSF.
    """

    def __init__(self, gains: Tensor, is_mask: Tensor) -> None:
        super().__init__()
        self.gains, self.is_mask = gains, each(is_mask)

    def forward(self, images: Tensor) -> Tensor:
        return self._times(self.gains, images)

    def adjoint(self, data: Tensor) -> Tensor:
        return self(data)

    def initial_guess(self, data: Tensor) -> Tensor:
        return Mask(self.gains.where(self.is_mask, 1)).initial_guess(data)

    def solve_least_squares(self, task: LeastSquares) -> Fit:
        residual, total = task.data - self(task.anchor), self.gains.square() + each(task.damping)
        change = self._times(self.gains / total, residual)
        return Fit(task.anchor + change, squared_norm(residual - self(change)).detach())

    def _times(self, gains: Tensor, images: Tensor) -> Tensor:
        half = gains[..., : images.shape[-1] // 2 + 1]
        filtered = torch.fft.irfft2(torch.fft.rfft2(images) * half, images.shape[-2:])
        return torch.where(self.is_mask, gains * images, filtered)


def gaussian(side: int, draw: random.Random) -> Tensor:
    sigma = draw.uniform(0.7, 2.8)
    return torch.exp(-2 * (math.pi * sigma * torch.hypot(*frequencies(side))) ** 2)


def defocus(side: int, draw: random.Random) -> Tensor:
    distance = side * torch.hypot(*frequencies(side))
    return _gains((draw.uniform(1.2, 6) + 0.5 - distance).clamp(0, 1))


def shake(side: int, draw: random.Random) -> Tensor:
    """A random walk with inertia."""
    generator = torch.Generator().manual_seed(draw.getrandbits(32))
    path = torch.randn(2, 40, generator=generator).cumsum(1).cumsum(1)
    path = path - torch.linspace(0, draw.uniform(0.3, 1), 40) * path[:, -1:]
    path = path * draw.uniform(4, 20) / (path.amax(1) - path.amin(1)).max()
    down, across = frequencies(side)
    phases = 2 * math.pi * (down[..., None] * path[0] + across[..., None] * path[1])
    softness = torch.exp(-draw.uniform(1, 8) * (down.square() + across.square()))
    return phases.cos().mean(-1).hypot(phases.sin().mean(-1)) * softness


def scan(side: int, draw: random.Random) -> Tensor:
    """By the Fourier slice theorem, each view sees one line through the origin."""
    views = round(8 * 15 ** draw.random())
    arc = math.pi * (draw.uniform(0.4, 0.9) if draw.random() < 0.15 else 1)
    angles = draw.uniform(0, math.pi) + arc * torch.arange(views) / views
    down, across = frequencies(side)
    offsets = side * (down[..., None] * angles.cos() + across[..., None] * angles.sin())
    power = torch.exp(-4 * offsets.square()).mean(-1)
    return power.sqrt() * down.hypot(across).sinc().square()


def mask(side: int, draw: random.Random) -> Tensor:
    generator = torch.Generator().manual_seed(draw.getrandbits(32))
    return (torch.rand(side, side, generator=generator) < draw.uniform(0.25, 1.15)).float()


def frequencies(side: int) -> tuple[Tensor, Tensor]:
    axis = torch.fft.fftfreq(side)
    return axis[:, None].expand(side, side), axis.expand(side, side)


def _gains(psf: Tensor) -> Tensor:
    return torch.fft.fft2(psf / psf.sum()).abs()
