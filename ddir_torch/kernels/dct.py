"""The 2-D cosine transform (type II), through real FFTs of the same length (Makhoul's method).

Coefficients stay in the order in which they fall out; `frequencies` says which is where.
"""

import math

import torch
from torch import Tensor


def frequencies(length: int, like: Tensor) -> Tensor:
    """In radians per pixel."""
    k = torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device)
    return torch.stack([k, length - k], 1).flatten() * (math.pi / length)


def multiply_spectrum(images: Tensor, gains: Tensor) -> Tensor:
    """Filter with a symmetric boundary. `gains` is indexed by (column, row) frequency."""
    height, width = images.shape[-2:]
    coefficients = _forward(_forward(images).mT)
    return _inverse(_inverse(coefficients * gains, height).mT, width)


def _forward(rows: Tensor) -> Tensor:
    reordered = torch.cat([rows[..., ::2], rows[..., 1::2].flip(-1)], -1)
    turned = torch.fft.rfft(reordered) * _twiddles(rows.shape[-1], rows, -1)
    return torch.view_as_real(turned).flatten(-2)


def _inverse(coefficients: Tensor, length: int) -> Tensor:
    turned = torch.view_as_complex(coefficients.contiguous().unflatten(-1, (-1, 2)))
    reordered = torch.fft.irfft(turned * _twiddles(length, coefficients, 1), length)
    rows = torch.empty_like(reordered)
    rows[..., ::2] = reordered[..., : (length + 1) // 2]
    rows[..., 1::2] = reordered[..., (length + 1) // 2 :].flip(-1)
    return rows


def _twiddles(length: int, like: Tensor, sign: int) -> Tensor:
    k = torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device)
    return torch.polar(torch.ones_like(k), k * (sign * math.pi / (2 * length)))
