"""The 2-D Fourier and cosine transforms, which make a blur diagonal."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import buffers, native
from .dispatch import Job
from .spectrum import is_smooth


def forward(images: Tensor, *, cosine: bool) -> Tensor:
    """The orthonormal cosine transform of type II, or the real FFT."""
    return _cosine(images, False) if cosine else torch.view_as_complex(_rfft2(images))


def inverse(coefficients: Tensor, shape: torch.Size, *, cosine: bool) -> Tensor:
    if cosine:
        return _cosine(coefficients, True)
    return _irfft2(torch.view_as_real(coefficients.resolve_conj()), shape[-1])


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


def _rfft2_reference(images: Tensor) -> Tensor:
    return torch.view_as_real(torch.fft.rfft2(images))


def _irfft2_reference(spectra: Tensor, width: int) -> Tensor:
    return torch.fft.irfft2(torch.view_as_complex(spectra), (spectra.shape[-3], width))


def _empty_spectra(images: Tensor) -> Tensor:
    return buffers.empty(images, (*images.shape[:-1], images.shape[-1] // 2 + 1, 2))


def _empty_images(spectra: Tensor, width: int) -> Tensor:
    return buffers.empty(spectra, (*spectra.shape[:-2], width))


def _fourier_cpu(images: Tensor, spectra: Tensor, is_inverse: bool) -> Any:
    *_, height, width = images.shape
    if not (is_smooth(height) and is_smooth(width) and spectra.shape[-2] == width // 2 + 1):
        return NotImplemented
    sizes = images.shape[:-2].numel(), height, width
    native.call("spectrum", "transform_planes", images, spectra, is_inverse, *sizes)
    return images if is_inverse else spectra


_rfft2 = Job(
    "rfft2",
    _rfft2_reference,
    fake=_empty_spectra,
    example=lambda random: (random(2, 15, 40),),
    cpu=lambda images: _fourier_cpu(images, _empty_spectra(images), False),
)
_irfft2 = Job(
    "irfft2",
    _irfft2_reference,
    fake=_empty_images,
    example=lambda random: (random(2, 15, 21, 2), 40),
    cpu=lambda spectra, width: _fourier_cpu(_empty_images(spectra, width), spectra, True),
)
