"""The Fourier transform, as MRI measures it."""

import torch
from torch import Tensor

from ..arrays import accepts_arrays
from ..checks import check_images
from .base import LinearOperator

_AXES = (-2, -1)


class Fourier(LinearOperator):
    """Real images to their complex, orthonormal 2-D spectra, both centred at `size // 2`."""

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images, allow_complex=True)
        images = images.to(torch.promote_types(images.dtype, torch.float32))
        spectra = torch.fft.fft2(torch.fft.ifftshift(images, _AXES), norm="ortho")
        return torch.fft.fftshift(spectra, _AXES)

    @accepts_arrays
    def adjoint(self, data: Tensor) -> Tensor:
        check_images("data", data, allow_complex=True)
        images = torch.fft.ifft2(torch.fft.ifftshift(data, _AXES), norm="ortho")
        return torch.fft.fftshift(images.real, _AXES)
