"""The 2-D Fourier and cosine transforms, which make a blur diagonal."""

import math
from functools import partial

import torch
from torch import Tensor

from .dispatch import Job


def forward(images: Tensor, *, cosine: bool) -> Tensor:
    """The orthonormal cosine transform of type II, or the real FFT."""
    return _cosine(images, False) if cosine else torch.fft.rfft2(images)


def inverse(coefficients: Tensor, shape: torch.Size, *, cosine: bool) -> Tensor:
    return _cosine(coefficients, True) if cosine else torch.fft.irfft2(coefficients, shape[-2:])


def cosine_frequencies(length: int, like: Tensor) -> Tensor:
    """In radians per pixel."""
    return torch.arange(length, dtype=like.dtype, device=like.device) * (math.pi / length)


def _reference(images: Tensor, inverted: bool) -> Tensor:
    """Along each axis, the real part of a shifted FFT of twice the length."""
    for _ in range(2):
        length = images.shape[-1]
        shifts = torch.exp(cosine_frequencies(length, images) * (0.5j if inverted else -0.5j))
        shifts[:1] *= 2**0.5 if inverted else 0.5**0.5
        if inverted:
            images = torch.fft.irfft(images * shifts, 2 * length, norm="ortho")[..., :length].mT
        else:
            spectra = torch.fft.rfft(images, 2 * length, norm="ortho")[..., :length]
            images = (spectra * (2 * shifts)).real.mT
    return images


def _cpu(images: Tensor, inverted: bool) -> Tensor:
    from scipy import fft

    transform = partial(fft.idctn if inverted else fft.dctn, axes=(-2, -1), norm="ortho")
    return torch.from_numpy(transform(images.detach().numpy(), workers=torch.get_num_threads()))


_cosine: Job = Job(
    "cosine_transform",
    _reference,
    fake=lambda images, inverted: images.new_empty(images.shape),
    example=lambda random: (random(2, 5, 6), False),
    cpu=_cpu,
    gradient=lambda images, inverted, upstream: (_cosine(upstream, not inverted), None),
)
