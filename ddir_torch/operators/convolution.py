"""A blur worked out for one image size: separable, direct or by FFT."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import correlation, transform
from ..kernels.correlation import Correlation
from ..kernels.padding import Margins, crop, fold, pad
from .base import Map
from .diagonal import Diagonal

_MOST_SEPARABLE_TAPS = 200  # of both axes together
_NEARLY = 1e-4  # so small an asymmetry is corrected after the closed form


@dataclass(frozen=True)
class Structure:
    """What a PSF's values allow."""

    separable: bool = False
    mirrored: bool = False  # odd in size, and even along each axis

    @classmethod
    def of(cls, psf: Tensor) -> "Structure":
        if psf.requires_grad:  # its gradient has no such structure
            return cls()
        psf = psf.reshape(-1, 1, *psf.shape[-2:]).to(torch.promote_types(psf.dtype, torch.float32))
        down, across = _factors(psf)
        separable = _equal(psf, down[..., None] * across[..., None, :])
        return cls(bool(separable.all()), bool(_is_mirrored(psf).all()))


@dataclass(frozen=True)
class Convolution:
    forward: Map
    adjoint: Map


def margins_of(psf: Tensor) -> Margins:
    """How far past each edge of the frame the blur looks."""
    tall, wide = psf.shape[-2:]
    return (tall - 1) // 2, tall // 2, (wide - 1) // 2, wide // 2


def plan(psf: Tensor, structure: Structure, boundary: str, shape: tuple[int, int]) -> Convolution:
    """For PSFs (N or 1, C or 1, h, w) and data of `shape`."""
    tall, wide = psf.shape[-2:]
    margins = (0, 0, 0, 0) if boundary == "open" else margins_of(psf)
    mode = "zeros" if boundary == "open" else boundary
    taps: tuple[Tensor] | tuple[Tensor, Tensor]
    if structure.separable and tall + wide <= _MOST_SEPARABLE_TAPS:
        taps = down, across = _factors(psf)
        forward = Correlation((down.flip(-1), across.flip(-1)), margins, mode)
    elif correlation.is_direct_quicker(psf):
        taps, forward = (psf,), Correlation((psf.flip(-2, -1),), margins, mode)
    else:
        return _plan_fft(psf, margins, mode, shape)

    if mode in ("zeros", "circular") or (mode == "symmetric" and structure.mirrored):
        top, bottom, left, right = margins
        opposite = (tall - 1 - top, tall - 1 - bottom, wide - 1 - left, wide - 1 - right)
        return Convolution(forward, Correlation(taps, opposite, mode))
    spread = Correlation(taps, (tall - 1, tall - 1, wide - 1, wide - 1))
    return Convolution(forward, lambda data: fold(spread(data), margins, mode))


def transfer(psf: Tensor, grid: tuple[int, int]) -> Tensor:
    """The PSF's real FFT on `grid`."""
    return torch.fft.rfft2(_wrapped(psf, grid))


def power_spectrum(images: Tensor, grid: tuple[int, int]) -> Tensor:
    """|`transfer`|²."""
    values = transfer(images, grid)
    return values.real.square() + values.imag.square()


def diagonal(psf: Tensor, boundary: str, shape: tuple[int, int]) -> Diagonal | None:
    """The FFT diagonalises a circular blur, and the cosine transform a mirrored one."""
    gain = psf.square().sum((2, 3)).mean(1)
    psf = psf.detach()  # the response's gradient comes through the operator itself
    tall, wide = psf.shape[-2:]
    if boundary == "circular":
        centred = _wrapped(psf, shape).roll((-(tall // 2), -(wide // 2)), (-2, -1))
        return Diagonal(transform.forward(centred, cosine=False), gain, cosine=False)
    if boundary != "symmetric" or not (fits := is_nearly_mirrored(psf)).any():
        return None
    waves = []
    for length, taps in zip(shape, (tall, wide), strict=True):
        offsets = torch.arange(taps, dtype=psf.dtype, device=psf.device) - taps // 2
        waves.append(torch.cos(transform.cosine_frequencies(length, psf)[:, None] * offsets))
    response, is_exact = waves[1] @ psf.mT @ waves[0].T, torch.equal(fits, _is_mirrored(psf))
    return Diagonal(response, gain, cosine=True, is_exact=is_exact).where(fits)


def is_nearly_mirrored(psf: Tensor) -> Tensor:
    return _is_mirrored(psf, _NEARLY)


def _wrapped(psf: Tensor, grid: tuple[int, int]) -> Tensor:
    """Filled up with zeros, or wrapped around where it is larger."""
    down, across = (taps - length for taps, length in zip(psf.shape[-2:], grid, strict=True))
    psf = fold(psf, (0, max(down, 0), 0, max(across, 0)), "circular")
    return pad(psf, (0, max(-down, 0), 0, max(-across, 0)), "zeros")


def _is_mirrored(psf: Tensor, tolerance: float = 0) -> Tensor:
    is_odd = psf.shape[-2] % 2 == psf.shape[-1] % 2 == 1
    return _equal(psf, psf.flip(-2), tolerance) & _equal(psf, psf.flip(-1), tolerance) & is_odd


def _equal(psf: Tensor, other: Tensor, tolerance: float = 0) -> Tensor:
    """For each problem, to rounding or to this share of the peak."""
    allowed = max(8 * torch.finfo(psf.dtype).eps, tolerance) * psf.abs().amax((2, 3), keepdim=True)
    return ((psf - other).abs() <= allowed).flatten(1).all(1)


def _plan_fft(psf: Tensor, margins: Margins, mode: str, shape: tuple[int, int]) -> Convolution:
    height, width = shape
    tall, wide = psf.shape[-2:]
    if mode == "circular":
        grid, margins, padded = shape, (0, 0, 0, 0), shape
        shift = (tall // 2, wide // 2)
    else:
        padded, shift = (height + tall - 1, width + wide - 1), (tall - 1, wide - 1)
        grid = (correlation.fast_length(padded[0]), correlation.fast_length(padded[1]))
    response = torch.fft.rfft2(_wrapped(psf, grid).roll((-shift[0], -shift[1]), (-2, -1)))
    conjugate = response.conj().resolve_conj()

    def forward(images: Tensor) -> Tensor:
        blurred = correlation.multiply_spectrum(pad(images, margins, mode), response, grid)
        return crop(blurred, (0, grid[0] - height, 0, grid[1] - width))

    def adjoint(data: Tensor) -> Tensor:
        spread = correlation.multiply_spectrum(data, conjugate, grid)
        return fold(spread[..., : padded[0], : padded[1]], margins, mode)

    return Convolution(forward, adjoint)


def _factors(psf: Tensor) -> tuple[Tensor, Tensor]:
    """The column and row whose outer product is the PSF, if it is one and its sum is not 0."""
    return psf.sum(-1), psf.sum(-2) / psf.sum((-2, -1))[..., None]
