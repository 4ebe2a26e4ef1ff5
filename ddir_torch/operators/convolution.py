"""A blur worked out for one image size: separable, direct or by FFT."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import correlation, transform
from ..kernels.correlation import Correlation
from ..kernels.padding import Margins, fold, pad
from ..kernels.spectrum import multiply_spectrum
from .autograd_products import Map
from .diagonal import Diagonal

_MOST_SEPARABLE_TAPS = 200  # of both axes together
_NEARLY = 1e-4  # so small an asymmetry is corrected after the closed form


@dataclass(frozen=True)
class Structure:
    """What a PSF's values allow."""

    separable: bool = False
    mirrored: bool = False  # odd in size, and even along each axis
    nonzero: int | None = None  # the most such taps in a window

    @classmethod
    def of(cls, psf: Tensor) -> "Structure":
        if psf.requires_grad:  # its gradient has no such structure
            return cls()
        psf = psf.cpu().reshape(-1, 1, *psf.shape[-2:])  # one wait, and no launch
        psf = psf.to(torch.promote_types(psf.dtype, torch.float32))
        down, across = _factors(psf)
        separable = _equal(psf, down[..., None] * across[..., None, :])
        nonzero = int(psf.count_nonzero((2, 3)).max())
        return cls(bool(separable.all()), bool(_is_mirrored(psf).all()), nonzero)


@dataclass(frozen=True)
class Convolution:
    forward: Map
    adjoint: Map
    symmetric_filter: Correlation | None = None  # `forward`, if it is separable and self-adjoint


def margins_of(psf: Tensor, spatial_ndim: int = 2) -> Margins:
    """How far past each edge of the frame the blur looks."""
    return tuple(n for taps in psf.shape[-spatial_ndim:] for n in ((taps - 1) // 2, taps // 2))


def plan(psf: Tensor, structure: Structure, boundary: str, shape: tuple[int, ...]) -> Convolution:
    """For PSFs (N or 1, C or 1, ...) and data of `shape`. Only planes have direct kernels."""
    margins = (0, 0) * len(shape) if boundary == "open" else margins_of(psf, len(shape))
    mode = "zeros" if boundary == "open" else boundary
    if len(shape) != 2:
        return _plan_fft(psf, margins, mode, shape)
    tall, wide = psf.shape[-2:]
    taps: tuple[Tensor] | tuple[Tensor, Tensor]
    if structure.separable and tall + wide <= _MOST_SEPARABLE_TAPS:
        taps = down, across = _factors(psf)
        forward = Correlation((down.flip(-1), across.flip(-1)), margins, mode)
    elif correlation.is_direct_quicker(psf, structure.nonzero):
        taps, forward = (psf,), Correlation((psf.flip(-2, -1),), margins, mode)
    else:
        return _plan_fft(psf, margins, mode, shape)

    if mode in ("zeros", "circular") or (mode == "symmetric" and structure.mirrored):
        top, bottom, left, right = margins
        opposite = (tall - 1 - top, tall - 1 - bottom, wide - 1 - left, wide - 1 - right)
        is_symmetric = structure.mirrored and len(taps) == 2 and margins == opposite
        adjoint = Correlation(taps, opposite, mode)
        return Convolution(forward, adjoint, forward if is_symmetric else None)
    spread = Correlation(taps, (tall - 1, tall - 1, wide - 1, wide - 1))
    return Convolution(forward, lambda data: fold(spread(data), margins, mode))


def transfer(psf: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The PSF's real FFT on `grid`."""
    return torch.fft.rfftn(_wrapped(psf, grid), grid)


def power_spectrum(images: Tensor, grid: tuple[int, ...]) -> Tensor:
    """|`transfer`|²."""
    values = transfer(images, grid)
    return values.real.square() + values.imag.square()


def diagonal(psf: Tensor, boundary: str, shape: tuple[int, int]) -> Diagonal | None:
    """The FFT diagonalises a circular blur, and the cosine transform a mirrored one."""
    psf = psf.detach()  # the response's gradient comes through the operator itself
    tall, wide = psf.shape[-2:]
    if boundary == "circular":
        centred = _wrapped(psf, shape).roll((-(tall // 2), -(wide // 2)), (-2, -1))
        return Diagonal(transform.forward(centred, cosine=False), cosine=False)
    if boundary != "symmetric" or not (fits := is_nearly_mirrored(psf)).any():
        return None
    waves = []
    for length, taps in zip(shape, (tall, wide), strict=True):
        offsets = torch.arange(taps, dtype=psf.dtype, device=psf.device) - taps // 2
        waves.append(torch.cos(transform.cosine_frequencies(length, psf)[:, None] * offsets))
    response, is_exact = waves[0] @ psf @ waves[1].T, torch.equal(fits, _is_mirrored(psf))
    return Diagonal(response, cosine=True, is_exact=is_exact, holds=None if fits.all() else fits)


def is_nearly_mirrored(psf: Tensor) -> Tensor:
    return _is_mirrored(psf, _NEARLY)


def _wrapped(psf: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Filled up with zeros, or wrapped around where it is larger."""
    sides = zip(psf.shape[-len(grid) :], grid, strict=True)
    filled = pad(psf, tuple(n for taps, length in sides for n in (0, -taps % length)), "zeros")
    if filled.shape[-len(grid) :] == tuple(grid):
        return filled
    periods = zip(filled.shape[-len(grid) :], grid, strict=True)
    shape = (n for whole, length in periods for n in (whole // length, length))
    return filled.reshape(*psf.shape[: -len(grid)], *shape).sum(tuple(range(-2 * len(grid), 0, 2)))


def _is_mirrored(psf: Tensor, tolerance: float = 0) -> Tensor:
    is_odd = psf.shape[-2] % 2 == psf.shape[-1] % 2 == 1
    return _equal(psf, psf.flip(-2), tolerance) & _equal(psf, psf.flip(-1), tolerance) & is_odd


def _equal(psf: Tensor, other: Tensor, tolerance: float = 0) -> Tensor:
    """For each problem, to rounding or to this share of the peak."""
    allowed = max(8 * torch.finfo(psf.dtype).eps, tolerance) * psf.abs().amax((2, 3), keepdim=True)
    return ((psf - other).abs() <= allowed).flatten(1).all(1)


def _plan_fft(psf: Tensor, margins: Margins, mode: str, shape: tuple[int, ...]) -> Convolution:
    axes, taps = tuple(range(-len(shape), 0)), psf.shape[2:]
    if mode == "circular":
        grid, margins, padded = shape, (0, 0) * len(shape), shape
        shift = [-(n // 2) for n in taps]
    else:
        padded = tuple(side + n - 1 for side, n in zip(shape, taps, strict=True))
        grid, shift = tuple(map(correlation.fast_length, padded)), [1 - n for n in taps]
    for axis in reversed(axes):  # one by one, so that only the last is moved at its full size
        psf = _wrapped(psf, grid[axis:]).roll(shift[axis], axis)
    response = torch.fft.rfftn(psf, grid)
    # The CPU's kernel conjugates as it reads; torch would make a copy in each call.
    opposite = response.conj() if response.is_cpu else response.conj().resolve_conj()

    def forward(images: Tensor) -> Tensor:
        return multiply_spectrum(pad(images, margins, mode), response, grid, shape)

    def adjoint(data: Tensor) -> Tensor:
        return fold(multiply_spectrum(data, opposite, grid, padded), margins, mode)

    return Convolution(forward, adjoint)


def _factors(psf: Tensor) -> tuple[Tensor, Tensor]:
    """The column and row whose outer product is the PSF, if it is one and its sum is not 0."""
    return psf.sum(-1), psf.sum(-2) / psf.sum((-2, -1))[..., None]
