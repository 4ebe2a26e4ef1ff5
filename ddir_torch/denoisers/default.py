"""The default method's denoiser."""

import functools

import torch
from torch import Tensor

from ..kernels.vectors import each
from .prior import Prior
from .schedule import DIFFUSION
from .tnrd import TNRD
from .tnrd_files import shipped

# Brightness and two colour differences. The rows are orthonormal, so white noise stays white.
_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


class ShippedPrior(Prior):
    """TNRD trained on photographs and flat shapes. It takes three channels as colours."""

    schedule = DIFFUSION

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self._tnrd = TNRD.load(shipped("tnrd-mixed")).requires_grad_(False).to(device, dtype)
        self._opponent = torch.tensor(_OPPONENT, dtype=dtype, device=device)

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        sigma = each(sigma, images)
        if images.shape[1] != 3:
            return self._tnrd(images, sigma), warm_start
        denoised = self._tnrd((self._opponent @ images.flatten(2)).view(images.shape), sigma)
        return (self._opponent.T @ denoised.flatten(2)).view(images.shape), warm_start


default_prior = functools.cache(ShippedPrior)
