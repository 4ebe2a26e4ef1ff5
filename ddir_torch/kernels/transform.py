"""The 2-D Fourier and cosine transforms, and damped least squares where one makes a blur diagonal.

Coefficients are indexed by (column, row) frequency. The Fourier transform is the real FFT. The
cosine transform (type II) goes through real FFTs of the same length, by Makhoul's method. Its
coefficients stay in the order in which they fall out; `cosine_frequencies` says which is where.
"""

import math

import torch
from torch import Tensor

from .vectors import each, squared_norm


def cosine_frequencies(length: int, like: Tensor) -> Tensor:
    """In radians per pixel."""
    k = _half_range(length, like)
    return torch.stack([k, length - k], 1).flatten() * (math.pi / length)


def forward(images: Tensor, *, cosine: bool) -> Tensor:
    return _cosine(_cosine(images).mT) if cosine else torch.fft.rfft2(images.mT)


def inverse(coefficients: Tensor, shape: torch.Size, *, cosine: bool) -> Tensor:
    height, width = shape[-2:]
    if cosine:
        return _inverse_cosine(_inverse_cosine(coefficients, height).mT, width)
    return torch.fft.irfft2(coefficients, (width, height)).mT


def power(coefficients: Tensor) -> Tensor:
    return (coefficients * coefficients.conj()).real


def fit(
    anchor: Tensor, response: Tensor, target: Tensor, damping: Tensor, *, cosine: bool
) -> tuple[Tensor, Tensor]:
    """The u that minimises ‖Gu − v‖² + damping·‖u − anchor‖², and its ‖Gu − v‖².

    G multiplies the coefficients by `response` (N or 1, C or 1, ...). `target` has those of v.
    """
    misfit = response * forward(anchor, cosine=cosine) - target
    misfit = misfit / (power(response) + each(damping))
    u = anchor - inverse(response.conj() * misfit, anchor.shape, cosine=cosine)
    height, width = anchor.shape[-2:]
    rows = _parseval(height, anchor, cosine)
    columns = _parseval(width, anchor, cosine)[:, None] if cosine else width**-0.5
    return u, squared_norm(misfit * (each(damping) * rows * columns))


def _parseval(length: int, like: Tensor, cosine: bool) -> Tensor:
    """The factors that give the coefficients of half a spectrum the norm of their signal."""
    k = _half_range(length, like)
    factors = ((1 + (2 * k % length).sign()) / length).sqrt()
    return factors[:, None].expand(-1, 2).flatten() if cosine else factors


def _cosine(rows: Tensor) -> Tensor:
    reordered = torch.cat([rows[..., ::2], rows[..., 1::2].flip(-1)], -1)
    turned = torch.fft.rfft(reordered) * _twiddles(rows.shape[-1], rows, -1)
    return torch.view_as_real(turned).flatten(-2)


def _inverse_cosine(coefficients: Tensor, length: int) -> Tensor:
    turned = torch.view_as_complex(coefficients.contiguous().unflatten(-1, (-1, 2)))
    reordered = torch.fft.irfft(turned * _twiddles(length, coefficients, 1), length)
    rows = torch.empty_like(reordered)
    rows[..., ::2] = reordered[..., : (length + 1) // 2]
    rows[..., 1::2] = reordered[..., (length + 1) // 2 :].flip(-1)
    return rows


def _twiddles(length: int, like: Tensor, sign: int) -> Tensor:
    k = _half_range(length, like)
    return torch.polar(torch.ones_like(k), k * (sign * math.pi / (2 * length)))


def _half_range(length: int, like: Tensor) -> Tensor:
    return torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device)
