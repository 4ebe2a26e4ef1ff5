"""A dozen models of a few lines each, for images (N, 1, 64, 64)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fft
from torch.nn import functional

import ddir_torch as ddir

Model = Callable[[Tensor], Tensor]
SIDE = 64

_random = torch.Generator().manual_seed(0)
_y, _x = torch.meshgrid(fft.fftfreq(SIDE), fft.fftfreq(SIDE), indexing="ij")
_GAUSSIAN = torch.exp(-2 * (torch.pi * 1.2) ** 2 * (_x**2 + _y**2))
_MATRIX = torch.randn(SIDE**2, 1200, generator=_random) / SIDE
_KEPT = torch.rand(SIDE, SIDE, generator=_random) < 0.25
_LINES = (torch.rand(SIDE, 1, generator=_random) < 0.25) | (_y.abs() < 0.06)
_CODES = torch.exp(2j * torch.pi * torch.rand(3, SIDE, SIDE, generator=_random))
_FRESNEL = torch.exp(-40j * (_x**2 + _y**2))
_ramp = torch.linspace(-1, 1, SIDE)
COILS = torch.stack(
    [
        torch.exp(-((_ramp - a) ** 2) - (_ramp[:, None] - b) ** 2 + 1j * (a * _ramp + b))
        for a in (-1, 1)
        for b in (-1, 1)
    ]
)
_GRID = torch.stack(torch.meshgrid(_ramp, _ramp, indexing="xy"), -1)
_SWIRL = 0.93 * _GRID + 0.05 * torch.sin(4 * _GRID.flip(-1))


def identity(u: Tensor) -> Tensor:
    return u


def blur(u: Tensor) -> Tensor:
    return fft.ifft2(fft.fft2(u) * _GAUSSIAN).real


def compressed_sensing(u: Tensor) -> Tensor:
    return u.flatten(1) @ _MATRIX


def inpainting(u: Tensor) -> Tensor:
    return u * _KEPT


def pooling(u: Tensor) -> Tensor:
    return functional.avg_pool2d(u, 2)


def shifted_frames(u: Tensor) -> Tensor:
    return torch.cat([pooling(blur(u).roll((n, n), (2, 3))) for n in (0, 1)], 1)


def warp(u: Tensor) -> Tensor:
    return functional.grid_sample(u, _SWIRL.expand(len(u), -1, -1, -1), align_corners=True)


def multi_coil_mri(u: Tensor) -> Tensor:
    return fft.fft2(COILS * u, norm="ortho") * _LINES


def coded_diffraction(u: Tensor) -> Tensor:
    return fft.fft2(_CODES * u, norm="ortho").abs()


def clipping(u: Tensor) -> Tensor:
    return blur(u).clamp(0.1, 0.8)


def film(u: Tensor) -> Tensor:
    return torch.tanh(1.5 * blur(u))


def phase_hologram(u: Tensor) -> Tensor:
    return fft.ifft2(fft.fft2(torch.exp(1j * u)) * _FRESNEL).abs().square()


LINEAR = (
    identity,
    blur,
    compressed_sensing,
    inpainting,
    pooling,
    shifted_frames,
    warp,
    multi_coil_mri,
)
MODELS = *LINEAR, coded_diffraction, clipping, film, phase_hologram


def measured(model: Model, truth: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The data, with noise of these relative norms where measured, and the noise's deviations."""
    clean = model(truth)
    is_measured = (
        model(truth + torch.rand(truth.shape, generator=torch.Generator().manual_seed(2))) != 0
    )
    std = levels * clean.flatten(1).norm(dim=1) / is_measured.flatten(1).sum(1).sqrt()
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(1))
    return clean + std.view(-1, *[1] * (clean.ndim - 1)) * noise * is_measured, std


def score(model: Model, images: Tensor, truth: Tensor) -> Tensor:
    """PSNR. No hologram shows the mean phase."""
    if model is phase_hologram:
        images = images - (images - truth).mean((1, 2, 3), keepdim=True)
    return ddir.psnr(images, truth)


class Counted:
    """A model that counts its calls, and every product with its Jacobian or the transpose."""

    def __init__(self, model: Model) -> None:
        self.model, self.calls = model, 0

    def __call__(self, images: Tensor) -> Tensor:
        return self.model(_Counting.apply(images, self))


class _Counting(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, counter: Counted) -> Tensor:
        context.counter = counter
        counter.calls += 1
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Counting.apply(gradient, context.counter), None
